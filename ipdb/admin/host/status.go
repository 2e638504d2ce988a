package host

import (
	"context"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
)

// Status is how a machine is doing.
type Status struct {
	// Services are those that answer.
	Services []admin.Status `json:"services"`
	// Findings is all that is not protecting it: the services that do not answer, the
	// problems of the others, and the ports of sshd that no ban covers.
	Findings []Finding `json:"findings"`
}

// Status asks every service, and looks at the machine.
func (h *Host) Status(ctx context.Context) Status {
	replies, failures := askAll(ctx, h.members(), askTimeout, func(ctx context.Context, m member) (admin.Status, error) { return m.Status(ctx) })
	status := Status{Services: []admin.Status{}, Findings: failures}
	var covered []admin.Traffic
	for _, r := range replies {
		status.Services, covered = append(status.Services, r.value), append(covered, r.value.SSH...)
		for _, p := range r.value.Problems {
			status.Findings = append(status.Findings, Finding{r.value.Name, p})
		}
	}
	if len(failures) > 0 { // one that does not answer may cover it
		return status
	}
	for _, port := range sshPorts(filepath.Join(h.opts.Root, "etc")) {
		if !slices.ContainsFunc(covered, func(t admin.Traffic) bool { return t.Protocol != ipdb.UDP && t.Covers(port) }) && !h.isClosed(ctx, port) {
			status.Findings = append(status.Findings, Finding{Problem: admin.Problem{
				Kind: admin.ProblemSSHUncovered, Cause: fmt.Sprintf("sshd listens on port %d, and no ban for failed logins covers that", port),
				Remedy: fmt.Sprintf("add %d to the ports of the jail, pattern file or rule for sshd, or enable one", port),
			}})
		}
	}
	return status
}

// isClosed reports whether a firewall's rules keep strangers of both families from a port.
func (h *Host) isClosed(ctx context.Context, port uint16) bool {
	for _, stranger := range []string{"192.0.2.255/32", "2001:db8:ffff::ffff/128"} {
		closes := func(a admin.Answer) bool {
			return slices.ContainsFunc(a.Reasons, func(r admin.Reason) bool { return r.Blocks && r.Kind == admin.ReasonRule })
		}
		if !slices.ContainsFunc(h.Why(ctx, netip.MustParsePrefix(stranger), port).Answers, closes) {
			return false
		}
	}
	return true
}
