package ipdb

import (
	"cmp"
	"time"

	"github.com/nftward/nftward/internal/reserved"
)

// Threshold is the stock [Policy]: it bans a source after Limit failures, each
// within Window of the one before. [Abuse] bans at once, and [Success] forgives.
// The zero value is ready to use.
type Threshold struct {
	Limit  int           // default 5
	Window time.Duration // default 10 minutes
	Ban    time.Duration // default 1 hour; may be [Forever]

	// MaxBan, if longer than Ban, makes each ban of a repeat offender twice as
	// long as its last, up to this length.
	MaxBan time.Duration
	// Recall is how long after a ban's end a source is still a repeat offender.
	// The default is MaxBan.
	Recall time.Duration

	// Sources count, and are banned, by prefixes of these lengths. The defaults
	// are 32 and 64: one IPv6 subscriber has at least a /64 to send from. A
	// length that the family does not have means a single address. NAT64 and
	// Teredo addresses always count singly, since each is another IPv4 host.
	IPv4Bits, IPv6Bits int

	// Scope limits the bans, for example to one port.
	Scope Scope
}

// Judge implements [Policy].
func (t Threshold) Judge(o Offence) (Verdict, bool) {
	prefix := reserved.Mask(o.Addr, cmp.Or(t.IPv4Bits, 32), cmp.Or(t.IPv6Bits, 64))
	v := Verdict{
		Key:    Key{Prefix: prefix, Scope: t.Scope},
		Time:   o.Time,
		Weight: max(o.Count, 1),
		Terms: Terms{
			Limit:  cmp.Or(t.Limit, 5),
			Window: cmp.Or(t.Window, 10*time.Minute),
			Ban:    cmp.Or(t.Ban, time.Hour),
			MaxBan: t.MaxBan,
			Recall: cmp.Or(t.Recall, t.MaxBan),
		},
		Label:  o.Label,
		Sample: o.Sample,
	}
	switch o.Kind {
	case Success:
		v.Action = ActionForgive
	case Abuse:
		v.Action = ActionBan
	}
	return v, prefix.IsValid()
}
