//go:build linux

package install

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
)

func TestCountersFollowTheirRules(t *testing.T) {
	l := newLab(t)
	client := l.Peer("198.51.100.4", "2001:db8:1::4")
	l.Serve(22, 80)
	ssh := firewall.Rule{Protocol: firewall.TCP, Ports: firewall.Port(22), Action: firewall.Accept, Counter: true}
	web := firewall.Rule{Protocol: firewall.TCP, Ports: firewall.Port(80), Action: firewall.Accept, Counter: true, Origin: firewall.Origin{File: "web"}}
	requirePackets := func(want ...uint64) []Counter {
		t.Helper()
		counters, err := l.open().Counters(t.Context())
		require.NoError(t, err)
		var got []uint64
		for _, c := range counters {
			got = append(got, c.Packets)
		}
		require.Equal(t, want, got)
		return counters
	}
	l.Incoming = []firewall.Rule{ssh, web, ssh}
	l.load(Everything, plain)
	client.Reaches("tcp", "198.51.100.4", "192.0.2.1:22")
	client.Reaches("tcp", "2001:db8:1::4", "[2001:db8::1]:22")
	client.Reaches("tcp", "198.51.100.4", "192.0.2.1:80")
	assert.Equal(t, Counter{firewall.Origin{File: "web"}, 1, 60}, requirePackets(2, 1, 0)[1])

	web.Ports = firewall.Port(80, 443)
	l.Incoming = []firewall.Rule{web, ssh}
	l.load(Everything, plain)
	assert.Equal(t, Counter{firewall.Origin{File: "incoming rule 2"}, 2, 60 + 80}, requirePackets(0, 2)[1])

	l.Nft("flush chain ip nftfw input")
	_, err := l.open().Repair(t.Context())
	require.NoError(t, err)
	l.Incoming = l.Incoming[1:]
	l.load(Everything, LoadOptions{Trial: time.Minute})
	client.Reaches("tcp", "198.51.100.4", "192.0.2.1:22")
	require.NoError(t, l.open().Rollback(t.Context()))
	requirePackets(0, 3)
	assert.NotContains(t, l.read(l.opts.Conf), "{ packets")
}

func TestLoadsRepeatTheNotesOnRules(t *testing.T) {
	l := newLab(t)
	l.Incoming = []firewall.Rule{{Action: firewall.Accept}}
	l.load(Everything, plain)
	notes := l.load(Nothing, plain, firewall.Blacklist).Notes
	require.Len(t, notes, 1)
	assert.Contains(t, notes[0].Cause, "Incoming[0] has no condition")
	l.Incoming[0].Unconditional = true
	assert.Empty(t, l.load(Nothing, plain).Notes)
}

func TestNamedSetsComeAndGo(t *testing.T) {
	l := newLab(t)
	l.flushing()
	l.load(Everything, plain)
	l.Sets = firewall.AddressSets{"admins": ipSet("192.0.2.7/32")}
	l.Incoming[0].Source = firewall.InNamedSet("admins")
	l.load(Everything, plain, firewall.Incoming)
	l.requireCurrent()

	l.Sets["spare"] = nil
	l.load(Lists, LoadOptions{ListsOnly: true}, firewall.NamedSets)
	l.requireCurrent()
	stale, err := l.open().Stale(l.Template, nil)
	require.NoError(t, err)
	assert.Contains(t, stale, firewall.NamedSets)

	l.Sets, l.Incoming[0].Source = nil, firewall.Addresses{}
	l.load(Everything, plain)
	l.requireCurrent()
	assert.Contains(t, l.read(l.state(installDir, manifestFile)), `"version":1`, "the first release can read it again")
}

// The original nftfw writes build.d and test.d in place, and copies them over install.d.
func TestInstalledFilesHaveNoOtherName(t *testing.T) {
	l := newLab(t)
	requireUnshared := func(after string) {
		paths, err := filepath.Glob(l.state(installDir, "*"))
		require.NoError(t, err)
		require.NotEmpty(t, paths)
		for _, path := range paths {
			info, err := os.Stat(path)
			require.NoError(t, err)
			require.EqualValues(t, 1, info.Sys().(*syscall.Stat_t).Nlink, "%s after %s", path, after)
		}
	}
	l.load(Everything, plain)
	l.ban("198.51.100.2")
	l.load(Elements, plain)
	requireUnshared("a change")
	l.edit("198.51.100.3")
	require.NoError(t, l.open().Save())
	requireUnshared("a save")
	_, err := l.open().DryRun(t.Context(), l.render(), plain)
	require.NoError(t, err)
	requireUnshared("a test")
	l.Outgoing = []firewall.Rule{{Raw: "nonsense"}}
	_, err = l.try(plain)
	require.Error(t, err)
	requireUnshared("a failure")
	l.Outgoing = []firewall.Rule{{Ports: firewall.Port(25), Action: firewall.Drop}}
	l.tryAndRollBack()
	requireUnshared("a rollback")

	require.NoError(t, os.MkdirAll(l.state(buildDir), 0o755))
	require.NoError(t, os.Link(l.state(installDir, templateFile), l.state(buildDir, "left by the first release")))
	l.load(Nothing, plain)
	requireUnshared("a load that changes nothing")
}
