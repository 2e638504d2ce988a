package ruledir_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/ruledir"
)

func TestListFilePorts(t *testing.T) {
	for content, want := range map[string]string{
		"":                                "all",
		"All\r\n":                         "all",
		"22\nall\n":                       "all",
		"# the office\n":                  "all",
		"ssh":                             "22",
		"8000-8100":                       "8000-8100",
		"8000 - 8100":                     "8000-8100",
		"7000:7010":                       "7000-7010",
		"# allow ssh\n22\n":               "22",
		"\ufeff443, 80,HTTP-ALT ; web":    "80,443,8080",
		"22 25 # B\xfcro\r\n":             "22,25",
		strings.Repeat("22\n", 40) + "25": "22,25",
	} {
		// The second file has the same first bytes as the long one.
		res := newTree(t, files{"whitelist.d/192.0.2.2": content, "whitelist.d/192.0.2.1": strings.Repeat("22\n", 40)}).read()
		assert.Equal(t, want, res.Ruleset.Whitelist.Entries[1].Ports.String(), "%q", content)
	}
}

func TestMistakeInWhitelistStopsTheLoad(t *testing.T) {
	for content, line := range map[string]int{
		"shh": 1, "22\n70000": 2, "9000-8000": 1, "22/tcp": 1, "all but 22": 1, "all 22": 1, ",": 1, "-1": 1, "# office\n#22\n": 2, "# ssh only": 1,
	} {
		p := newTree(t, files{"whitelist.d/192.0.2.1": content}).refused()
		assert.Equal(t, "whitelist.d/192.0.2.1", p.File, content)
		assert.Equal(t, line, p.Line, content)
	}
	for _, name := range []string{"203.0.113", "203.0.113.0|33", "2001:db8|112.auto", "192.0.2.1-192.0.2.9", "192.0.2.1.txt"} {
		assert.Equal(t, "whitelist.d/"+name, newTree(t, files{"whitelist.d/" + name: ""}).refused().File)
	}
}

func TestMistakeInBlacklistIsReported(t *testing.T) {
	tr := newTree(t, files{
		"incoming.d/10-accept": "", "blacklist.d/192.0.2.1": "shh\n25\n", "blacklist.d/192.0.2.2": "shh\n", "blacklist.d/192.0.2": "",
	})
	require.NoError(t, os.Symlink("gone", tr.at("blacklist.d/192.0.2.3")))
	res, problems := tr.readPartly()
	assert.Len(t, problems, 4)
	assert.Equal(t, firewall.Reject, action(res, "192.0.2.1:25"))
	assert.Equal(t, firewall.Accept, action(res, "192.0.2.1:80"))
	assert.Equal(t, firewall.Reject, action(res, "192.0.2.2:80"), "a ban with no usable port holds for all")
	assert.Equal(t, firewall.Reject, action(res, "192.0.2.3:80"))
}

func TestListFileNames(t *testing.T) {
	res := newTree(t, files{
		"whitelist.d/2001:DB8::1|112.AUTO": "", "whitelist.d/::ffff:192.0.2.9": "",
		"whitelist.d/192.0.2.1.bak": "", "whitelist.d/192.0.2.2.auto~": "", "whitelist.d/notes": "", "whitelist.d/README.md": "",
	}).read()
	assert.Len(t, res.Ruleset.Whitelist.Entries, 2)
	assert.Len(t, res.Notes, 3)
	assert.Equal(t, firewall.Accept, action(res, "[2001:db8::ffff]:1"))
	assert.Equal(t, firewall.Accept, action(res, "192.0.2.9:1"))
}

func TestHandMadeAndAutoFilesBothApply(t *testing.T) {
	tr := newTree(t, files{"incoming.d/10-accept": "", "blacklist.d/198.51.100.4": "", "blacklist.d/198.51.100.4.auto": "22"})
	assert.Equal(t, firewall.Reject, action(tr.read(), "198.51.100.4:80"))
	tr.write(files{"blacklist.d/198.51.100.4": "25"})
	res := tr.read()
	assert.Equal(t, firewall.Reject, action(res, "198.51.100.4:22"))
	assert.Equal(t, firewall.Reject, action(res, "198.51.100.4:25"))
	assert.Equal(t, firewall.Accept, action(res, "198.51.100.4:80"))
}

func TestDisabled(t *testing.T) {
	res := newTree(t, files{
		"incoming.d/07-ssh":    "",
		"whitelist.d/disabled": "", "whitelist.d/192.0.2.1": "", "whitelist.d/192.0.2": "",
		"blacklist.d/disabled": "", "blacklist.d/192.0.2.1": "",
		"blacknets.d/Disabled": "", "blacknets.d/a.nets": "192.0.2.0/24",
	}).read()
	assert.Len(t, res.Notes, 3)
	assert.Equal(t, firewall.Accept, action(res, "192.0.2.1:22"))
	assert.Equal(t, firewall.Drop, action(res, "192.0.2.1:23"))
}

func TestNetsFiles(t *testing.T) {
	feeds := newTree(t, files{"feed.nets": "2001:db8::/32"})
	tr := newTree(t, files{
		"incoming.d/10-accept":   "",
		"blacknets.d/a.nets":     "198.51.100.0/24 ; SBL1\n192.0.2.0\n192.0.2.255\n192.0.2.14198.51.100.3\n::ffff:192.0.2.9\n",
		"blacknets.d/B.NETS":     strings.Repeat("# padding\n", 1500) + "203.0.113.5/24\n",
		"blacknets.d/a.nets.bak": "0.0.0.0/0",
	}, ruledir.Options{NetsDirs: []string{feeds.path}})
	res, problems := tr.readPartly()
	require.Len(t, problems, 1)
	assert.Equal(t, 4, problems[0].Line)
	for from, want := range map[string]firewall.Origin{
		"198.51.100.7:1":  {File: tr.at("blacknets.d/a.nets"), Line: 1},
		"192.0.2.0:1":     {File: tr.at("blacknets.d/a.nets"), Line: 2},
		"192.0.2.255:1":   {File: tr.at("blacknets.d/a.nets"), Line: 3},
		"192.0.2.9:1":     {File: tr.at("blacknets.d/a.nets"), Line: 5},
		"203.0.113.200:1": {File: tr.at("blacknets.d/B.NETS"), Line: 1501},
		"[2001:db8::1]:1": {File: feeds.at("feed.nets"), Line: 1},
	} {
		assert.Equal(t, firewall.Decision{Action: firewall.Drop, Section: firewall.Blacknets, Origin: want}, res.Explain(connection(from)))
	}
	assert.Equal(t, firewall.Accept, action(res, "192.0.2.14:1"))
}

func TestAMisnamedBlockListIsNoted(t *testing.T) {
	tr := newTree(t, files{
		"incoming.d/10-accept": "", "blacknets.d/README": "", "blacknets.d/a.feed": "", "blacknets.d/a.nets": "",
		"blacknets.d/a.nets.bak": "192.0.2.1", "blacknets.d/drop.txt": "192.0.2.1",
	})
	notes := tr.read().Notes
	require.Len(t, notes, 2)
	assert.Contains(t, notes[0].Error(), "a.nets.bak: ignored, because its name marks it as a backup")
	assert.Contains(t, notes[1].Error(), "drop.txt: ignored, because its name ends in neither .nets nor .feed")
}

func TestDamagedNetsFileKeepsTheRunningList(t *testing.T) {
	assert.Equal(t, "blacknets.d/a.nets", newTree(t, files{"blacknets.d/a.nets": "\x1f\x8b\x08\x00cut short"}).refused().File)
}

func TestTemplateWithoutAListIsNoted(t *testing.T) {
	res := newTree(t, files{"nftfw_init.nft": `include "incoming.nft"`, "blacknets.d/a.nets": "192.0.2.0/24"}).read()
	require.Len(t, res.Notes, 1)
	assert.Contains(t, res.Notes[0].Cause, "does not include")
}

func TestExplainNamesFileAndLine(t *testing.T) {
	tr := newTree(t, files{"incoming.d/07-ssh": "# office\n192.0.2.1\n192.0.2.128/25\n", "blacklist.d/192.0.2.192|26.auto": "22"})
	res := tr.read()
	assert.Equal(t, firewall.Origin{File: tr.at("incoming.d/07-ssh"), Line: 3}, res.Explain(connection("192.0.2.130:22")).Origin)
	assert.Equal(t, firewall.Origin{File: tr.at("blacklist.d/192.0.2.192|26.auto")}, res.Explain(connection("192.0.2.200:22")).Origin)
	assert.Equal(t, tr.at("nftfw_init.nft"), res.Explain(connection("192.0.2.2:22")).Origin.File)
}

func TestParsePorts(t *testing.T) {
	tr := newTree(t, nil)
	ports, err := tr.ParsePorts("smtp,465 submission")
	require.NoError(t, err)
	assert.Equal(t, firewall.Port(25, 465, 587), ports)
	for _, bad := range []string{"", " , ", "22,shh"} {
		_, err = tr.ParsePorts(bad)
		assert.Error(t, err, bad)
	}
}

func FuzzListFile(f *testing.F) {
	f.Add("192.0.2.0|24.auto", "# allow\n22,ssh 7000:7010\n")
	f.Fuzz(func(t *testing.T, name, content string) {
		tr := newTree(t, files{"whitelist.d/README": ""})
		if strings.ContainsAny(name, `/\`) || os.WriteFile(tr.at("whitelist.d/"+name), []byte(content), 0o644) != nil {
			return
		}
		if res, err := tr.Read(t.Context(), firewall.Whitelist); err == nil {
			_, err = res.Render()
			require.NoError(t, err)
		}
	})
}

// Single files have a quick reader for what WriteAuto writes.
func TestOneFileReadsAsInItsDirectory(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	words, content := []string{"22", "80", "0", "65536", "-", "\n", "\n", "\r", " ", ",", "all", "#"}, files{}
	for i := range 1000 {
		var text string
		for range random.IntN(5) {
			text += words[random.IntN(len(words))]
		}
		content[fmt.Sprintf("blacklist.d/198.18.%d.%d", i/256, i%256)] = text + "\n"
	}
	tr := newTree(t, content)
	res, _ := tr.Read(t.Context(), firewall.Blacklist) // many have bad lines
	require.Len(t, res.Ruleset.Blacklist.Entries, len(content))
	for _, e := range res.Ruleset.Blacklist.Entries {
		ports, _ := tr.Ports(firewall.Blacklist, e.Prefix.Addr().String())
		require.Equal(t, e.Ports, ports, "%q", content["blacklist.d/"+e.Prefix.Addr().String()])
	}
}
