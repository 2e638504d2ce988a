//go:build linux

package install

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
)

var plain LoadOptions

func TestBansTakeEffectOnReturn(t *testing.T) {
	l := newLab(t)
	peer := l.Peer("192.0.2.7", "2001:db8::7")
	l.Serve(22)
	l.load(Everything, plain)
	peer.Reaches("tcp", "192.0.2.7", "192.0.2.1:22")
	peer.Reaches("udp", "2001:db8::7", "[2001:db8::1]:22")

	l.opts.Nft = "/missing/nft" // elements go through netlink
	l.ban("192.0.2.7")
	l.load(Elements, plain, firewall.Blacklist)
	l.edit("2001:db8::7")
	peer.Blocked("tcp", "192.0.2.7", "192.0.2.1:22")
	peer.Blocked("udp", "2001:db8::7", "[2001:db8::1]:22")
}

func TestUnchangedInputsCostNothing(t *testing.T) {
	l := newLab(t)
	prints := map[firewall.Section]string{}
	opts := LoadOptions{Sources: map[firewall.Section]Source{}}
	notes := Problems{{File: "bad.nets", Line: 3, Cause: "not an address"}}
	for _, s := range firewall.Sections() {
		prints[s], opts.Sources[s] = "1", Source{Fingerprint: "1"}
	}
	opts.Sources[firewall.Blacknets] = Source{"1", notes}
	stale := func() []firewall.Section {
		sections, err := l.open().Stale(l.Template, prints)
		require.NoError(t, err)
		return sections
	}
	assert.Equal(t, firewall.Sections(), stale())
	l.load(Everything, opts)
	assert.Empty(t, stale())

	generation, manifest := l.generation(), inode(t, l.state(installDir, manifestFile))
	l.opts.Nft = "/missing/nft"
	result, err := l.open().Load(t.Context(), &firewall.Rendered{Template: l.Template}, plain)
	require.NoError(t, err)
	assert.Equal(t, Result{Notes: notes}, result)
	assert.True(t, os.SameFile(manifest, inode(t, l.state(installDir, manifestFile))))

	prints[firewall.Blacklist], opts.Sources[firewall.Blacklist] = "2", Source{Fingerprint: "2"}
	assert.Equal(t, []firewall.Section{firewall.Blacklist}, stale())
	l.load(Nothing, opts, firewall.Blacklist)
	assert.Empty(t, stale())
	assert.Equal(t, generation, l.generation())

	l.edit("192.0.2.7")
	assert.Equal(t, []firewall.Section{firewall.Blacklist}, stale(), "the list is no longer what its fingerprint says")
	l.flushing()
	assert.Equal(t, firewall.Sections(), stale(), "the table has another name")
}

func inode(t *testing.T, path string) os.FileInfo {
	info, err := os.Stat(path)
	require.NoError(t, err)
	return info
}

func TestNewPortListChangesOnlyItsList(t *testing.T) {
	l := newLab(t)
	l.load(Everything, plain)
	before, blacknets := l.objects("nftfw"), inode(t, l.state(installDir, "blacknets_sets.nft"))
	generation := l.generation()

	l.Blacklist.Entries = append(l.Blacklist.Entries, entry("192.0.2.7", 25))
	l.load(Lists, plain, firewall.Blacklist)
	assert.Equal(t, generation+1, l.generation(), "one transaction")
	after := l.objects("nftfw")
	for object := range after {
		assert.Equal(t, object == "chain blacklist" || object == "set blacklist_25", before[object] != after[object], object)
	}
	assert.True(t, os.SameFile(blacknets, inode(t, l.state(installDir, "blacknets_sets.nft"))))
	l.requireCurrent()
}

func TestTemplateAndListChangeTogether(t *testing.T) {
	l := newLab(t)
	l.flushing("table inet dropped {}")
	l.load(Everything, plain)
	l.flushing("add rule ip filter input tcp dport 8080 accept")
	l.ban("192.0.2.7")
	l.load(Everything, LoadOptions{Automatic: true}, firewall.Blacklist)
	l.requireCurrent()
}

// Whatever path a load takes, it must end where a plain load of everything does.
func TestRandomChangesMatchAFullLoad(t *testing.T) {
	l := newLab(t)
	rng := rand.New(rand.NewPCG(1, 2))
	random := func() firewall.Entry {
		text := []string{"198.51.100.%d", "198.51.%d.0/24", "198.51.%d.0/22", "2001:db8:%d::/112", "2001:db8::%d"}[rng.IntN(5)]
		return entry(fmt.Sprintf(text, 97+rng.IntN(5)), [][]uint16{nil, nil, nil, {25}}[rng.IntN(4)]...)
	}
	l.load(Everything, plain)
	seen := map[Scope]bool{}
	for range 25 {
		for range 1 + rng.IntN(3) {
			list := l.List([]firewall.Section{firewall.Whitelist, firewall.Blacklist, firewall.Blacklist}[rng.IntN(3)])
			if n := len(list.Entries); n > 0 && rng.IntN(3) == 0 {
				i := rng.IntN(n)
				list.Entries = slices.Delete(list.Entries, i, i+1)
			} else {
				list.Entries = append(list.Entries, random())
			}
		}
		result, err := l.try(plain, firewall.Whitelist, firewall.Blacklist)
		require.NoError(t, err)
		seen[result.Scope] = true
		l.requireCurrent()
		l.edit(fmt.Sprintf("198.51.%d.0/%d", 96+rng.IntN(8), 21+rng.IntN(4)))
	}
	assert.True(t, seen[Elements] && seen[Lists] && !seen[Everything], seen)
}

func TestListThatSharesItsChainIsLoadedInFull(t *testing.T) {
	for name, prepare := range map[string]func(*lab){
		"template adds to the chain": func(l *lab) { l.flushing("add rule ip filter blacklist tcp dport 9 drop") },
		"script adds to another": func(l *lab) {
			l.Blacklist.Rules = []firewall.Rule{{Raw: "add rule ip nftfw lists tcp dport 9 drop"}}
		},
		"script uses a variable": func(l *lab) {
			l.flushing()
			l.Blacklist.Rules = []firewall.Rule{{Raw: "add rule ip filter blacklist tcp dport $admin_port drop"}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t)
			prepare(l)
			l.load(Everything, plain)
			l.Nft(foreignTable)
			l.Blacklist.Entries = append(l.Blacklist.Entries, entry("192.0.2.7", 25))
			l.load(Everything, plain)
			l.Nft("delete table inet other") // a ban is no reason to flush it
			l.requireCurrent()
		})
	}
}

func TestFlushIsObeyedOnlyWhenAsked(t *testing.T) {
	l := newLab(t)
	l.flushing()
	l.Nft(foreignTable)
	l.load(Everything, LoadOptions{Automatic: true})
	assert.Contains(t, l.Nft("list tables"), "other")
	l.load(Everything, LoadOptions{Full: true})
	assert.NotContains(t, l.Nft("list tables"), "other")
}

func TestListsOnlyLeavesRulesPending(t *testing.T) {
	l := newLab(t)
	l.flushing()
	l.load(Everything, plain)
	l.Incoming = []firewall.Rule{{Raw: "broken"}}
	l.ban("192.0.2.7")
	l.Template = firewall.Template{}
	_, err := l.try(LoadOptions{ListsOnly: true})
	assert.ErrorContains(t, err, "installed template")
	l.Template, err = l.open().Template()
	require.NoError(t, err)
	l.load(Elements, LoadOptions{ListsOnly: true})
}

func TestFailedLoadChangesNothing(t *testing.T) {
	origin := firewall.Origin{File: "incoming.d/07-web", Script: "local.d/web.sh"}
	for name, c := range map[string]struct {
		prepare func(*lab)
		want    string
	}{
		"script": {func(l *lab) {
			l.Incoming = append(l.Incoming, firewall.Rule{Raw: "\nadd rule ip filter incoming tcp dprot 80 accept", Origin: origin})
		}, `^incoming.d/07-web: in the output of local.d/web.sh: nft refused ".*dprot.*syntax error`},
		"list's script": {func(l *lab) {
			l.Incoming = l.Incoming[:1]
			l.Blacklist.Rules = []firewall.Rule{{Raw: "add rule ip filter blacklist jump nowhere", Origin: origin}}
		}, `^incoming.d/07-web: .*nowhere`},
		"template":       {func(l *lab) { l.flushing("", "add rule ip filter nowhere accept") }, `/nftfw_init.nft:46: .*declared first`},
		"unclosed brace": {func(l *lab) { l.flushing("table ip x {") }, `/nftfw_init.nft:45: .*end of file`},
		"included file": {func(l *lab) {
			l.write("more.nft", "# two\nnonsense\n")
			l.flushing(`include "more.nft"`)
		}, `/more.nft:2: `},
		"missing include": {func(l *lab) { l.flushing(`include "/missing.nft"`) }, `/nftfw_init.nft:45: cannot include`},
		"include loop": {func(l *lab) {
			l.write("loop.nft", `include "loop.nft"`)
			l.flushing(`include "loop.nft"`)
		}, `loop.nft:1: .*includes itself`},
		"nft is missing":  {func(l *lab) { l.opts.Nft = "/missing/nft" }, "install the nftables package"},
		"nft fails":       {func(l *lab) { l.fakeNft("echo out of memory >&2; exit 3") }, "exit status 3.*out of memory"},
		"nft hangs":       {func(l *lab) { l.opts.Nft, l.opts.Timeout = l.write("nft", "#!/bin/sh\nsleep 60"), time.Second/10 }, "had not finished"},
		"nft dies early":  {func(l *lab) { l.fakeNft("kill -9 $$") }, "nft was stopped"},
		"nft dies late":   {func(l *lab) { l.fakeNft(`$nft "$@"; [ -e $0.once ] || { : >$0.once; kill -9 $$; }`) }, "nft was stopped: signal: killed$"},
		"boot file":       {func(l *lab) { l.opts.Conf = filepath.Join(l.dir, "missing", "conf") }, "for the next boot"},
		"state directory": {func(l *lab) { l.fakeNft(`rm -rf ` + l.state(buildDir) + `; exec $nft "$@"`) }, "rename"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t)
			l.flushing()
			l.load(Everything, plain)
			opts, kernel, conf := l.opts, listing(l.Host), l.read(l.opts.Conf)
			l.ban("192.0.2.7")
			l.Incoming = append(l.Incoming, firewall.Rule{Ports: firewall.Port(443), Action: firewall.Accept})
			c.prepare(l)
			_, err := l.try(plain)
			require.Error(t, err)
			assert.Regexp(t, c.want, err.Error())
			assert.Equal(t, kernel, listing(l.Host))
			assert.Equal(t, conf, l.read(opts.Conf))
			assert.NoError(t, l.open().Check(t.Context()))
		})
	}
}

func TestErrorInAKeptSectionIsTraced(t *testing.T) {
	l := newLab(t)
	l.flushing()
	l.Incoming = []firewall.Rule{{Raw: "add rule ip filter incoming tcp dport $admin_port accept", Origin: firewall.Origin{File: "07-admin", Line: 2}}}
	l.load(Everything, plain)
	var err error
	l.Template, err = firewall.ReadTemplate("t", strings.NewReader(strings.Replace(l.read("testdata/flushing.nft"), "define", "#", 1)))
	require.NoError(t, err)
	_, err = l.try(plain, firewall.Blacklist)
	assert.ErrorAs(t, err, new(Problems))
	assert.ErrorContains(t, err, "07-admin:2: ")
}

func TestBootFileStandsAlone(t *testing.T) {
	l := newLab(t)
	target := l.write("etc/real.conf", "old")
	require.NoError(t, os.Symlink(target, l.opts.Conf))
	l.write("extra.d/.hidden.nft", "nonsense")
	l.write("extra.d/a.nft", "\ufeffchain a {\r\n tcp dport 1 accept\r\n}")
	l.flushing(`table inet extra { include "extra.d/*.nft"; chain b {}; }`, `include "none/*.nft" # matches nothing`)
	l.load(Everything, plain)
	l.write("extra.d/a.nft", "chain a { tcp dport 2 accept; }")
	l.load(Everything, plain, firewall.Blacklist)
	assert.Contains(t, l.Nft("list table inet extra"), "dport 2")

	require.NoError(t, os.RemoveAll(filepath.Join(l.dir, "extra.d")))
	require.NoError(t, os.RemoveAll(l.state()))
	assert.Equal(t, listing(l.Host), l.fresh(l.read(target)))
	assert.EqualValues(t, 0o755, inode(t, target).Mode())
}

func TestLostBootFileIsWrittenAgain(t *testing.T) {
	l := newLab(t)
	l.load(Everything, plain)
	require.NoError(t, os.Remove(l.opts.Conf))
	l.load(Nothing, plain)
	l.requireCurrent()
}

func TestInstalledFilesLoadByHand(t *testing.T) {
	l := newLab(t)
	l.load(Everything, plain)
	want := listing(l.Host)
	l.Nft("flush ruleset")
	require.NoError(t, l.Do(exec.Command("nft", "-I", l.state(installDir), "-f", l.state(installDir, templateFile)).Run))
	assert.Equal(t, want, listing(l.Host))
}

func TestTemplateMayLeaveOutAList(t *testing.T) {
	l := newLab(t)
	use := func(without string) {
		var err error
		text := strings.ReplaceAll(l.read("testdata/flushing.nft"), `include "`+without, "# ")
		l.Template, err = firewall.ReadTemplate("t", strings.NewReader(text))
		require.NoError(t, err)
	}
	use("blacknets")
	l.load(Everything, plain)
	l.Blacknets.Bulk = nil
	l.load(Nothing, plain)
	use("blacklist_sets.nft")
	_, err := l.try(plain)
	assert.ErrorContains(t, err, "includes blacklist.nft but not blacklist_sets.nft")
}

func TestFirstLoadNeedsEverySection(t *testing.T) {
	l := newLab(t)
	_, err := l.try(plain, firewall.Blacklist)
	assert.ErrorIs(t, err, ErrNotLoaded)
	assert.Empty(t, listing(l.Host))
}

func TestDamagedStateIsMadeAgain(t *testing.T) {
	for _, name := range []string{manifestFile, templateFile, "incoming.nft", "blacknets_sets.nft", "../" + fingerprintFile} {
		l := newLab(t)
		l.load(Everything, plain)
		require.NoError(t, os.WriteFile(l.state(installDir, name), []byte("{damage"), 0o644))
		l.load(Everything, plain)
		l.requireCurrent()
	}
}

func TestNewerStateIsRefusedUntouched(t *testing.T) {
	l := newLab(t)
	const newer = `{"version": 3, "sections": 7}`
	path := l.write("state/install.d/"+manifestFile, newer)
	_, err := l.try(plain)
	assert.ErrorIs(t, err, ErrNewerFormat)
	assert.Equal(t, newer, l.read(path))
}

func TestTestThenLoadInstalls(t *testing.T) {
	l := newLab(t)
	l.load(Everything, plain)
	l.ban("192.0.2.7")
	l.Incoming[0] = firewall.Rule{Family: firewall.IPv4, Protocol: firewall.TCP, Ports: firewall.Port(25), Action: firewall.Accept}
	generation := l.generation()
	tested, err := l.open().DryRun(t.Context(), l.render(), plain)
	require.NoError(t, err)
	assert.Equal(t, generation, l.generation())
	assert.Contains(t, l.read(l.state(testDir, "blacklist_sets.nft")), "192.0.2.7")
	require.Len(t, tested.Changes, 2)
	assert.Equal(t, "192.0.2.7", tested.Changes[0].Edits[0].Add[0].From().String())
	assert.Equal(t, []string{"add rule ip nftfw incoming tcp dport 25 accept"}, tested.Changes[1].Added)
	assert.NotEmpty(t, tested.Changes[1].Removed)

	assert.Equal(t, tested, l.load(Everything, plain))
	l.requireCurrent()
}

func TestBackupAndRestore(t *testing.T) {
	l := newLab(t)
	assert.ErrorIs(t, l.open().Restore(t.Context()), os.ErrNotExist)
	l.Nft(foreignTable)
	want := listing(l.Host)
	require.NoError(t, l.open().Backup(t.Context()))
	l.load(Everything, plain)
	require.NoError(t, l.open().Restore(t.Context()))
	assert.Equal(t, want, listing(l.Host))
	assert.Equal(t, want, l.fresh(l.read(l.opts.Conf)))

	l.Nft("delete table inet other")
	l.load(Everything, plain)
	l.requireCurrent()
	require.NoError(t, l.open().RemoveBackup())
	assert.NoFileExists(t, l.state(backupFile))
}
