package storetest

import (
	"fmt"
	"math"
	"time"

	"github.com/nftward/nftward/ipdb"
)

// A story is a series of changes to one key, with the state expected after each.
type story struct {
	name  string
	terms ipdb.Terms
	steps []step
}

// A step happens at a minute, and leaves a count and the minute at which the ban ends.
type step struct {
	minute     int
	do         deed
	count, end int
}

// Values for step.end.
const (
	free = 0
	ever = -1
)

// A deed completes a batch, given a verdict with the story's key, time and terms.
type deed func(ipdb.Verdict) ipdb.Batch

func act(action ipdb.Action, weight int) deed {
	return func(v ipdb.Verdict) ipdb.Batch {
		v.Action, v.Weight = action, weight
		return ipdb.Batch{Verdicts: []ipdb.Verdict{v}}
	}
}

func banFor(length time.Duration) deed {
	return func(v ipdb.Verdict) ipdb.Batch {
		v.Terms.Ban = length
		return act(ipdb.ActionBan, 0)(v)
	}
}

func from(node string, version int64, t ipdb.Tally) deed {
	return func(v ipdb.Verdict) ipdb.Batch {
		t.Node, t.Version, t.Terms = node, version, v.Terms
		return ipdb.Batch{Shares: []ipdb.Share{{Key: v.Key, Tally: t}}}
	}
}

func counted(n, minute int) ipdb.Tally {
	return ipdb.Tally{Count: n, First: at(minute), Last: at(minute)}
}

func banned(minute int) ipdb.Tally { return ipdb.Tally{BanAt: at(minute), BanFor: time.Hour} }

func stories() []story {
	var (
		one, three = act(ipdb.ActionCount, 1), act(ipdb.ActionCount, 3)
		known      = act(ipdb.ActionCountKnown, 1)
		lift       = act(ipdb.ActionLift, 0)
		forgive    = act(ipdb.ActionForgive, 0)
		wipe       = act(ipdb.ActionClear, 0)
		wait       = deed(func(ipdb.Verdict) ipdb.Batch { return ipdb.Batch{} })

		together   = ipdb.Terms{Limit: 3, Window: time.Hour, Ban: time.Hour}
		longCount  = ipdb.Terms{Limit: 3, Window: ipdb.Forever, Ban: time.Hour}
		escalating = ipdb.Terms{Limit: 3, Window: time.Minute, Ban: 10 * time.Minute, MaxBan: 30 * time.Minute, Recall: time.Hour}
		rated      = ipdb.Terms{Limit: 5, Window: 10 * time.Minute, Ban: time.Hour, Rate: ipdb.Rate{Step: 1}}
		heavy      = ipdb.Terms{Limit: 5, Window: 10 * time.Minute, Ban: time.Hour, Rate: ipdb.Rate{Step: 2, NewBan: 4 * time.Hour}}
	)
	return []story{
		{"ban at the limit", usual(), []step{{0, one, 1, free}, {9, one, 2, free}, {18, one, 3, 78}, {77, wait, 0, 78}, {78, wait, 0, free}}},
		{"count lapses", usual(), []step{{0, one, 1, free}, {1, one, 2, free}, {11, one, 1, free}}},
		{"offences extend a ban", usual(), []step{{0, three, 3, 60}, {5, one, 4, 65}, {30, one, 1, 65}}},
		{"a ban is never shortened", usual(), []step{{0, banFor(5 * time.Hour), 0, 300}, {1, three, 3, 300}}},
		{"count and ban end together", together, []step{{0, three, 3, 60}, {60, one, 1, free}}},
		{"count outlives the ban", longCount, []step{{0, three, 3, 60}, {9999, wait, 3, free}, {10000, one, 4, 10060}}},
		{"no limit", ipdb.Terms{Window: time.Hour, Ban: time.Hour}, []step{{0, three, 3, free}}},
		{"no window", ipdb.Terms{Limit: 3, Ban: time.Hour}, []step{{0, one, 0, free}, {0, one, 0, free}, {0, one, 0, free}, {1, three, 0, 61}}},
		{"count saturates", usual(), []step{{0, act(ipdb.ActionCount, math.MaxInt32), math.MaxInt32, 60}, {0, one, math.MaxInt32, 60}}},
		{"only known keys", usual(), []step{{0, known, 0, free}, {1, one, 1, free}, {2, known, 2, free}, {3, known, 3, 63}}},
		{"lift keeps the count", usual(), []step{{0, three, 3, 60}, {1, lift, 3, free}, {2, one, 4, 62}}},
		{"order decides at one instant", usual(), []step{{0, three, 3, 60}, {0, lift, 3, free}, {0, one, 4, 60}, {0, wipe, 0, free}, {0, one, 1, free}}},
		{"clock goes back", usual(), []step{{30, three, 3, 90}, {20, one, 4, 90}, {10, lift, 4, free}}},
		{"forgive", usual(), []step{{0, one, 1, free}, {1, forgive, 0, free}, {2, three, 3, 62}, {3, forgive, 0, free}, {4, one, 1, free}}},
		{"ban for ever", usual(), []step{{0, banFor(ipdb.Forever), 0, ever}, {1, three, 3, ever}, {2, forgive, 0, ever}, {3, wipe, 0, free}}},
		{"repeat offender", escalating, []step{
			{0, three, 3, 10}, {0, one, 4, 10}, {20, three, 3, 40}, {50, three, 3, 80}, {90, three, 3, 120},
			{180, three, 3, 190}, {200, three, 3, 220}, {201, wipe, 0, free}, {202, three, 3, 212},
		}},
		{"a rate scales the count down", rated, []step{{0, three, 3, free}, {9, one, 4, free}, {16, one, 3, free}, {26, one, 1, free}}},
		{"a ban uses up a rate's count", rated, []step{
			{0, three, 3, free}, {1, three, 1, 61}, {1, three, 4, 61}, {2, one, 0, 62}, {2, one, 1, 62}, {3, act(ipdb.ActionCount, 16), 2, 63},
		}},
		{"only a new ban is longer", heavy, []step{{0, one, 2, free}, {0, three, 2, 240}, {9, three, 2, 240}, {200, three, 0, 260}}},
		{"a peer's ban uses up a rate's count", rated, []step{{0, three, 3, free}, {1, from("a", 1, banned(1)), 0, 61}, {2, one, 1, 61}}},
		{"nodes add up", usual(), []step{{0, from("a", 1, counted(1, 0)), 1, free}, {1, from("b", 1, counted(1, 1)), 2, free}, {2, one, 3, 62}}},
		{"nothing counts twice", usual(), []step{
			{0, from("a", 2, counted(2, 0)), 2, free}, {1, from("a", 2, counted(2, 0)), 2, free}, {2, from("a", 1, counted(1, 0)), 2, free},
		}},
		{"a share completes the count", usual(), []step{{0, one, 1, free}, {5, from("a", 1, counted(2, 1)), 3, 61}}},
		{"a peer's ban", usual(), []step{{1, from("a", 1, banned(0)), 0, 60}, {2, lift, 0, free}, {4, from("a", 2, banned(3)), 0, 63}}},
		{"a late ban stays lifted", usual(), []step{{5, lift, 0, free}, {6, from("a", 1, banned(4)), 0, free}}},
		{"a peer's lift", usual(), []step{
			{0, three, 3, 60}, {1, from("a", 1, ipdb.Tally{Lifted: at(1)}), 3, free},
			{2, from("a", 2, ipdb.Tally{Lifted: at(1), Reset: at(2)}), 0, free}, {3, one, 1, free},
		}},
	}
}

func (story story) play(s *subject) {
	key := host(1)
	for i, step := range story.steps {
		now := at(step.minute)
		s.commit(step.do(ipdb.Verdict{Key: key, Time: now, Terms: story.terms}))

		r := s.get(key)
		end := free
		if ban, ok := r.Ban(now); ok && ban.Until.IsZero() {
			end = ever
		} else if ok {
			end = int(ban.Until.Sub(at(0)) / time.Minute)
		}
		equal(s, fmt.Sprintf("step %d: count and the ban's last minute", i+1), [2]int{r.Count(now), end}, [2]int{step.count, step.end})
	}
}
