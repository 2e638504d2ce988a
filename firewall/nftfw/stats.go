//go:build linux

package nftfw

import (
	"sync/atomic"

	"github.com/nftward/nftward/firewall/nftfw/internal/banfiles"
	"github.com/nftward/nftward/firewall/nftfw/internal/banindex"
	"github.com/nftward/nftward/internal/intake"
)

// Stats count what one [Firewall] has done since it was opened.
type Stats struct {
	LogBytes     uint64 `json:"log_bytes"` // read from logs and the journal
	Offences     uint64 `json:"offences"`  // matches that were counted
	Exempted     uint64 `json:"exempted"`  // matches from addresses that are never banned
	Bans         uint64 `json:"bans"`      // .auto files created in blacklist.d
	Lifts        uint64 `json:"lifts"`     // of those files, removed before their time
	Expired      uint64 `json:"expired"`   // and on time
	Loads        uint64 `json:"loads"`     // that changed the kernel; single bans by [Firewall.Run] are none
	LoadFailures uint64 `json:"load_failures"`
	Repairs      uint64 `json:"repairs"` // after another program changed the firewall

	// The rest is how things are now, and known only during [Firewall.Run].
	Banned   int  `json:"banned"` // files in effect in blacklist.d
	Problems int  `json:"problems"`
	Paused   bool `json:"paused"`
}

type counters struct {
	logBytes, offences, exempted, loads, loadFailures, repairs atomic.Uint64

	files            banfiles.Counts
	banned, problems atomic.Int64
	paused           atomic.Bool
	meter            intake.Meter
	index            banindex.Index
}

// Activity counts the Lines that were read from a source and the Matches among
// them, and has the times LastLine and LastMatch.
type Activity = intake.Activity

// Activity returns the figures of each source of lines that this Firewall has read, by the source's name.
func (f *Firewall) Activity() map[string]Activity { return f.stats.meter.Activity() }

// Stats returns the figures, at no cost.
func (f *Firewall) Stats() Stats {
	c := f.stats
	return Stats{
		LogBytes: c.logBytes.Load(), Offences: c.offences.Load(), Exempted: c.exempted.Load(),
		Bans: c.files.Bans.Load(), Lifts: c.files.Lifts.Load(), Expired: c.files.Expired.Load(),
		Loads: c.loads.Load(), LoadFailures: c.loadFailures.Load(), Repairs: c.repairs.Load(),
		Banned: int(c.banned.Load()), Problems: int(c.problems.Load()), Paused: c.paused.Load(),
	}
}
