//go:build linux

package install

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/fixture"
	"github.com/nftward/nftward/internal/persist"
)

// restored returns a lab that has booted with the state that history left on another.
func restored(t *testing.T, name string, history func(*lab)) *lab {
	then := time.Unix(1_800_000_000, 0).UTC()
	dir := fixture.Dir(t, name, func(dir string) {
		l := newLab(t)
		l.now = then
		history(l)
		for _, file := range []string{fingerprintFile, trialFile} {
			if data, err := os.ReadFile(l.state(file)); err == nil {
				l.write(filepath.Join("state", file), strings.ReplaceAll(string(data), persist.BootID(), "an earlier boot"))
			}
		}
		require.NoError(t, os.CopyFS(dir, os.DirFS(l.state())))
	})
	l := newLab(t)
	l.now = then
	require.NoError(t, os.Rename(dir, l.state()))
	return l
}

func tryOutgoingRule(l *lab) {
	l.load(Everything, plain)
	l.Outgoing = []firewall.Rule{{Ports: firewall.Port(25), Action: firewall.Drop}}
	l.load(Everything, LoadOptions{Trial: time.Minute})
}

// requireRepaired checks that the kernel gets the first firewall back.
func (l *lab) requireRepaired() {
	_, err := l.open().Repair(l.t.Context())
	require.NoError(l.t, err)
	require.NoError(l.t, l.open().Check(l.t.Context()))
	ruleset := l.Nft("list ruleset")
	assert.Contains(l.t, ruleset, "dport 22 accept")
	assert.NotContains(l.t, ruleset, "dport 25")
	for _, addr := range []string{"198.51.100.1", "198.51.100.70", "203.0.113.200", "2001:db8:f::1"} {
		l.requireListed(addr)
	}
}

func (l *lab) requireListed(addr string) {
	sets, err := l.open().SetsWith(netip.MustParseAddr(addr))
	require.NoError(l.t, err)
	require.Len(l.t, sets, 1, addr)
}

func TestFormat1WithAHoldAndEdits(t *testing.T) {
	l := restored(t, "format1/held", func(l *lab) {
		tryOutgoingRule(l)
		require.NoError(t, l.open().Rollback(t.Context()))
		l.edit("198.51.100.2")
	})
	status, err := l.open().Status()
	require.NoError(t, err)
	assert.Len(t, status.Sections, 5)
	assert.Equal(t, 4, status.Sections[firewall.Blacknets].Elements)
	assert.Equal(t, []string{"outgoing"}, status.Held)
	assert.True(t, status.Unsaved)
	l.requireRepaired()
	l.requireListed("198.51.100.2")
}

func TestFormat1WithATrial(t *testing.T) {
	l := restored(t, "format1/trial", tryOutgoingRule)
	until, err := l.open().TrialUntil()
	require.NoError(t, err)
	assert.Equal(t, time.Minute, until.Sub(l.now))
	l.requireRepaired()
}

func TestFormat1WithAHeldList(t *testing.T) {
	l := restored(t, "format1/heldlist", func(l *lab) {
		l.load(Everything, plain)
		l.Whitelist.Entries = []firewall.Entry{entry("192.0.2.7")}
		l.tryAndRollBack()
	})
	l.Whitelist.Entries = []firewall.Entry{entry("192.0.2.7"), entry("192.0.2.8")}
	assert.Equal(t, []string{"whitelist"}, l.load(Everything, plain).Held)
	assert.False(t, l.listed("192.0.2.7"))
	assert.True(t, l.listed("192.0.2.8"))
}

func TestFormat2WithNamedSets(t *testing.T) {
	l := restored(t, "format2/named", func(l *lab) {
		l.Sets = firewall.AddressSets{"admins": ipSet("192.0.2.7/32")}
		l.Incoming[0].Source = firewall.InNamedSet("admins")
		l.load(Everything, plain)
	})
	assert.Contains(t, l.read(l.state(installDir, manifestFile)), `"version":2`)
	l.requireRepaired()
	l.requireListed("192.0.2.7")
}
