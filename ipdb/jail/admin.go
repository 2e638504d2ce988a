package jail

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/health"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/enforce"
	"github.com/nftward/nftward/patterns/fail2ban"
)

// Admin returns the group as package admin serves it. A ban's rule is its jail. One that is made
// there is in no jail: it drops everything, and no action hears of it.
func (g *Group) Admin() admin.Service {
	s := &adminService{group: g}
	s.Service = admin.ForEngine(g.engine, admin.EngineOptions{Describe: s.describe, Keys: s.keys, Spares: s.spares})
	return s
}

type adminService struct {
	admin.Service
	group *Group
}

func (s *adminService) describe(b *admin.Ban) {
	name := jailOf(ipdb.Key{Scope: ipdb.Scope{Rule: b.Rule}})
	if name == "" {
		return
	}
	j := s.group.policy.jails.Load().byName[name]
	if b.Rule, b.External = name, j == nil || j.NoBlock || s.group.opts.NoTable; j == nil {
		b.Note = "its jail is not running"
		return
	}
	if b.Blocks, b.Count = j.blocks, j.Limit; isIdentity(b.Prefix) {
		b.Note, b.External = "this stands for a name, not an address", true
	} else if j.onlyWatches() {
		b.Note = "its jail has no action"
	}
}

func (s *adminService) keys(addr netip.Addr) (keys []ipdb.Key) {
	for _, j := range s.group.policy.jails.Load().all {
		if key, ok := j.keyOf(&ipdb.Offence{Addr: addr}); ok {
			keys = append(keys, key)
		}
	}
	return keys
}

func (s *adminService) spares(prefix netip.Prefix) []string {
	var names []string
	for _, j := range s.group.policy.jails.Load().all {
		if j.exemptions.reason(prefix) != "" {
			names = append(names, j.Name)
		}
	}
	if names == nil {
		return nil
	}
	return []string{"the ignoreip of these jails spares it: " + strings.Join(names, ", ")}
}

// Why corrects the bans that nothing carries out.
func (s *adminService) Why(ctx context.Context, prefix netip.Prefix, port uint16) (admin.Answer, error) {
	answer, err := s.Service.Why(ctx, prefix, port)
	for i, r := range answer.Reasons {
		if r.Ban != nil && r.Ban.External {
			j := s.group.policy.jails.Load().byName[r.Ban.Rule]
			answer.Reasons[i].Blocks = r.Blocks && j != nil && !j.onlyWatches()
		}
	}
	return answer, err
}

func (j *Jail) onlyWatches() bool { return j.NoBlock && len(j.Actions) == 0 }

func (s *adminService) Status(ctx context.Context) (admin.Status, error) {
	status, err := s.Service.Status(ctx)
	found, logs := s.group.meter.Check(ctx), s.group.meter.Activity()
	status.Logs = map[string]admin.Activity{}
	for _, j := range s.group.policy.jails.Load().all {
		if j.input == nil {
			continue
		}
		status.Logs[j.Name] = logs[j.Name]
		if p, _ := errors.AsType[health.Problem](found[j.Name]); p.Kind == health.LogMissing {
			delete(found, j.Name) // the group's own health has that
		} else if j.guardsSSH() && !j.onlyWatches() {
			if status.SSH = append(status.SSH, j.blocks...); len(j.blocks) == 0 { // all, or an action's, which are not known
				status.SSH = append(status.SSH, admin.Traffic{})
			}
		}
	}
	status.Add(intake.Named("jail", found))
	return status, err
}

// adminTraffic returns nil for everything.
func adminTraffic(block []enforce.Traffic) (all []admin.Traffic) {
	for _, t := range block {
		if len(t.Ports) == 0 {
			all = append(all, admin.Traffic{Protocol: t.Protocol})
		}
		for _, r := range t.Ports {
			all = append(all, admin.Traffic{Protocol: t.Protocol, First: r.Low, Last: max(r.Low, r.High)})
		}
	}
	if slices.Contains(all, admin.Traffic{}) {
		return nil
	}
	return slices.Clip(slices.Compact(all))
}

func (j *Jail) findsSSH() bool {
	if offences.NamesSSH(j.Name) || slices.ContainsFunc(j.Patterns, offences.GuardsSSH) {
		return true
	} else if j.Filter == nil {
		return false
	}
	d, err := fail2ban.NewDetector(j.Filter, fail2ban.Options{})
	if err != nil {
		return false
	}
	for range d.Scan(context.Background(), []byte(offences.SSHFailures)) {
		return true
	}
	return false
}
