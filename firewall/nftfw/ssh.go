//go:build linux

package nftfw

import (
	"context"
	"net/netip"
	"strconv"
	"strings"

	"github.com/nftward/nftward/firewall"
)

// SSHConnection reads the value of sshd's variable SSH_CONNECTION, for
// [LoadOptions.From]. It returns false for any other text.
func SSHConnection(value string) (firewall.Connection, bool) {
	words := strings.Fields(value)
	if len(words) != 4 {
		return firewall.Connection{}, false
	}
	from, fromErr := netip.ParseAddr(words[0])
	to, toErr := netip.ParseAddr(words[2])
	port, portErr := strconv.ParseUint(words[3], 10, 16)
	if fromErr != nil || toErr != nil || portErr != nil {
		return firewall.Connection{}, false
	}
	return firewall.Connection{From: from.Unmap(), To: to.Unmap(), Port: uint16(port), Protocol: firewall.TCP}, true
}

// warnOfShutOut returns what in the directories refuses a connection or sends it elsewhere, or nil.
func (f *Firewall) warnOfShutOut(ctx context.Context, c firewall.Connection) *firewall.Decision {
	if !c.From.IsValid() || c.From.IsLoopback() {
		return nil
	}
	files, _ := f.dir.ReadFor(ctx, c.From) // the load itself reports mistakes
	if files == nil {
		return nil
	}
	d := f.in.ShutsOut(&files.Ruleset, c)
	if d == nil {
		return nil
	}
	if exact := files.Explain(c); exact.Section == d.Section && (d.Section == firewall.Blacknets || exact.Origin.File == d.Origin.File) {
		d.Origin = exact.Origin // with the list and the line
	}
	message := "this load shuts out the ssh connection that it is run from"
	if len(d.Uncertain) > 0 {
		message = "this load may shut out the ssh connection that it is run from"
	}
	f.log.WarnContext(ctx, message, "from", c.From.String(), "port", c.Port, "by", d.Origin.String())
	return d
}
