package stock_test

import (
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/stock"
)

// victim is the address that the samples' hostile clients try to have banned.
var victim = netip.MustParseAddr("192.0.2.1")

func matcher(tb testing.TB, names ...string) *patterns.Matcher {
	var files []*patterns.File
	for _, name := range names {
		file, err := stock.Load(name)
		require.NoError(tb, err)
		files = append(files, file)
	}
	m, err := patterns.New(files, patterns.Options{})
	require.NoError(tb, err)
	return m
}

func matches(m *patterns.Matcher, text string) []patterns.Match {
	return slices.Collect(m.Scan([]byte(text)))
}

// The samples of an expression are the lines that it must and must not match.
type samples struct {
	match  map[string]netip.Addr
	ignore []string
}

func readSamples(t *testing.T, name string) []samples {
	text, err := os.ReadFile("testdata/" + name + ".txt")
	require.NoError(t, err)
	var all []samples
	for row := range strings.Lines(string(text)) {
		switch kind, line, _ := strings.Cut(strings.TrimSpace(row), " "); kind {
		case "==":
			all = append(all, samples{match: map[string]netip.Addr{}})
		case "+":
			all[len(all)-1].match[line] = netip.MustParseAddr("203.0.113.7")
		case "6":
			all[len(all)-1].match[line] = netip.MustParseAddr("2001:db8::7")
		case "-":
			all[len(all)-1].ignore = append(all[len(all)-1].ignore, line)
		default:
			require.Contains(t, []string{"", "#"}, kind)
		}
	}
	return all
}

// dated returns a syslog line with each form of date.
func dated(line string) []string {
	rest, ok := strings.CutPrefix(line, "Jan  5 10:00:00")
	if !ok {
		return []string{line}
	}
	return []string{line, "Jan 15 10:00:00" + rest, "Jan 05 10:00:00" + rest, "2026-01-05T10:00:00.123456+01:00" + rest}
}

func TestSamples(t *testing.T) {
	all := matcher(t, stock.Names()...)
	for _, name := range stock.Names() {
		t.Run(name, func(t *testing.T) {
			file, err := stock.Load(name)
			require.NoError(t, err)
			assert.Empty(t, file.Notes)
			sections := readSamples(t, name)
			require.Len(t, sections, len(file.Exprs), "each expression needs a section of samples")
			for i, section := range sections {
				checkSamples(t, matcher(t, name), all, file.Exprs[i], section)
			}
		})
	}
}

func checkSamples(t *testing.T, own, all *patterns.Matcher, expr patterns.Expr, s samples) {
	assert.NotEmpty(t, s.match, "line %d needs a sample that matches", expr.Line)
	assert.NotEmpty(t, s.ignore, "line %d needs a sample that does not match", expr.Line)
	for sample, addr := range s.match {
		for _, line := range dated(sample) {
			if found := matches(own, line); assert.Len(t, found, 1, line) {
				assert.Equal(t, addr, found[0].Addr, line)
				assert.Equal(t, expr, *found[0].Expr, line)
			}
			// A whole offending line, as a client's text inside another.
			assert.Empty(t, matches(all, "Jan  5 10:00:00 host app: "+line+"\nJan  5 10:00:00 host sshd[1]: Invalid user "+line), line)
		}
	}
	for _, sample := range s.ignore {
		for _, line := range dated(sample) {
			assert.Empty(t, matches(own, line), line)
			for _, m := range matches(all, line) {
				assert.NotEqual(t, victim, m.Addr, line)
			}
		}
	}
}

func TestFiles(t *testing.T) {
	require.Equal(t, strings.Fields(`apache2 asterisk authelia caddy dovecot dropbear exim4 firewall-feedback gitea grafana
		home-assistant immich jellyfin keycloak mysql nextcloud nginx openssh openssh-scanners openvpn postfix postfix-abuse
		postgresql proftpd proxmox pure-ftpd roundcube vaultwarden vsftpd web-probes wordpress`), stock.Names())
	text, err := fs.ReadFile(stock.FS(), "firewall-feedback.patterns")
	require.NoError(t, err)
	require.Contains(t, string(text), "\nports = prolong\n")
	_, err = stock.Load("sshd")
	require.ErrorContains(t, err, "choose from apache2, ")
}

// No text in a client's hands makes a line count against another address.
func FuzzInjection(f *testing.F) {
	templates := []string{
		"Jan  5 10:00:00 h sshd[1]: Failed password for invalid user TEXT from ADDR port 1 ssh2",
		"Jan  5 10:00:00 h sshd[1]: error: PAM: Authentication failure for illegal user TEXT from ADDR",
		"Jan  5 10:00:00 h sshd[1]: Connection closed by invalid user TEXT ADDR port 1 [preauth]",
		"Jan  5 10:00:00 h sshd[1]: Disconnecting invalid user x ADDR port 1: TEXT [preauth]",
		"Jan  5 10:00:00 h postfix/smtpd[1]: warning: unknown[ADDR]: SASL PLAIN authentication failed: , sasl_username=TEXT",
		"Jan  5 10:00:00 h dovecot: imap-login: Disconnected (auth failed, 1 attempts in 2 secs): user=<TEXT>, method=PLAIN, rip=ADDR, lip=::1, session=<a>",
		"2026-01-05 10:00:00 plain authenticator failed for (TEXT) [ADDR]: 535 Incorrect authentication data (set_id=TEXT)",
		"2026-01-05 10:00:00 H=(TEXT) [ADDR] F=<TEXT> rejected RCPT <TEXT>: relay not permitted",
		`ADDR - TEXT [05/Jan/2026:10:00:00 +0000] "GET TEXT" 401 1 "TEXT" "TEXT"`,
		"[Mon] [auth_basic:error] [pid 1] [client ADDR:1] AH01618: user TEXT not found: TEXT",
	}
	// The best forgeries are pieces of the lines themselves.
	for _, template := range templates {
		forged := strings.NewReplacer("TEXT", "x", "ADDR", "192.0.2.1").Replace(template)
		at := strings.Index(forged, "192.0.2.1")
		for _, before := range []int{1, 4, 7, 24, at} {
			for _, cut := range []int{0, 1, 3} {
				f.Add(forged[max(0, at-before) : len(forged)-cut])
			}
		}
	}
	all := matcher(f, stock.Names()...)
	f.Fuzz(func(t *testing.T, text string) {
		fill := strings.NewReplacer("TEXT", strings.ReplaceAll(text, "\n", `\n`), "ADDR", "203.0.113.7")
		for _, template := range templates {
			for _, m := range matches(all, fill.Replace(template)) {
				require.Equal(t, "203.0.113.7", m.Addr.String(), "%s", m.Line)
			}
		}
	})
}

func BenchmarkOpenSSH(b *testing.B) {
	const lines = `2026-01-05T10:00:00.123456+01:00 host sshd[812]: Invalid user admin from 203.0.113.7 port 4711
2026-01-05T10:00:00.123456+01:00 host sshd[812]: pam_unix(sshd:auth): check pass; user unknown
2026-01-05T10:00:00.123456+01:00 host sshd[812]: Failed password for invalid user admin from 203.0.113.7 port 4711 ssh2
2026-01-05T10:00:00.123456+01:00 host sshd[812]: Received disconnect from 203.0.113.7 port 4711:11: Bye Bye [preauth]
2026-01-05T10:00:00.123456+01:00 host sshd[812]: Disconnected from invalid user admin 203.0.113.7 port 4711 [preauth]
2026-01-05T10:00:00.123456+01:00 host sshd[813]: Accepted publickey for alice from 198.51.100.4 port 4712 ssh2: ED25519 SHA256:AAAA
2026-01-05T10:00:00.123456+01:00 host sshd[813]: pam_unix(sshd:session): session opened for user alice(uid=1000) by (uid=0)
2026-01-05T10:00:00.123456+01:00 host CRON[814]: pam_unix(cron:session): session closed for user root
`
	m, log := matcher(b, "openssh"), []byte(strings.Repeat(lines, 1000))
	b.SetBytes(int64(len(log)))
	for b.Loop() {
		var once stock.Once
		for match := range m.Scan(log) {
			once.Counts(match)
		}
	}
	b.ReportMetric(8000*float64(b.N)/b.Elapsed().Seconds(), "lines/s")
}
