package bench

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/internal/testenv"
)

// An authLog is a generated file, and the right answer for it.
type authLog struct {
	path string
	want benchdata.Tally
}

func newAuthLog(b *testing.B, literals []string) authLog {
	f, err := os.Create(filepath.Join(b.TempDir(), "auth.log"))
	require.NoError(b, err)
	defer f.Close()
	want, err := benchdata.Log{Lines: sized(1_000_000), Literals: literals}.Write(f)
	require.NoError(b, err)
	require.NoError(b, f.Sync()) // or the disk would be written during a race
	return authLog{f.Name(), want}
}

// requireCounts checks the output of nftfw match.
func (l authLog) requireCounts(b *testing.B, output string) {
	got := benchdata.Tally{}
	for line := range strings.Lines(output) {
		fields := strings.Fields(line)
		got[netip.MustParseAddr(fields[0])], _ = strconv.Atoi(fields[1])
	}
	require.True(b, maps.Equal(l.want, got), "nftfw has other counts")
}

// requireLines checks an output with a line for each offence.
func (l authLog) requireLines(b *testing.B, output string, addressColumn int) {
	got := benchdata.Tally{}
	for line := range strings.Lines(output) {
		got[netip.MustParseAddr(strings.Fields(line)[addressColumn])]++
	}
	require.True(b, maps.Equal(l.want, got), "the peer has other counts")
}

func BenchmarkMatch(b *testing.B) {
	nftfw := program(b, "nftfw")
	log := newAuthLog(b, nil)
	for cores := 1; cores <= 2; cores++ {
		b.Run(fmt.Sprint("ripgrep/", cores), func(b *testing.B) {
			ours := command{args: []string{nftfw, "match", "-e", benchdata.SSHD, log.path}, cores: cores}
			rg := command{args: []string{testenv.Tool(b, "rg"), "-ic", benchdata.Plain(benchdata.SSHD), log.path}, cores: cores}
			race(b, ours, rg, "`rg -ic` "+version(b, "rg"), func(ours, rg string) {
				log.requireCounts(b, ours)
				require.Equal(b, fmt.Sprintln(log.want.Total()), rg)
			})
		})
	}

	for name, wrapper := range map[string]string{
		"docker": `{"log":"%s\n","stream":"stderr","time":"2026-01-05T10:00:00.123456789Z"}` + "\n",
		"cri":    "2026-01-05T10:00:00.123456789Z stderr F %s\n",
	} {
		b.Run(name, func(b *testing.B) {
			var text strings.Builder
			for line := range strings.Lines(read(b, log.path)) {
				fmt.Fprintf(&text, wrapper, strings.TrimSuffix(line, "\n"))
			}
			wrapped := command{args: []string{nftfw, "match", "openssh", write(b, log.path+"."+name, text.String())}, cores: 1}
			race(b, wrapped, command{args: []string{nftfw, "match", "openssh", log.path}, cores: 1}, "the plain log", func(wrapped, plain string) {
				log.requireCounts(b, wrapped)
				log.requireCounts(b, plain)
			})
		})
	}

	shipped := func(b *testing.B, peer command, peerName string, addressColumn int) {
		peer.cores = 1
		race(b, command{args: []string{nftfw, "match", "openssh", log.path}, cores: 1}, peer, peerName, func(ours, peer string) {
			log.requireCounts(b, ours)
			log.requireLines(b, peer, addressColumn)
		})
	}
	b.Run("sshguard", func(b *testing.B) {
		// Only the main script knows the version, and it does not run without settings in /etc.
		_, rest, _ := strings.Cut(read(b, testenv.Unpacked(b, "/usr/sbin/sshguard")), "version=")
		parser := command{args: []string{testenv.Unpacked(b, "/usr/libexec/sshguard/sshg-parser")}, stdin: log.path}
		shipped(b, parser, "sshguard's parser "+versionNumber.FindString(rest), 1)
	})
	b.Run("fail2ban", func(b *testing.B) {
		if *scale > 1 {
			b.Skip("it would take many minutes, and our side is the same as for sshguard")
		}
		regex := command{args: []string{testenv.Tool(b, "fail2ban-regex"), "--config", testenv.Unpacked(b, "/etc/fail2ban"), "--usedns", "no", "--out", "ip", log.path, "sshd"}}
		shipped(b, regex, "`fail2ban-regex` "+version(b, "fail2ban-regex"), 0)
	})
}

// BenchmarkExpressions races more or fewer expressions against ten of their kind.
func BenchmarkExpressions(b *testing.B) {
	nftfw := program(b, "nftfw")
	prepare := func(b *testing.B, literals []string) (command, authLog) {
		log := newAuthLog(b, literals)
		file := write(b, log.path+".patterns", "file = "+log.path+"\n"+strings.Join(benchdata.Exprs(literals), "\n")+"\n")
		return command{args: []string{nftfw, "match", file, log.path}, cores: 1}, log
	}
	against10 := func(kind string, literals func(int) []string, counts ...int) {
		b.Run(kind, func(b *testing.B) {
			ten, tenLog := prepare(b, literals(10))
			for _, count := range counts {
				b.Run(strconv.Itoa(count), func(b *testing.B) {
					ours, log := prepare(b, literals(count))
					race(b, ours, ten, "10 of them", func(ours, ten string) {
						log.requireCounts(b, ours)
						tenLog.requireCounts(b, ten)
					})
				})
			}
		})
	}
	against10("words", benchdata.Words, 1, 100, 1000)
	against10("numbered", benchdata.Numbered, 1000)
}
