package host

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/ipdb/admin"
)

// An Explanation is what every service says of an address or a network.
type Explanation struct {
	Prefix  netip.Prefix `json:"prefix"`
	Port    uint16       `json:"port,omitempty"`
	Network asn.Info     `json:"network,omitzero"`
	// Blocked means that some reason blocks. That may be only some ports, or a part of a network.
	Blocked bool           `json:"blocked"`
	Answers []admin.Answer `json:"answers"`
	// Failures also has each service that is not running, but has left its table in the kernel.
	Failures []Finding `json:"failures"`
}

// Why asks every service about an address or a network. Port 0 asks about every port.
func (h *Host) Why(ctx context.Context, prefix netip.Prefix, port uint16) Explanation {
	e, _ := h.why(ctx, prefix, port)
	return e
}

func (h *Host) why(ctx context.Context, prefix netip.Prefix, port uint16) (Explanation, []reply[admin.Answer]) {
	replies, failures := askAll(ctx, h.members(), askTimeout, func(ctx context.Context, m member) (admin.Answer, error) { return m.Why(ctx, prefix, port) })
	e := Explanation{Prefix: prefix, Port: port, Network: h.locate(prefix.Addr()), Answers: []admin.Answer{}, Failures: failures}
	var asked []string
	for _, r := range replies {
		e.Answers, e.Blocked, asked = append(e.Answers, r.value), e.Blocked || r.value.Blocks(), append(asked, r.value.Service)
	}
	for _, f := range failures {
		asked = append(asked, f.Service)
	}
	if len(h.opts.Sockets) == 0 {
		e.Failures = append(e.Failures, leftoverTables(ctx, asked)...)
	}
	return e, replies
}

// IsFree reports whether nothing of ours can be blocking the address: every service has answered,
// none blocks it, and the kernel agrees.
func (e *Explanation) IsFree() bool {
	return !e.Blocked && len(e.Failures) == 0 && !slices.ContainsFunc(e.Answers, func(a admin.Answer) bool { return a.Kernel == admin.KernelDiffers })
}

// ErrNoService means that no running service could make a ban.
var ErrNoService = errors.New("no running service can make this ban")

// Ban bans in one service, and returns its name: in the named one, or else in the first that can,
// which is the bot guard only if there is no other. Without a name, it refuses with [admin.ErrExempt]
// a prefix of which any service exempts a part, or lets one in by a list. It then also refuses while
// a service cannot be asked about that.
func (h *Host) Ban(ctx context.Context, r admin.BanRequest, service string) (string, error) {
	e, replies := h.why(ctx, r.Prefix, 0)
	if service != "" {
		replies = slices.DeleteFunc(replies, func(r reply[admin.Answer]) bool { return !r.is(service, r.value.Service) })
		if len(replies) == 0 {
			e.Failures = append(e.Failures, noSuchService(service))
		}
	} else if err := e.objection(); err != nil {
		return "", err
	}
	rank := func(r reply[admin.Answer]) int { return slices.Index(units, r.value.Service) }
	slices.SortStableFunc(replies, func(a, b reply[admin.Answer]) int { return rank(a) - rank(b) })
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	r.By = h.opts.User
	errs := []error{ErrNoService}
	for _, reply := range replies {
		err := reply.Ban(ctx, r)
		if err == nil {
			return reply.value.Service, nil
		} else if err = fmt.Errorf("%s: %w", reply.value.Service, err); !errors.Is(err, errors.ErrUnsupported) {
			return "", err
		}
		errs = append(errs, err)
	}
	for _, f := range e.Failures {
		errs = append(errs, f)
	}
	return "", errors.Join(errs...)
}

// objection returns why a ban might lock a friend out.
func (e *Explanation) objection() error {
	for _, a := range e.Answers {
		for _, r := range a.Reasons {
			if r.Kind == admin.ReasonExempt || r.Kind == admin.ReasonList && !r.Blocks {
				return fmt.Errorf("%v %w by %s: %s", e.Prefix, admin.ErrExempt, a.Service, r.Text)
			}
		}
	}
	if len(e.Answers) > 0 && len(e.Failures) > 0 {
		return fmt.Errorf("%s cannot be asked whether it spares %v; start it, or name the service to ban in", e.Failures[0].Service, e.Prefix)
	}
	return nil
}

// Unbanned is the outcome of [Host.Unban].
type Unbanned struct {
	// Cleared has, by service, the prefixes that had a ban or a count.
	Cleared map[string][]netip.Prefix `json:"cleared"`
	// Explanation is how things stand afterwards.
	Explanation
}

// Unban clears the bans and counts that overlap a prefix in every service, and then asks each again.
func (h *Host) Unban(ctx context.Context, prefix netip.Prefix) Unbanned {
	cleared, failures := askAll(ctx, h.members(), changeTimeout, func(ctx context.Context, m member) ([]netip.Prefix, error) {
		return m.Unban(ctx, prefix, h.opts.User)
	})
	e, answers := h.why(ctx, prefix, 0)
	result := Unbanned{Cleared: map[string][]netip.Prefix{}, Explanation: e}
	for _, f := range failures {
		if !slices.ContainsFunc(result.Failures, func(known Finding) bool { return known.Service == f.Service }) {
			result.Failures = append(result.Failures, f)
		}
	}
	for _, c := range cleared {
		if i := slices.IndexFunc(answers, func(a reply[admin.Answer]) bool { return a.socket == c.socket }); i >= 0 {
			c.name = answers[i].value.Service
		}
		if len(c.value) > 0 {
			result.Cleared[c.name] = append(result.Cleared[c.name], c.value...)
		}
	}
	return result
}

// AwaitExemption is for after a prefix has gone on the never-ban list. It waits up to 10 seconds
// for every service to take that up, and lift its bans. Among the failures are those that have not taken it up.
func (h *Host) AwaitExemption(ctx context.Context, prefix netip.Prefix) Explanation {
	for deadline := time.Now().Add(askTimeout); ; {
		e := h.Why(ctx, prefix, 0)
		settled := true
		for _, a := range e.Answers {
			if !slices.ContainsFunc(a.Reasons, func(r admin.Reason) bool { return r.Kind == admin.ReasonExempt }) {
				settled, e.Failures = false, append(e.Failures, Finding{a.Service, admin.Problem{
					Kind: admin.ProblemFault, Cause: "it does not exempt the address", Remedy: "check which never-ban list it reads",
				}})
			}
			// A hand-made file is the one block that the list does not lift.
			lifts := func(r admin.Reason) bool {
				return r.Blocks && r.Kind != admin.ReasonRule && (r.Ban == nil || !r.Ban.ByHand || !r.Ban.Until.IsZero())
			}
			settled = settled && a.Kernel != admin.KernelDiffers && !slices.ContainsFunc(a.Reasons, lifts)
		}
		if settled || time.Now().After(deadline) || !backoff.Sleep(ctx, 250*time.Millisecond) {
			return e
		}
	}
}
