package admin

import "net/netip"

// An Answer says what one service does to an address, and why.
type Answer struct {
	Service string   `json:"service"` // filled in by the server
	Reasons []Reason `json:"reasons"`
	// Kernel says whether nftables holds what the reasons call for. KernelNotes say how it
	// differs, or why it was not asked.
	Kernel      Agreement `json:"kernel"`
	KernelNotes []string  `json:"kernel_notes,omitempty"`
}

// Blocks reports whether any of the reasons blocks.
func (a *Answer) Blocks() bool {
	for i := range a.Reasons {
		if a.Reasons[i].Blocks {
			return true
		}
	}
	return false
}

// AddKernelCheck records whether the kernel should hold a prefix, and the outcome of asking it.
func (a *Answer) AddKernelCheck(prefix netip.Prefix, should, holds bool, err error) {
	switch {
	case err != nil:
		a.KernelNotes = append(a.KernelNotes, "the kernel was not asked: "+err.Error())
	case should == holds:
		a.Kernel = a.Kernel.and(KernelAgrees)
	case should:
		a.Kernel, a.KernelNotes = KernelDiffers, append(a.KernelNotes, "the kernel does not block "+prefix.String()+", though it is banned")
	default:
		a.Kernel, a.KernelNotes = KernelDiffers, append(a.KernelNotes, "the kernel blocks "+prefix.String()+", though it is not banned")
	}
}

// An Agreement is the outcome of comparing a service with the kernel.
type Agreement string

// The outcomes.
const (
	KernelAgrees    Agreement = "agrees"
	KernelDiffers   Agreement = "differs"
	KernelUnchecked Agreement = "unchecked" // the service has no table, or could not ask
)

func (a Agreement) and(b Agreement) Agreement {
	if a == KernelDiffers || b == KernelUnchecked || b == "" {
		return a
	}
	return b
}

// A Reason is a ban, list or rule that touches an address.
type Reason struct {
	Kind ReasonKind `json:"kind"`
	// Blocks means that it stops a connection to the port that was asked about, or without one to some port.
	Blocks bool `json:"blocks"`
	// Ban is set with [ReasonBan], and Text with the others. A [Server] has a Text for [ReasonExempt].
	Ban  *Ban   `json:"ban,omitempty"`
	Text string `json:"text,omitempty"`
	// Evidence is log lines and the like, oldest first.
	Evidence []string `json:"evidence,omitempty"`
	// Remedy says how to end a block that Unban of the address leaves.
	Remedy string `json:"remedy,omitempty"`
}

// A ReasonKind says what a reason is. Later releases may add some.
type ReasonKind string

// The kinds of reason.
const (
	ReasonBan      ReasonKind = "ban"
	ReasonCount    ReasonKind = "count"    // offences that have not earned a ban
	ReasonList     ReasonKind = "list"     // a block list, or if it does not block, a list of friends
	ReasonRule     ReasonKind = "rule"     // a firewall's rule or policy, or a crawler's pass
	ReasonThrottle ReasonKind = "throttle" // it is slowed down
	ReasonExempt   ReasonKind = "exempt"   // it is never banned
)
