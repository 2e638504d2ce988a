//go:build linux

package nftfw

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/health"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/patterns"
)

var (
	errDisabled = Problem{Cause: "the blacklist is switched off, so nobody is banned", Remedy: `delete the file "disabled" in blacklist.d`}
	errPaused   = Problem{Cause: "it is paused, so new bans do not reach the kernel", Remedy: "run nftfw resume"}
)

func (a *adminService) Status(ctx context.Context) (status admin.Status, _ error) {
	s := a.current.Load()
	f := s.f
	status.Logs, status.Repairs = map[string]Activity{}, f.stats.repairs.Load()
	status.Add(s.status.allBut(topicFeeds).Err())
	if f.stats.paused.Load() {
		status.Add(errPaused)
	}
	if f.dir.Disabled(firewall.Blacklist) {
		status.Add(errDisabled)
	}
	for _, one := range s.settings.feeds {
		status.Add(f.checkFeed(one))
	}
	if engine := s.engine.Load(); engine != nil {
		if keys := engine.StillOffending(); len(keys) > 0 {
			status.Add(health.GoesOnOffending(keys[0].Prefix))
		}
	}
	s.checkLogs(ctx, &status)
	return status, nil
}

func (s *service) checkLogs(ctx context.Context, status *admin.Status) {
	found, activity, expected := s.f.stats.meter.Check(ctx), s.f.stats.meter.Activity(), map[string]error{}
	for _, g := range s.logs.groups {
		name, facts := g.Name(), s.groupFacts()[g.Name()]
		if p, _ := errors.AsType[health.Problem](found[name]); p.Kind != health.LogMissing {
			status.Logs[name], status.SSH = activity[name], append(status.SSH, facts.ssh...)
		} else if facts.shipped { // as a rule its daemon is not installed
			expected[name] = found[name]
			delete(found, name)
		}
	}
	if len(status.Logs) == 0 {
		maps.Copy(found, expected)
	}
	status.Add(intake.Named("log", found))
}

// groupFacts are costly to find, and stay the same for a service.
type groupFacts struct {
	shipped bool
	ssh     []admin.Traffic
}

func (s *service) findGroupFacts() map[string]groupFacts {
	all := map[string]groupFacts{}
	for _, g := range s.logs.groups {
		facts := groupFacts{shipped: !slices.ContainsFunc(g.Files, func(file *patterns.File) bool { return !isShipped(file) })}
		for _, file := range g.Files {
			if ports := bannedPorts(file); len(ports) > 0 && offences.GuardsSSH(file) {
				if facts.ssh = append(facts.ssh, trafficOf(ports.Set())...); ports.Set().IsAll() {
					facts.ssh = append(facts.ssh, admin.Traffic{})
				}
			}
		}
		all[g.Name()] = facts
	}
	return all
}

// checkFeed leaves out the publisher's bad lines, which the user cannot mend.
func (f *Firewall) checkFeed(one namedFeed) error {
	status, _ := one.Status() // a load reports that
	status.Notes = slices.DeleteFunc(status.Notes, func(p Problem) bool { return p.File == status.Source && p.Line > 0 })
	err := f.copyProblems(one, status).Err()
	if overdue := !status.Checked.IsZero() && !status.Due.IsZero() && f.now().Sub(status.Due) > time.Hour; !overdue && status.LastError == "" {
		return err
	}
	stale := admin.Problem{
		Kind: admin.ProblemFeedStale, Cause: "the feed " + one.name + " has never been fetched, and blocks nothing", Evidence: status.LastError,
		Remedy: "check " + f.feedFile(one.name) + ", and that this host can reach its source",
	}
	if status.Digest != "" {
		stale.Cause = "the feed " + one.name + " is not kept up to date: its copy is from " + status.Checked.Format(time.DateOnly)
	}
	return errors.Join(stale, err)
}
