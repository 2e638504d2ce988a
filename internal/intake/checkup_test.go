package intake

import (
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/health"
	"github.com/nftward/nftward/patterns/logtail"
)

func kindsIn(t *testing.T, m *Meter, input string) (kinds []health.Kind) {
	for _, p := range health.Problems(m.Check(t.Context())[input]) {
		kinds = append(kinds, p.Kind)
	}
	return kinds
}

func isPrivate(p netip.Prefix) bool { return p.Addr().IsPrivate() }

func TestALogIsBehindOnlyIfOldLinesWait(t *testing.T) {
	path, lines := filepath.Join(t.TempDir(), "log"), strings.Repeat("a line\n", 1000)
	require.NoError(t, os.WriteFile(path, []byte(lines), 0o600))
	synctest.Test(t, func(t *testing.T) {
		var (
			m        Meter
			position []byte
		)
		source := logtail.Files{Globs: []string{path}, FromStart: true}
		write := func() {
			file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
			require.NoError(t, err)
			defer file.Close()
			_, err = file.WriteString(lines)
			require.NoError(t, err)
		}
		read := func() {
			require.NoError(t, source.Read(t.Context(), position, func(c logtail.Chunk) error {
				position = c.Position
				m.begin("log", len(c.Lines))()
				return nil
			}))
		}
		read()
		m.watch(map[string]*checkup{"log": {source: source, position: func() []byte { return position }}})
		for range 5 {
			read()
			write()
			time.Sleep(lateAfter)
			require.Empty(t, kindsIn(t, &m, "log"), "a busy log always has lines that wait")
		}
		time.Sleep(lateAfter)
		require.Equal(t, []health.Kind{health.LogBehind}, kindsIn(t, &m, "log"))
		read()
		require.Empty(t, kindsIn(t, &m, "log"))

		end := m.begin("log", 1)
		time.Sleep(lateAfter + time.Second)
		require.Equal(t, []health.Kind{health.LogBehind}, kindsIn(t, &m, "log"), "the reader is stuck in one chunk")
		end()
		require.Empty(t, kindsIn(t, &m, "log"))
	})
}

func TestALogIsUnreadableOnlyIfNoInputMatchesIt(t *testing.T) {
	var m Meter
	m.Add("mail", 0, 0)
	m.watch(map[string]*checkup{"mail": {}})
	miss := func(line string) []health.Kind {
		m.judge("mail", "syslog", []byte(strings.Repeat(line+"\n", maxMissed)), nil, isPrivate)
		return kindsIn(t, &m, "mail")
	}
	require.Empty(t, miss("Failed password for root from 10.0.0.7"))
	require.Empty(t, miss("fail2ban.filter [7]: INFO [postfix-sasl] Found 198.51.100.7"))
	require.Empty(t, miss(`198.51.100.7 "GET /login-failed HTTP/1.1" 404`))
	require.Equal(t, []health.Kind{health.LogUnreadable}, miss("Failed password for root from 198.51.100.7"))

	m.judge("ssh", "syslog", nil, []netip.Addr{netip.MustParseAddr("198.51.100.7")}, isPrivate)
	require.Empty(t, miss("Failed password for root from 198.51.100.7"))
}

func TestAMatchInOnePartOfTheJournalHidesNoOther(t *testing.T) {
	var m Meter
	checkups := map[string]*checkup{}
	for name, matches := range map[string][]string{"ssh": {"_COMM=sshd"}, "ddos": {"_COMM=sshd"}, "mail": {"_COMM=exim"}, "all": nil} {
		m.Add(name, 0, 0)
		checkups[name] = &checkup{source: logtail.Journal{Matches: matches}, presence: Presence{journalSeen: true}}
	}
	m.watch(checkups)
	for name := range checkups {
		m.judge(name, "journal", []byte(strings.Repeat("login failed from 198.51.100.7\n", maxMissed)), nil, nil)
	}
	m.judge("ssh", "journal", nil, []netip.Addr{netip.MustParseAddr("198.51.100.7")}, isPrivate)
	require.Equal(t, []string{"mail"}, slices.Collect(maps.Keys(m.Check(t.Context()))))
}

func TestOneDeviceThatKeepsFailingIsNoProxy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m Meter
		m.Add("mail", 0, 0)
		m.watch(map[string]*checkup{"mail": {}})
		offend := func(addr string) []health.Kind {
			m.judge("mail", "log", nil, slices.Repeat([]netip.Addr{netip.MustParseAddr(addr)}, maxExempt), isPrivate)
			return kindsIn(t, &m, "mail")
		}
		offend("198.51.100.7")
		require.Empty(t, offend("192.168.1.20"))
		time.Sleep(yieldMemory + time.Minute)
		require.Equal(t, []health.Kind{health.ProxyOffenders}, offend("192.168.1.20"))
	})
}
