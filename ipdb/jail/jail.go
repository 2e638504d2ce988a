package jail

import (
	"context"
	"net/netip"
	"time"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/enforce"
	"github.com/nftward/nftward/ipdb/logcount"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/fail2ban"
	"github.com/nftward/nftward/patterns/logtail"
)

// A Jail is one rule: what to look for, how much of it earns a ban, and what a ban does.
type Jail struct {
	// Name has at most 64 bytes, and no space or control character. The jail's records
	// have the rule "jail:NAME".
	Name string

	// Source is the log. With Patterns it may be nil, for the log that they name.
	Source logtail.Source
	// One of these finds the failures. A jail with none has only the bans of [Group.Ban].
	//
	// What the log holds at a start counts at its own date, unless that is more than a
	// Window ago. After that, a date that is more than a minute off is taken to be now.
	Patterns []*patterns.File
	Filter   *fail2ban.Filter
	Detector logcount.Detector

	Limit  int           // default 5
	Window time.Duration // default 10 minutes
	Ban    time.Duration // default 1 hour; may be [ipdb.Forever]
	Growth *Growth       // nil treats repeat offenders like others
	// Recall is how long after its end a ban is remembered, or twice its length if that
	// is more. The default is a day.
	Recall time.Duration
	// IPv6Bits is the length of the prefix by which IPv6 sources count. The default is 64.
	IPv6Bits int

	// Block is what a ban blocks. None drops everything from the offender; see also [TCP].
	Block []enforce.Traffic
	// NoBlock keeps the bans out of the kernel, for a jail that only has Actions.
	NoBlock bool

	// The failures of these do not count, and their bans are lifted unless [Group.Ban]
	// made them. Names are looked up every 5 minutes.
	Exempt      []netip.Prefix
	ExemptNames []string
	// Ignore, if set, is asked about every other failure, and the jail waits for it. After
	// an error the failure counts.
	Ignore func(context.Context, Failure) (bool, error)

	Actions []Action
	// KeepLines is how many of an offender's last lines Actions get. The default is Limit,
	// and the most is 100. A jail without Actions keeps only the store's three.
	KeepLines int
}

// TCP returns the Block that drops these ports.
func TCP(ports ...uint16) []enforce.Traffic {
	traffic := enforce.Traffic{Protocol: ipdb.TCP}
	for _, port := range ports {
		traffic.Ports = append(traffic.Ports, enforce.PortRange{Low: port, High: port})
	}
	return []enforce.Traffic{traffic}
}

// Growth makes the bans of a repeat offender longer, and lets fewer failures earn them:
// after n bans in the jail, each counts 2ⁿ⁻¹+1 times.
type Growth struct {
	// Length returns the length of a ban after so many earlier ones. Nil doubles
	// Jail.Ban each time, up to 20 times. No ban is shorter than Jail.Ban.
	Length func(earlier int) time.Duration
	// Max, if set, limits that length. Up to Jitter is then added at random.
	Max, Jitter time.Duration
	// AllJails counts the earlier bans of every jail towards the length.
	AllJails bool
}

// A Failure is one failed attempt.
type Failure struct {
	Offender Offender
	Time     time.Time
	// Lines and Fields are the evidence: text that the offender may have chosen. Fields
	// are the captures of a Filter.
	Lines  []string
	Fields map[string]string
}

// A Ban is an offender's time in a jail.
type Ban struct {
	Jail     string        `json:"jail"`
	Offender Offender      `json:"offender"`
	Start    time.Time     `json:"start"`
	Length   time.Duration `json:"length"`   // may be [ipdb.Forever]
	Count    int           `json:"count"`    // the offender's bans in this jail, this one included
	Failures int           `json:"failures"` // those that earned it; 0 if [Group.Ban] made it
	// Restored means that it began before the group was opened, or before the action was added.
	Restored bool `json:"restored"`

	// Lines and Fields are as in the last [Failure]s. After a restart only 3 lines are
	// known, of up to 512 bytes.
	Lines  []string          `json:"lines,omitempty"`
	Fields map[string]string `json:"fields,omitempty"`
}

// End returns when the ban ends, or the zero time if it never does.
func (b Ban) End() time.Time {
	if b.Length == ipdb.Forever {
		return time.Time{}
	}
	return b.Start.Add(b.Length)
}

// An Action follows a jail's bans, for example to send mail or to tell another firewall.
// Any of its functions may be nil. They should return when their context ends.
//
// A jail's actions are called one at a time, in order, and hold up no ban. An error shows
// in [Group.Err] until the action next succeeds. If 10,000 calls are waiting, later ones are
// left out until those are done, and the actions then hear how the bans stand.
type Action struct {
	// [Group.Reload] leaves an action running if the jail still has one of the same
	// Name and Version. Otherwise it stops the old one and starts the new.
	Name, Version string

	// Start is followed by a call of Ban for each ban in force.
	Start              func(context.Context) error
	Ban, Extend, Unban func(context.Context, Ban) error
	// Stop gets the bans that are still in force.
	Stop func(context.Context, []Ban) error
}

// An EventKind says what happened in a jail.
type EventKind string

// The kinds of event.
const (
	EventFound    EventKind = "found"   // a failure counts
	EventIgnored  EventKind = "ignored" // a failure does not, for the event's Reason
	EventBanned   EventKind = "banned"
	EventGrown    EventKind = "grown" // follows EventBanned if Growth has made the ban longer
	EventRestored EventKind = "restored"
	EventExtended EventKind = "extended"
	EventUnbanned EventKind = "unbanned"
)

// An Event is something for a log.
type Event struct {
	Kind     EventKind     `json:"kind"`
	Jail     string        `json:"jail"`
	Offender Offender      `json:"offender"`
	Time     time.Time     `json:"time"`             // of the failure, or the start of the ban
	Length   time.Duration `json:"length,omitempty"` // of the ban
	Count    int           `json:"count,omitempty"`  // as in [Ban]
	Reason   string        `json:"reason,omitempty"` // "never-ban list", "ip", "dns" or "command", for Exempt, ExemptNames and Ignore
}
