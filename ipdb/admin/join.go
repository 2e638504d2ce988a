package admin

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
)

// Join returns one service for a program that bans in several ways. Ban goes to the first that supports it.
func Join(services ...Service) Service { return joined(services) }

type joined []Service

func (j joined) Status(ctx context.Context) (Status, error) {
	all := Status{Logs: map[string]Activity{}}
	for _, s := range j {
		status, err := s.Status(ctx)
		all.Add(err)
		for _, p := range status.Problems {
			all.Add(p)
		}
		maps.Copy(all.Logs, status.Logs)
		all.Repairs, all.SSH = all.Repairs+status.Repairs, append(all.SSH, status.SSH...)
	}
	return all, nil
}

func (j joined) Bans(ctx context.Context, q Query) (BanPage, error) {
	var bans []Ban
	var total int
	var more bool
	for _, s := range j {
		page, err := s.Bans(ctx, q)
		if err != nil {
			return BanPage{}, err
		}
		bans, total, more = append(bans, page.Bans...), total+page.Total, more || page.Next.IsValid()
	}
	// A page that has more is full, so the limit cuts at or before its end.
	page := Query{Limit: q.Limit}.Select(func(yield func(*Ban) bool) {
		for i := range bans {
			if !yield(&bans[i]) {
				return
			}
		}
	})
	if page.Total = total; more {
		page.Next = page.Bans[len(page.Bans)-1].Prefix
	}
	return page, nil
}

func (j joined) Why(ctx context.Context, prefix netip.Prefix, port uint16) (Answer, error) {
	all := Answer{Kernel: KernelUnchecked}
	for _, s := range j {
		a, err := s.Why(ctx, prefix, port)
		if err != nil {
			return Answer{}, err
		}
		if slices.ContainsFunc(all.Reasons, isExemption) {
			a.Reasons = slices.DeleteFunc(a.Reasons, isExemption)
		}
		all.Reasons, all.Kernel, all.KernelNotes = append(all.Reasons, a.Reasons...), all.Kernel.and(a.Kernel), append(all.KernelNotes, a.KernelNotes...)
	}
	return all, nil
}

func isExemption(r Reason) bool { return r.Kind == ReasonExempt }

func (j joined) Ban(ctx context.Context, r BanRequest) error {
	err := errors.ErrUnsupported
	for i := 0; i < len(j) && errors.Is(err, errors.ErrUnsupported); i++ {
		err = j[i].Ban(ctx, r)
	}
	return err
}

func (j joined) Unban(ctx context.Context, prefix netip.Prefix) (all []netip.Prefix, allErr error) {
	for _, s := range j {
		cleared, err := s.Unban(ctx, prefix)
		all, allErr = append(all, cleared...), errors.Join(allErr, err)
	}
	return all, allErr
}

func (j joined) Watch(ctx context.Context, notify func(Event)) {
	for _, s := range j {
		s.Watch(ctx, notify)
	}
}
