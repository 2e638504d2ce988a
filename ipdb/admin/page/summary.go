package page

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/host"
)

const (
	maxDays   = 30
	maxRecent = 50
	maxTop    = 6
	// maxNames bounds an hour's rules and networks. Later ones are only in its total.
	maxNames = 1000
)

// A summary adds up the services' events as they come, so that a view costs them nothing.
type summary struct {
	mu      sync.Mutex
	hours   map[int64]*tally // by hours since 1970
	recent  []host.Event
	version uint64 // 0 until the history has been read
	changed chan struct{}
}

type tally struct {
	bans                       int
	rules, networks, countries counts
}

func newTally() *tally { return &tally{rules: counts{}, networks: counts{}, countries: counts{}} }

type counts map[string]int

func (c counts) add(name string) {
	if name != "" && (len(c) < maxNames || c[name] > 0) {
		c[name]++
	}
}

func hourOf(t time.Time) int64 { return t.Unix() / 3600 }

func newSummary() *summary { return &summary{hours: map[int64]*tally{}, changed: make(chan struct{})} }

func (s *summary) follow(ctx context.Context, h *host.Host) {
	h.Follow(ctx, admin.HistoryQuery{Since: time.Now().AddDate(0, 0, -maxDays)}, func(log host.Log) { s.add(log.Events) })
}

func (s *summary) add(events []host.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range events {
		e := &events[i]
		if e.Kind != admin.EventBanned || e.Ban == nil {
			continue
		}
		hour := hourOf(e.Time)
		if s.hours[hour] == nil {
			maps.DeleteFunc(s.hours, func(old int64, _ *tally) bool { return old < hourOf(time.Now())-24*maxDays })
			s.hours[hour] = newTally()
		}
		t := s.hours[hour]
		t.bans++
		t.rules.add(strings.TrimSuffix(e.Service+": "+e.Ban.Rule, ": "))
		t.networks.add(networkOf(e))
		t.countries.add(string(e.Network.Country))
	}
	s.recent = append(s.recent, events[max(len(events)-maxRecent, 0):]...)
	s.recent = s.recent[max(len(s.recent)-maxRecent, 0):]
	s.version++
	close(s.changed)
	s.changed = make(chan struct{})
}

// networkOf takes an address's neighbours for its network if no database knows better.
func networkOf(e *host.Event) string {
	if e.Network.AS != 0 {
		return strings.TrimSpace(e.Network.AS.String() + " " + e.Network.Name)
	}
	return reserved.Mask(e.Ban.Prefix.Addr(), 24, 48).String()
}

// await returns once there is a later version than seen, or after a time.
func (s *summary) await(ctx context.Context, seen uint64, limit time.Duration) {
	s.mu.Lock()
	version, changed := s.version, s.changed
	s.mu.Unlock()
	if version == seen {
		select {
		case <-changed:
		case <-ctx.Done():
		case <-time.After(limit):
		}
	}
}

type report struct {
	Version   uint64       `json:"version"`
	Bars      []bar        `json:"bars"`
	BarHours  int64        `json:"bar_hours"`
	Rules     []ranked     `json:"rules"`
	Networks  []ranked     `json:"networks"`
	Countries []ranked     `json:"countries"`
	Events    []host.Event `json:"events"`
}

type bar struct {
	Start time.Time `json:"start"`
	Bans  int       `json:"bans"`
}

type ranked struct {
	Name string `json:"name"`
	Bans int    `json:"bans"`
}

// report covers so many days, up to the end of the present hour.
func (s *summary) report(days int, now time.Time) report {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := report{Version: s.version, BarHours: 24, Events: append([]host.Event{}, s.recent...)}
	if days == 1 {
		r.BarHours = 1
	} else if days <= 7 {
		r.BarHours = 6
	}
	all, first := newTally(), hourOf(now)+1-24*int64(days)
	for hour := first; hour <= hourOf(now); hour++ {
		if (hour-first)%r.BarHours == 0 {
			r.Bars = append(r.Bars, bar{Start: time.Unix(3600*hour, 0).UTC()})
		}
		if t := s.hours[hour]; t != nil {
			r.Bars[len(r.Bars)-1].Bans += t.bans
			all.rules.addAll(t.rules)
			all.networks.addAll(t.networks)
			all.countries.addAll(t.countries)
		}
	}
	r.Rules, r.Networks, r.Countries = all.rules.top(), all.networks.top(), all.countries.top()
	return r
}

func (c counts) addAll(more counts) {
	for name, n := range more {
		c[name] += n
	}
}

func (c counts) top() []ranked {
	all := make([]ranked, 0, len(c))
	for name, n := range c {
		all = append(all, ranked{name, n})
	}
	slices.SortFunc(all, func(a, b ranked) int { return cmp.Or(b.Bans-a.Bans, cmp.Compare(a.Name, b.Name)) })
	return all[:min(len(all), maxTop)]
}
