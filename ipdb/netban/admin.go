package netban

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
)

// Admin returns the guard as package admin serves it; [admin.Join] puts it beside an engine. Each
// prefix of a banned system is a ban, whose rule is the system. Only a round makes or lifts one.
func (g *Guard) Admin() admin.Service {
	s := adminService{guard: g}
	if bans, ok := g.opts.Blocker.(asBans); ok {
		s.kernel, _ = bans.Enforcer.(inspector)
	} else {
		s.kernel, _ = g.opts.Blocker.(inspector)
	}
	return s
}

type inspector interface {
	Blocks(context.Context, netip.Addr, ipdb.Scope) (bool, error)
	Repairs() uint64
}

type adminService struct {
	guard  *Guard
	kernel inspector // may be nil
}

func (s adminService) Status(context.Context) (status admin.Status, _ error) {
	stats := s.guard.Stats()
	if status.Add(errors.Join(stats.Err, stats.RankErr)); s.kernel != nil {
		status.Repairs = s.kernel.Repairs()
	}
	return status, nil
}

// bansOf yields the same pointer each time.
func bansOf(plan Plan) func(yield func(*admin.Ban) bool) {
	return func(yield func(*admin.Ban) bool) {
		for _, system := range plan.Systems {
			if !system.Decision.Bans() {
				continue
			}
			b := admin.Ban{Rule: "network " + system.AS.String(), Count: system.Offences, Note: system.Name}
			for b.Prefix = range system.Addrs.Prefixes() {
				if !yield(&b) {
					return
				}
			}
		}
	}
}

func (s adminService) Bans(_ context.Context, q admin.Query) (admin.BanPage, error) {
	return q.Select(bansOf(s.guard.Stats().Plan)), nil
}

func (s adminService) Why(ctx context.Context, prefix netip.Prefix, _ uint16) (admin.Answer, error) {
	answer := admin.Answer{Kernel: admin.KernelUnchecked}
	if s.guard.exempt.Set().OverlapsPrefix(prefix) {
		answer.Reasons = append(answer.Reasons, admin.Reason{Kind: admin.ReasonExempt})
	}
	for _, b := range (admin.Query{Within: prefix}).Select(bansOf(s.guard.Stats().Plan)).Bans {
		answer.Reasons = append(answer.Reasons, admin.Reason{
			Kind: admin.ReasonBan, Blocks: true, Ban: &b,
			Evidence: []string{fmt.Sprintf("more than %d addresses of this network have offended", s.guard.opts.Limit)},
			Remedy:   "put the address on the never-ban list, or exempt the network in the settings",
		})
	}
	if s.kernel != nil && prefix.IsSingleIP() {
		holds, err := s.kernel.Blocks(ctx, prefix.Addr(), ipdb.Scope{})
		answer.AddKernelCheck(prefix, answer.Blocks(), holds, err)
	}
	return answer, nil
}

func (adminService) Ban(context.Context, admin.BanRequest) error {
	return fmt.Errorf("only networks are banned here, by their ranking: %w", errors.ErrUnsupported)
}

func (adminService) Unban(context.Context, netip.Prefix) ([]netip.Prefix, error) { return nil, nil }

func (s adminService) Watch(ctx context.Context, notify func(admin.Event)) {
	known := s.guard.Stats().Plan
	go func() {
		for backoff.Sleep(ctx, time.Second) {
			if plan := s.guard.Stats().Plan; plan.Addrs != known.Addrs {
				announce(known, plan.Addrs, admin.Event{Kind: admin.EventLifted, By: "a new ranking, or the never-ban list"}, notify)
				announce(plan, known.Addrs, admin.Event{Kind: admin.EventBanned}, notify)
				known = plan
			}
		}
	}()
}

// announce gives an event for each part of a plan's bans that the other set lacks.
func announce(plan Plan, other *blacknets.Set, e admin.Event, notify func(admin.Event)) {
	only := Plan{}
	for _, system := range plan.Systems {
		if system.Decision.Bans() {
			system.Addrs = system.Addrs.Subtract(other)
			only.Systems = append(only.Systems, system)
		}
	}
	for b := range bansOf(only) {
		e.Ban = new(*b)
		notify(e)
	}
}
