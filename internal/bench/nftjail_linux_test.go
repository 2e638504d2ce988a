package bench

import (
	"maps"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/internal/testenv"
)

func BenchmarkJailRegex(b *testing.B) {
	oneSize(b)
	nftjail := program(b, "nftjail")
	for _, name := range []string{"sshd", "aggressive", "postfix", "dovecot", "nginx-botsearch"} {
		b.Run(name, func(b *testing.B) {
			filter, text, want := name, []byte(nil), benchdata.Tally(nil)
			if daemon, ok := benchdata.Daemons[name]; ok {
				text, want = daemon.Bytes(sized(1_000_000))
			} else {
				text, want = benchdata.Log{Lines: sized(1_000_000)}.Bytes()
			}
			if name == "aggressive" {
				filter = "sshd[mode=aggressive]"
			}
			log := authLog{write(b, filepath.Join(b.TempDir(), "log"), string(text)), want}
			args := []string{"-c", testenv.Unpacked(b, "/etc/fail2ban"), "--usedns", "no", "-o", "ip", log.path, filter}
			race(b, command{args: append([]string{nftjail, "regex"}, args...), cores: 1},
				command{args: append([]string{testenv.Tool(b, "fail2ban-regex")}, args...), cores: 1},
				"`fail2ban-regex` "+version(b, "fail2ban-regex"), func(ours, peer string) {
					log.requireLines(b, ours, 0)
					require.True(b, ours == peer, "the outputs differ")
				})
		})
	}
}

// nftjail runs on the very files that fail2ban is measured with.
func (s *site) serveNftjail() (daemon, float64) {
	return s.serve(program(s.b, "nftjail"), "-c", s.dir, "run")
}

var nftjail = defender{name: "nftjail", table: inet("nftjail"), start: func(s *site) daemon {
	s.configureFail2ban(s.path(logGlob), s.path(otherLog))
	d, _ := s.serveNftjail()
	return d
}}

// foundIn counts a daemon's Found lines.
func foundIn(log string) benchdata.Tally {
	found := benchdata.Tally{}
	for line := range strings.Lines(log) {
		if _, rest, ok := strings.Cut(line, "] Found "); ok && strings.HasSuffix(line, "\n") {
			addr, _, _ := strings.Cut(rest, " ")
			found[netip.MustParseAddr(addr)]++
		}
	}
	return found
}

// BenchmarkJailFlood times a log that is appended at once, until a ban from its end is in the kernel.
// The peer gets a minute, and its time is that of the lines that it has found by then, scaled up.
func BenchmarkJailFlood(b *testing.B) {
	oneSize(b)
	program(b, "nftjail")
	run := func(d defender, limit time.Duration) cost {
		a := newAttack(b, d)
		text := floodText(shortened(floodLines), 1, a.want)[0]
		start := time.Now()
		a.append(floodedLog, text)
		done := a.await(limit, a.offend(floodedLog))
		// Its lines may overtake others', so the flood's own bans are waited for too.
		done = done && a.awaitFlood(limit-time.Since(start))
		seconds := time.Since(start).Seconds()
		found := foundIn(read(b, a.path("daemon.log")))
		if d.name == nftjail.name {
			require.True(b, done, "nftjail has not banned every offender")
			require.Eventually(b, func() bool { return maps.Equal(a.want, foundIn(read(b, a.path("daemon.log")))) }, time.Minute, time.Second)
			a.requireHolds(d.table, a.addresses, storedKey)
		} else {
			b.Log(found.Total(), "lines found")
			seconds *= float64(a.want.Total()) / float64(found.Total())
		}
		return cost{seconds, a.stop()}
	}
	ours := run(nftjail, 2*time.Minute)
	record(b, figure{Ours: ours, Peer: run(fail2ban, time.Duration(shortened(6000))*10*time.Millisecond), PeerName: fail2banName(b)})
}

// awaitFlood reports whether all the addresses of the flood were banned within the limit.
func (a *attack) awaitFlood(limit time.Duration) bool {
	start, sets := time.Now(), a.sets(a.defender.table)
	for i := 0; i < shortened(floodAddresses) && time.Since(start) < limit; {
		if a.has(sets, storedKey(i)) {
			i++
		} else {
			time.Sleep(pollEvery)
		}
	}
	return time.Since(start) < limit
}

func BenchmarkJailLineToDrop(b *testing.B) {
	oneSize(b)
	s := newSite(b)
	s.configureFail2ban(s.path("auth.log"))
	d, _ := s.serveNftjail()
	ours := cost{Seconds: percentile(s.linesToDrops(max(shortened(500), 10), 50*time.Millisecond), 50)}
	ours.MiB = d.stop()

	s = newSite(b)
	d = s.startFail2ban(s.configureFail2ban(s.path("auth.log")))
	peer := cost{Seconds: percentile(s.linesToDrops(max(shortened(25), 3), time.Second), 50)}
	peer.MiB = d.stop()
	record(b, figure{Ours: ours, Peer: peer, PeerName: fail2banName(b)})
}

func BenchmarkJailStart(b *testing.B) {
	oneSize(b)
	n, s := sized(100_000), newSite(b)
	s.storeInFail2ban(n)
	s.command("env", "STATE_DIRECTORY="+s.dir, program(b, "nftjail"), "-c", s.dir, "import", s.dir).run(b)
	d, seconds := s.serveNftjail()
	s.requireHolds(nftjail.table, n, storedKey)
	ours := cost{seconds, d.stop()}
	s.life.end()
	record(b, againstFail2bansStart(b, n, ours))
}
