package ruledir_test

import (
	"errors"
	"os"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/ruledir"
)

func TestMistakeInAllowRuleStopsTheLoad(t *testing.T) {
	for content, line := range map[string]int{
		"203.0.113":                             1,
		"203.0.113.0/33":                        1,
		"203.0.113.x":                           1,
		"2O3.0.113.5":                           1,
		"2001:db8:::1":                          1,
		"203.0.113.5\nofice.example\n":          2,
		"empty.example":                         1,
		"203.0.113.5 office.example":            1,
		"203.0.113.5; accept\n}":                2,
		"\n# 203.0.113.5\n":                     2,
		"# the office\n":                        1,
		";\n":                                   1,
		",\n":                                   1,
		"all\n203.0.113.5\n":                    2,
		"\x00\x00\x00\x00":                      1,
		strings.Repeat("9", 100_000):            1,
		strings.Repeat("::1\n", 100_001):        0,
		strings.Repeat("office.example\n", 101): 101,
	} {
		p := newTree(t, files{"incoming.d/07-ssh": content}).refused()
		assert.Equal(t, "incoming.d/07-ssh", p.File)
		assert.Equal(t, line, p.Line, p)
		assert.NotEmpty(t, p.Remedy, p)
	}
}

func TestRuleFileAsPeopleSaveIt(t *testing.T) {
	for _, content := range []string{
		"203.0.113.5 # office\n",
		"\ufeff203.0.113.5",
		"  203.0.113.5\t\r\n\r\n",
		"# B\xfcro\n203.0.113.5 ; caf\xe9\n",
		"203.0.113.5/32,\n::ffff:203.0.113.5\n",
		"\xff\xfe" + strings.Join(strings.Split("203.0.113.5\r\n", ""), "\x00") + "\x00",
	} {
		res := newTree(t, files{"incoming.d/07-SSH": content}).read()
		assert.Equal(t, []string{"add rule ip nftfw incoming ip saddr 203.0.113.5 meta l4proto { tcp, udp } th dport 22 accept"},
			statements(t, res, firewall.Incoming), "%q", content)
	}
}

func TestRuleFileForEveryone(t *testing.T) {
	for _, content := range []string{"", "\n \r\n", "\ufeff", "# public\nALL\n"} {
		res := newTree(t, files{"incoming.d/07-ssh": content}).read()
		assert.Equal(t, firewall.Accept, action(res, "[2001:db8::1]:22"), "%q", content)
		assert.Equal(t, firewall.Drop, action(res, "[2001:db8::1]:23"), "%q", content)
	}
}

func TestAddressForms(t *testing.T) {
	res := newTree(t, files{"incoming.d/07-collector": "office.example, mapped.example\n192.0.2.77/24 192.0.2.3\n198.51.100.2-198.51.100.4\n"}).read()
	assert.Equal(t, []string{
		"add rule ip nftfw incoming ip saddr { 192.0.2.0/24, 198.51.100.2/31, 198.51.100.4, 203.0.113.8, 203.0.113.9 } tcp dport 1919 accept",
		"add rule ip6 nftfw incoming ip6 saddr 2001:db8::9 tcp dport 1919 accept",
	}, statements(t, res, firewall.Incoming))
}

func TestMistakeInBlockRuleIsReported(t *testing.T) {
	tr := newTree(t, files{"incoming.d/05-drop": "198.51.100\n198.51.100.7\n", "incoming.d/07-ssh": ""})
	res, problems := tr.readPartly()
	assert.Equal(t, 1, problems[0].Line)
	assert.Equal(t, firewall.Drop, action(res, "198.51.100.7:22"))
	assert.Equal(t, firewall.Accept, action(res, "198.51.100.8:22"))

	for _, content := range []string{"198.51.100\n", "# 198.51.100.7\n", "#office.example\n"} {
		tr.write(files{"incoming.d/05-drop": content})
		res, _ = tr.readPartly()
		assert.Equal(t, firewall.Accept, action(res, "198.51.100.8:22"), "%q must not lock everyone out", content)
	}

	tr.write(files{"incoming.d/05-drop": "# Nothing gets past here.\n"})
	assert.Equal(t, firewall.Drop, action(tr.read(), "198.51.100.8:22"))
}

func TestAnOutageOfDNSLiftsNoBlock(t *testing.T) {
	assert.Equal(t, 1, newTree(t, files{"incoming.d/05-drop": "slow.example\n"}).refused().Line)
	_, problems := newTree(t, files{"incoming.d/05-drop": "gone.example\n"}).readPartly()
	assert.Len(t, problems, 1, "a name that does not exist is a bad line like any other")
}

func TestLeftoversAreIgnoredWithANote(t *testing.T) {
	for _, name := range []string{
		"07-ssh.bak", "07-ssh.dpkg-old", "07-ssh.rpmsave", "07-ssh.disabled", "07-ssh~", "#07-ssh#", "07-ssh.BAK2",
		"07-ssh.ucf-dist", "07-ssh.pacnew", "07-ssh.20260101", "07-ssh.bak.1", "7-ssh", "07_ssh", "ssh",
	} {
		tr := newTree(t, files{"incoming.d/" + name: "", "incoming.d/README": "text", "incoming.d/.07-ssh.swp": "", "incoming.d/old/07-ssh": ""})
		res := tr.read()
		assert.Empty(t, res.Ruleset.Incoming, name)
		require.Len(t, res.Notes, 1, name)
		assert.Equal(t, tr.at("incoming.d/"+name), res.Notes[0].File)
	}
}

func TestUnusableNamesStopTheLoad(t *testing.T) {
	for _, name := range []string{"07-shh", "07-70000", "07-9000-8000", "07-all", "07-ssh.txt", "07-ssh copy", "07-"} {
		assert.Equal(t, "incoming.d/"+name, newTree(t, files{"incoming.d/" + name: ""}).refused().File)
	}
}

func TestUnreadableThingsStopTheLoad(t *testing.T) {
	tr := newTree(t, nil)
	require.NoError(t, os.Symlink("gone", tr.at("incoming.d/07-ssh")))
	assert.Equal(t, "incoming.d/07-ssh", tr.refused().File)

	require.NoError(t, os.RemoveAll(tr.at("incoming.d")))
	assert.Equal(t, "incoming.d", tr.refused().File, "an empty chain would lock everyone out")

	tr = newTree(t, nil)
	require.NoError(t, os.Symlink("unmounted", tr.at("blacklist.d")))
	assert.Equal(t, "blacklist.d", tr.refused().File, "an empty list would lift every ban")
}

func TestBothNamesOfTheOutgoingDirectory(t *testing.T) {
	tr := newTree(t, files{"outgoing.d/20-imager": "192.0.2.1", "outbound.d/10-collector": "192.0.2.2"})
	assert.Equal(t, []string{
		"add rule ip nftfw outgoing ip daddr 192.0.2.2 tcp dport 1919 accept",
		"add rule ip nftfw outgoing ip daddr 192.0.2.1 tcp dport 5000 accept",
	}, statements(t, tr.read(), firewall.Outgoing))

	require.NoError(t, os.RemoveAll(tr.at("outbound.d")))
	require.NoError(t, os.Symlink("outgoing.d", tr.at("outbound.d")))
	assert.Len(t, tr.read().Ruleset.Outgoing, 1)
}

func TestGoFunctionsAsRules(t *testing.T) {
	opts := ruledir.Options{
		Incoming: ruledir.Settings{Counter: true, Log: "In"},
		Funcs: map[string]ruledir.Func{
			"ssh": func(c ruledir.Call) ([]firewall.Rule, error) {
				c.Match.Protocol, c.Match.Ports, c.Match.Action = firewall.TCP, firewall.Port(2222), firewall.Accept
				return []firewall.Rule{c.Match}, nil
			},
			"broken": func(ruledir.Call) ([]firewall.Rule, error) { return nil, errors.New("no key") },
		},
	}
	tr := newTree(t, files{"incoming.d/07-ssh": "192.0.2.1"}, opts)
	assert.Equal(t, []string{`add rule ip nftfw incoming ip saddr 192.0.2.1 tcp dport 2222 counter log prefix "In " accept`},
		statements(t, tr.read(), firewall.Incoming))

	tr.write(files{"incoming.d/08-broken": ""})
	assert.Equal(t, ruledir.Problem{File: "incoming.d/08-broken", Cause: "the rule failed: no key"}, tr.refused())
}

func TestServicesFile(t *testing.T) {
	res := newTree(t, files{"etc/services": "chat 7000/tcp\n", "incoming.d/10-chat": "", "incoming.d/11-8000-8100": ""}).read()
	assert.Equal(t, firewall.Accept, action(res, "192.0.2.1:7000"))
	assert.Equal(t, firewall.Accept, action(res, "192.0.2.1:8050"))
}

func TestBadSettings(t *testing.T) {
	p := newTree(t, nil, ruledir.Options{Blacklist: ruledir.Settings{Rule: "rejcet"}}).refused()
	assert.Contains(t, p.Cause, "rejcet")
	p = newTree(t, nil, ruledir.Options{Blacklist: ruledir.Settings{Log: `x" accept #`}}).refused()
	assert.Contains(t, p.Cause, "log prefix")
	p = newTree(t, nil, ruledir.Options{Template: "missing.nft"}).refused()
	assert.Equal(t, "missing.nft", p.File)
	p = newTree(t, files{"incoming.d/10-ftp-passive": ""}).refused()
	assert.Contains(t, p.Cause, "PassivePortRange")
}

// Whatever a rule file holds, it opens the port to everyone only if it is blank
// or says "all".
func TestRuleFileStopsGrowingAtItsLimit(t *testing.T) {
	// Each line is 254 prefixes.
	tr := newTree(t, files{"incoming.d/07-ssh": strings.Repeat("::1-ffff:ffff:ffff:ffff:ffff:ffff:ffff:fffe\n", 20_000)})
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	assert.Contains(t, tr.refused().Cause, "more than 100,000 addresses")
	runtime.ReadMemStats(&after)
	assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(150<<20))
}

var (
	optionOrComment = regexp.MustCompile(`.*=.*|[#;].*`)
	limitedSource   = regexp.MustCompile(`saddr [{:0-9a-f]`)
)

func FuzzRuleFile(f *testing.F) {
	for _, seed := range []string{"203.0.113.5 # office", "# x", "office.example,::1", "\xff\xfe1\x00", "rate = 1/hour\nforward = 10.0.0.2:22\n192.0.2.7"} {
		f.Add(seed)
	}
	tr := newTree(f, nil)
	f.Fuzz(func(t *testing.T, content string) {
		require.NoError(t, os.WriteFile(tr.at("incoming.d/07-ssh"), []byte(content), 0o644))
		res, err := tr.Read(t.Context(), firewall.Incoming)
		if err != nil {
			require.Nil(t, res)
			return
		}
		rendered, err := res.Render()
		plain := strings.ReplaceAll(content, "\x00", "")
		if strings.Contains(plain, "=") { // options may contradict each other, and leave comments free
			if err != nil {
				return
			}
			plain = optionOrComment.ReplaceAllString(plain, "")
		}
		require.NoError(t, err)
		if text := string(rendered.Parts[0].Rules.Text); strings.Contains(text, "add rule") && !limitedSource.MatchString(text) && !strings.Contains(strings.ToLower(plain), "all") {
			require.NotRegexp(t, `[!-~]{3}`, plain)
		}
	})
}
