package fallback

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
)

// Admin is [admin.ForEngine] for the reporter's engine, with the bans that the store lacks.
func (r *Reporter) Admin(opts admin.EngineOptions) admin.Service {
	return &adminService{Service: admin.ForEngine(r.engine, opts), reporter: r, opts: admin.EngineOptions{Describe: opts.Describe}}
}

type adminService struct {
	admin.Service
	reporter *Reporter
	opts     admin.EngineOptions // for the engine in memory
}

func (s *adminService) both() admin.Service {
	if memory := s.reporter.unsaved.Load(); memory != nil {
		return admin.Join(s.Service, admin.ForEngine(memory, s.opts))
	}
	return s.Service
}

func (s *adminService) Bans(ctx context.Context, q admin.Query) (admin.BanPage, error) {
	return s.both().Bans(ctx, q)
}

func (s *adminService) Why(ctx context.Context, prefix netip.Prefix, port uint16) (admin.Answer, error) {
	return s.both().Why(ctx, prefix, port)
}

func (s *adminService) Unban(ctx context.Context, prefix netip.Prefix) ([]netip.Prefix, error) {
	unsaved, unsavedErr := s.unbanUnsaved(ctx, prefix)
	stored, err := s.Service.Unban(ctx, prefix)
	return append(unsaved, stored...), errors.Join(unsavedErr, err)
}

// unbanUnsaved also drops the offences that wait, or they would ban again once they are stored.
func (s *adminService) unbanUnsaved(ctx context.Context, prefix netip.Prefix) ([]netip.Prefix, error) {
	r := s.reporter
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.memory == nil {
		return nil, nil
	}
	cleared, err := admin.ForEngine(r.memory, s.opts).Unban(ctx, prefix)
	isCleared := map[netip.Prefix]bool{}
	for _, p := range cleared {
		isCleared[p] = true
	}
	r.inherited = slices.DeleteFunc(r.inherited, func(v ipdb.Verdict) bool { return isCleared[v.Key.Prefix] })
	r.waiting = 0
	for i := range r.backlog {
		r.backlog[i].offences = slices.DeleteFunc(r.backlog[i].offences, func(o ipdb.Offence) bool {
			v, _ := r.policy.Judge(o)
			return isCleared[v.Key.Prefix]
		})
		r.waiting += len(r.backlog[i].offences)
	}
	return cleared, err
}

// Watch tells of a ban from memory at once, and not again when the store takes it over.
func (s *adminService) Watch(ctx context.Context, notify func(admin.Event)) {
	type ban struct {
		prefix      netip.Prefix
		rule, ports string
	}
	var told sync.Map
	banOf := func(e *admin.Event) ban { return ban{e.Ban.Prefix, e.Ban.Rule, e.Ban.Ports()} }
	s.reporter.watchers.Add(ctx, func(life context.Context, memory *ipdb.Engine) {
		told.Clear()
		life, end := context.WithCancel(life)
		context.AfterFunc(ctx, end)
		admin.ForEngine(memory, s.opts).Watch(life, func(e admin.Event) {
			if e.Kind == admin.EventBanned {
				told.Store(banOf(&e), true)
			} else if e.Ban != nil {
				told.Delete(banOf(&e))
			}
			notify(e)
		})
	})
	s.Service.Watch(ctx, func(e admin.Event) {
		if e.Kind == admin.EventBanned {
			if _, known := told.LoadAndDelete(banOf(&e)); known {
				return
			}
		}
		notify(e)
	})
}
