// Package guardadmin makes an admin.Service of a botguard.Guard. Use it to serve the guard's
// bans with package admin.
package guardadmin

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/internal/inner"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
)

// A Kernel holds a guard's bans. The Table of package kernel is one.
type Kernel interface {
	// Blocks reports whether it holds a ban or an emergency for an address.
	Blocks(context.Context, netip.Addr) (bool, error)
}

// Options describe where a guard's bans take effect.
type Options struct {
	// Kernel is nil for a guard that only judges requests.
	Kernel Kernel
	// Ports are the TCP ports that it guards. The default is 80 and 443.
	Ports []uint16
}

// New returns the guard's service. A ban's rule is its reason. A person can ban only an address or
// its IPv6 source, for up to 10 years.
func New(guard *botguard.Guard, opts Options) admin.Service {
	s := &service{guard: guard, kernel: opts.Kernel}
	if len(opts.Ports) == 0 {
		opts.Ports = []uint16{80, 443}
	}
	for _, port := range opts.Ports {
		s.blocks = append(s.blocks, admin.Traffic{Protocol: ipdb.TCP, First: port, Last: port})
	}
	return s
}

type service struct {
	guard  *botguard.Guard
	kernel Kernel
	blocks []admin.Traffic
}

func (s *service) Status(ctx context.Context) (status admin.Status, _ error) {
	status.Add(s.guard.Stats().Err)
	status.Add(inner.Of(s.guard).CheckFeeders(ctx))
	return status, nil
}

func isBlocked(state botguard.State) bool {
	return state == botguard.Ban || state == botguard.Emergency
}

func (s *service) banOf(source netip.Prefix, reason botguard.Reason, hits int, until time.Time) *admin.Ban {
	b := &admin.Ban{Prefix: source, Rule: string(reason), Blocks: s.blocks, Count: hits, Until: until, External: s.kernel == nil}
	if rule, note, _ := strings.Cut(b.Rule, ":"); rule == string(botguard.ReasonManual) {
		b.Rule, b.Note, b.ByHand = admin.RuleManual, note, true
	}
	return b
}

// banIn returns the record's last ban, which may have ended.
func (s *service) banIn(r *botguard.Record) *admin.Ban {
	var reason botguard.Reason
	for _, change := range r.History {
		if isBlocked(change.To) {
			reason = change.Reason
		}
	}
	return s.banOf(r.Source, reason, r.Hits, r.Expires)
}

func (s *service) Bans(_ context.Context, q admin.Query) (admin.BanPage, error) {
	page := q.Select(func(yield func(*admin.Ban) bool) {
		var b admin.Ban
		for source, reason := range inner.Of(s.guard).Blocked {
			if b.Prefix, b.Rule = source, reason; !yield(&b) {
				return
			}
		}
	})
	for i := range page.Bans {
		b := &page.Bans[i]
		if r, ok := s.guard.Lookup(b.Prefix.Addr()); ok && r.Source == b.Prefix {
			*b = *s.banIn(&r)
		} else { // its first address has a state of its own
			*b = *s.banOf(b.Prefix, botguard.Reason(b.Rule), 0, time.Time{})
		}
	}
	return page, nil
}

func (s *service) Why(ctx context.Context, prefix netip.Prefix, port uint16) (admin.Answer, error) {
	answer, addr := admin.Answer{Kernel: admin.KernelUnchecked}, prefix.Addr()
	if inner.Of(s.guard).Exempts(prefix) {
		answer.Reasons = append(answer.Reasons, admin.Reason{Kind: admin.ReasonExempt})
	}
	if !prefix.IsSingleIP() {
		page, err := s.Bans(ctx, admin.Query{Within: prefix})
		for _, b := range page.Bans {
			answer.Reasons = append(answer.Reasons, admin.Reason{Kind: admin.ReasonBan, Blocks: b.Covers(port), Ban: &b})
		}
		return answer, err
	}
	r, _ := s.guard.Lookup(addr)
	reason, until := admin.Reason{Evidence: evidenceIn(&r)}, r.Expires.UTC().Format(time.RFC3339)
	switch {
	case isBlocked(r.State):
		reason.Kind, reason.Ban = admin.ReasonBan, s.banIn(&r)
		reason.Blocks = reason.Ban.Covers(port)
	case r.State == botguard.Allow:
		reason.Kind, reason.Text = admin.ReasonRule, "it is let in as the crawler "+r.Crawler+", within that crawler's limits"
	case r.State != botguard.Unknown:
		reason.Kind, reason.Text = admin.ReasonThrottle, fmt.Sprintf("it is slowed down (%v) until %s", r.State, until)
	case r.Hits > 0 || r.Score > 0:
		reason.Kind, reason.Text = admin.ReasonCount, fmt.Sprintf("it has %d hits, and a score of %d", r.Hits, r.Score)
	}
	if reason.Kind != "" {
		answer.Reasons = append(answer.Reasons, reason)
	}
	if s.kernel != nil {
		holds, err := s.kernel.Blocks(ctx, addr)
		answer.AddKernelCheck(prefix, isBlocked(r.State), holds, err)
	}
	return answer, nil
}

func evidenceIn(r *botguard.Record) (evidence []string) {
	if r.Host != "" {
		evidence = append(evidence, fmt.Sprintf("its name in DNS is %s (%v)", r.Host, r.Verification))
	}
	for _, c := range r.History {
		evidence = append(evidence, fmt.Sprintf("%s: from %v to %v, %s", c.Time.UTC().Format(time.RFC3339), c.From, c.To, c.Reason))
	}
	return evidence
}

const longestBan = 10 * 365 * 24 * time.Hour

func (s *service) Ban(ctx context.Context, r admin.BanRequest) error {
	if source, tracked := s.guard.Source(r.Prefix.Addr()); tracked && !r.Prefix.IsSingleIP() && source != r.Prefix {
		return fmt.Errorf("the bot guard bans addresses, not networks: %w", errors.ErrUnsupported)
	}
	_, err := s.guard.Ban(ctx, r.Prefix.Addr(), min(r.For, longestBan), r.Note)
	if errors.Is(err, botguard.ErrExempt) {
		return fmt.Errorf("%v %w", r.Prefix, admin.ErrExempt)
	}
	return err
}

func (s *service) Unban(ctx context.Context, prefix netip.Prefix) (cleared []netip.Prefix, allErr error) {
	addrs := []netip.Addr{prefix.Addr()}
	if !prefix.IsSingleIP() {
		for _, r := range s.guard.Records() {
			if prefix.Overlaps(r.Source) {
				addrs = append(addrs, r.Addr)
			}
		}
	}
	for _, addr := range addrs {
		r, _ := s.guard.Lookup(addr)
		lifted, err := s.guard.Unban(ctx, addr)
		if allErr = errors.Join(allErr, err); lifted {
			cleared = append(cleared, r.Source)
		}
	}
	return cleared, allErr
}

func (s *service) Watch(ctx context.Context, notify func(admin.Event)) {
	s.guard.Listen(ctx, func(e botguard.Event) {
		if isBlocked(e.From) == isBlocked(e.To) {
			return
		}
		event := admin.Event{Kind: admin.EventBanned, Ban: s.banOf(e.Source, e.Reason, e.Hits, e.Expires)}
		if isBlocked(e.To) {
			if e.Host != "" {
				event.Evidence = "its name in DNS is " + e.Host
			}
			notify(event)
			return
		}
		event.Kind, event.Ban = admin.EventLifted, s.banOf(e.Source, "", e.Hits, time.Time{})
		if r, ok := s.guard.Lookup(e.Addr); ok && r.Source == e.Source {
			event.Ban = s.banIn(&r)
		}
		switch e.Reason {
		case botguard.ReasonExpired:
			event.Kind = admin.EventExpired
		case botguard.ReasonManual:
			event.By = admin.ByCommand
		case botguard.ReasonNeverBan:
			event.By = admin.ByExemption
		default:
			event.By = "the guard: " + string(e.Reason)
		}
		notify(event)
	})
}
