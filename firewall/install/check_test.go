//go:build linux

package install

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/persist"
)

func TestDamageIsNoticedAndRepaired(t *testing.T) {
	l := newLab(t)
	l.flushing()
	l.load(Everything, plain)
	l.edit("2001:db8::7")
	service := l.open()
	for _, c := range [][2]string{
		{"flush ruleset", "table ip filter is gone"},
		{"delete table ip myhelpers", "table ip myhelpers is gone"},
		{"flush table ip6 filter", "of table ip6 filter has changed"},
		{"add table ip filter { flags dormant; }", "switched off"},
		{"flush chain ip filter incoming", "chain incoming"},
		{"insert rule ip filter input accept", "chain input"},
		{"add chain ip filter input { policy accept; }", "chain input"},
		{"flush set ip filter blacklist_all", "set ip filter blacklist_all"},
		{"flush set ip6 filter blacklist_all", "set ip6 filter blacklist_all"}, // filled by the edit
		{"flush set ip filter blacknets_all_bulk", "blacknets_all_bulk"},
		{`include "` + l.opts.Conf + `"`, "replaced"}, // which lacks the edit
	} {
		want := listing(l.Host)
		require.NoError(t, service.Check(t.Context()))
		l.Nft(c[0])
		l.Nft(foreignTable)
		err := service.Check(t.Context())
		require.ErrorIs(t, err, ErrDrift, c[0])
		assert.ErrorContains(t, err, c[1])

		result, err := l.open().Repair(t.Context())
		require.NoError(t, err)
		assert.Equal(t, Everything, result.Scope)
		l.Nft("delete table inet other") // it survived the template's flush
		assert.Equal(t, want, listing(l.Host))
	}
}

func TestOneElementIsNoticedWhereTheKernelCounts(t *testing.T) {
	l := newLab(t)
	for i := range 20 {
		l.ban(fmt.Sprintf("192.0.2.%d", 10+i), fmt.Sprintf("10.%d.0.0/24", i))
	}
	l.load(Everything, plain)
	conn, err := l.open().kernel()
	require.NoError(t, err)
	set, err := conn.Set(tableID{"ip", "nftfw"}.kernel(), "blacklist_all")
	require.NoError(t, err)
	for _, command := range []string{
		"delete element ip nftfw blacklist_all { 192.0.2.11 }",
		"add element ip nftfw blacklist_all { 192.0.2.99 }",
		"delete element ip nftfw blacklist_all_nets { 10.1.0.0/24 }",
		"add element ip6 nftfw blacklist_all_nets { 2001:db8::/64 }",
	} {
		l.Nft(command)
		result, err := l.open().Repair(t.Context())
		require.NoError(t, err)
		assert.Equal(t, set.Count > 0, result.Scope == Everything, command)
	}
}

// That is why it works on a full disk.
func TestRepairMakesNoFile(t *testing.T) {
	l := newLab(t)
	l.load(Everything, plain)
	l.edit("192.0.2.7")
	l.Nft("flush ruleset")
	long := time.Unix(1e9, 0)
	dirs := []string{l.dir, l.state(), l.state(installDir)}
	for _, dir := range dirs {
		require.NoError(t, os.Chtimes(dir, long, long))
	}
	_, err := l.open().Repair(t.Context())
	require.NoError(t, err)
	assert.Contains(t, l.Nft("list ruleset"), "192.0.2.7")
	for _, dir := range dirs {
		assert.True(t, inode(t, dir).ModTime().Equal(long), dir)
	}
}

func TestOthersDoNotCountAsDamage(t *testing.T) {
	l := newLab(t)
	l.flushing()
	peer := l.Peer("192.0.2.7")
	l.Serve(22)
	l.load(Everything, plain)
	peer.Reaches("tcp", "192.0.2.7", "192.0.2.1:22") // moves a counter
	l.Nft(foreignTable + "\nadd chain ip filter DOCKER\nadd rule ip filter DOCKER tcp dport { 1, 2 } accept")
	l.load(Nothing, plain)
	l.Blacklist.Entries = append(l.Blacklist.Entries, entry("192.0.2.9", 25))
	l.load(Lists, plain)
	l.Nft("flush chain ip filter DOCKER")
	result, err := l.open().Repair(t.Context())
	require.NoError(t, err)
	assert.Equal(t, Nothing, result.Scope)
}

func TestLoadAfterFlushInstalls(t *testing.T) {
	l := newLab(t)
	l.load(Everything, plain)
	l.Nft("flush ruleset")
	assert.Contains(t, l.load(Everything, plain, firewall.Blacklist).Drift, "is gone")
	l.requireCurrent()
}

func (l *lab) pretendReboot(record string) {
	text := strings.ReplaceAll(l.read(l.state(record)), persist.BootID(), "earlier")
	require.NoError(l.t, os.WriteFile(l.state(record), []byte(text), 0o644))
}

func TestRebootIsNoticed(t *testing.T) {
	l := newLab(t)
	l.load(Everything, plain)
	l.pretendReboot(fingerprintFile)
	assert.Contains(t, l.load(Everything, plain).Drift, "restarted")
}

func TestNothingToCheckOrRepair(t *testing.T) {
	in := newLab(t).open()
	assert.ErrorIs(t, in.Check(t.Context()), ErrNotLoaded)
	_, err := in.Repair(t.Context())
	assert.ErrorIs(t, err, ErrNotLoaded)
	assert.ErrorIs(t, in.Save(), ErrNotLoaded)
}
