package botguard

import (
	"math"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/botguard/fcrdns"
)

// A Record is what a Guard knows about one source.
type Record struct {
	Source  netip.Prefix `json:"source"`
	Addr    netip.Addr   `json:"addr"` // the latest address of the source that drew attention
	State   State        `json:"state"`
	Expires time.Time    `json:"expires,omitzero"`
	Rung    int          `json:"rung,omitempty"` // of the penalty ladder; 0 if it has never been grey
	// Score is 10 for each hit, plus each signal's score.
	Score int `json:"score,omitempty"`
	// Hits counts the ticks with fresh excess, since the source last calmed down.
	Hits        int       `json:"hits,omitempty"`
	Connections int       `json:"connections,omitempty"`
	FirstSeen   time.Time `json:"first_seen"`
	LastSeen    time.Time `json:"last_seen"`

	Crawler      string        `json:"crawler,omitempty"` // the crawler that it was found to be
	Host         string        `json:"host,omitempty"`    // its name in reverse DNS
	Verification fcrdns.Status `json:"verification,omitempty"`
	VerifiedAt   time.Time     `json:"verified_at,omitzero"` // when Verification was found

	Reasons []Reason `json:"reasons,omitempty"` // the last 8 different ones, oldest first
	History []Change `json:"history,omitempty"` // the last 8 changes of state, oldest first
}

// A Change is an entry in a source's history.
type Change struct {
	Time   time.Time `json:"time"`
	From   State     `json:"from"`
	To     State     `json:"to"`
	Reason Reason    `json:"reason"`
}

const (
	maxHistory = 8
	hitScore   = 10
)

// A record is a Record as a shard holds it. The shard's lock guards what is not atomic.
type record struct {
	standing
	meter    bucket // against the suspect rate
	throttle bucket // against the state's own rate
	failures bucket // challenges that it has not answered
	lastSeen sharedInstant
	calmKey  atomic.Uint64 // see calmIndex
	agent    uint64        // a hash of the last user agent and address that were examined
	denied   *knownCrawler // what that user agent claims, if it is denied
	*details               // nil for a source that has drawn no attention

	source    netip.Prefix
	firstSeen instant
	busy      atomic.Int32 // a crawler's requests in progress; needs no lock
	conns     int32
	slot      int32 // its index among the shard's replaceable records or its bans, if it is either
	tripped   bool
}

// details holds what most sources never need.
type details struct {
	addr        netip.Addr
	refutedAddr netip.Addr    // the last address that was found to be no crawler, in this state
	crawler     *knownCrawler // what the source was found to be
	claim       *knownCrawler // what its user agent says, until that is settled
	host        string
	reasons     []Reason
	history     []change

	verifiedAt   instant
	changedAt    instant
	hitTick      int64 // the tick in which the last hit was counted
	lookupTick   int64
	lookups      int32 // queued in lookupTick
	score        int32
	verification fcrdns.Status
	awaited      bool // addr needs a lookup
}

type change struct {
	at       instant
	reason   Reason
	from, to State
}

// noteAddr notes that addr has drawn attention to r.
func (r *record) noteAddr(addr netip.Addr, now instant) {
	if r.details == nil {
		r.details = &details{}
	}
	r.addr = addr
	r.lastSeen.set(now)
}

func (d *details) addScore(points int) {
	d.score = int32(min(int64(d.score)+int64(points), math.MaxInt32))
}

func (d *details) addReason(reason Reason) {
	d.reasons = appendRecent(slices.DeleteFunc(d.reasons, func(r Reason) bool { return r == reason }), reason)
}

func appendRecent[T any](list []T, item T) []T {
	if len(list) >= maxHistory {
		list = slices.Delete(list, 0, 1)
	}
	return append(list, item)
}

func (r *record) crawlerName() string {
	if r.details == nil || r.crawler == nil {
		return ""
	}
	return r.crawler.Name
}

// summary returns the Record without its reasons and history.
func (r *record) summary(cal calendar) Record {
	out := Record{
		Source: r.source, Addr: r.source.Addr(), State: r.state, Expires: cal.time(r.expires),
		Rung: int(r.rung), Hits: int(r.hits), Connections: int(r.conns),
		FirstSeen: cal.time(r.firstSeen), LastSeen: cal.time(r.lastSeen.get()), Crawler: r.crawlerName(),
	}
	if r.details != nil {
		out.Addr, out.Score, out.Host = r.addr, int(r.score), r.host
		out.Verification, out.VerifiedAt = r.verification, cal.time(r.verifiedAt)
	}
	return out
}

func (r *record) export(cal calendar) Record {
	out := r.summary(cal)
	if r.details != nil {
		out.Reasons = slices.Clone(r.reasons)
		for _, c := range r.history {
			out.History = append(out.History, Change{cal.time(c.at), c.from, c.to, c.reason})
		}
	}
	return out
}
