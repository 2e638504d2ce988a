package bench

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/internal/netlab"
	"github.com/nftward/nftward/internal/nstest"
)

// strikes is how many wrong passwords earn a ban.
const strikes = 3

const nftfwPatterns = "etc/patterns.d/openssh.patterns"

var nftfwTable = &nftables.Table{Family: nftables.TableFamilyIPv4, Name: "nftfw"}

func storedKey(i int) []byte { return benchdata.Scattered(i).AsSlice() }

// nftfw returns a command line for the site's installation.
func (s *site) nftfw(args ...string) []string {
	settings := fmt.Sprintf("block_after=%d,max_bans=100000000,wtmp_file=%s,never_ban=%[2]s,journal_dir=%s", strikes, s.path("empty"), s.dir)
	return append([]string{program(s.b, "nftfw"), "-c", s.path("etc/config.ini"), "-o", settings}, args...)
}

// installNftfw sets up what "nftfw init" writes, with only the sshd patterns, and with n bans from port 22.
func (s *site) installNftfw(n int) {
	s.command(program(s.b, "nftfw"), "init", "--ssh-port", "22", s.path("etc")).run(s.b)
	openssh := strings.Replace(read(s.b, s.path(nftfwPatterns)), "/var/log/auth.log", s.path("auth.log"), 1)
	require.NoError(s.b, os.RemoveAll(s.path("etc/patterns.d")))
	s.write(nftfwPatterns, openssh)
	if n == 0 {
		return
	}
	s.command(s.nftfw("edit", "-a", "-p", "22", client.String())...).run(s.b) // to make its database
	s.insert("etc/var/firewall.db", n, `INSERT INTO blacklist VALUES (?, 'openssh', 1, 3, unixepoch(), unixepoch(), '22', 0, 0, 0)`)
	for i := range n {
		require.NoError(s.b, os.WriteFile(s.path(fmt.Sprintf("etc/blacklist.d/%v.auto", benchdata.Scattered(i))), []byte("22\n"), 0o644))
	}
}

func BenchmarkStartNftfw(b *testing.B) {
	oneSize(b)
	n, s := sized(100_000), newSite(b)
	s.installNftfw(n)
	d, seconds := s.serve(s.nftfw("run")...)
	s.requireHolds(nftfwTable, n, storedKey)
	ours := cost{seconds, d.stop()}
	s.life.end()
	record(b, againstFail2bansStart(b, n, ours))
}

// BenchmarkIdle has no peer and no row: docs/nftfw-run.md states its figures.
func BenchmarkIdle(b *testing.B) {
	const rest = 10 * time.Second
	s := newSite(b)
	s.installNftfw(sized(100_000))
	d, start := s.serve(s.nftfw("run")...)
	s.requireHolds(nftfwTable, sized(100_000), storedKey)
	time.Sleep(5*time.Second + time.Duration(2*start*float64(time.Second))) // for the upkeep at the start
	before := d.processorTime()
	time.Sleep(rest)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(start, "start-s")
	b.ReportMetric(100*float64(d.processorTime()-before)/float64(rest), "%CPU")
	for _, name := range []string{"VmRSS", "RssAnon"} {
		b.ReportMetric(mebibytes(b, field(b, fmt.Sprintf("/proc/%d/status", d.Process.Pid), name))*(1<<20)/1e6, name+"-MB")
	}
}

func BenchmarkLineToDrop(b *testing.B) {
	s := newSite(b)
	s.installNftfw(sized(100_000))
	d, _ := s.serve(s.nftfw("run")...)
	ours := s.linesToDrops(max(shortened(500), 10), 50*time.Millisecond)
	ourPeak := d.stop()

	s = newSite(b)
	d = s.startFail2ban(s.configureFail2ban(s.path("auth.log")))
	theirs := s.linesToDrops(max(shortened(25), 3), time.Second)
	theirPeak := d.stop()

	for name, p := range map[string]int{"median": 50, "p99": 99} {
		b.Run(name, func(b *testing.B) {
			record(b, figure{Ours: cost{percentile(ours, p), ourPeak}, Peer: cost{percentile(theirs, p), theirPeak}, PeerName: fail2banName(b)})
		})
	}
}

// linesToDrops times n offenders, each after a random part of a pause.
func (s *site) linesToDrops(n int, pause time.Duration) (seconds []float64) {
	s.Serve(22)
	s.lineToDrop(crowdMember(1)) // fail2ban makes its table for the first, and nftfw tidies at its start
	rng := rand.New(rand.NewPCG(5, 6))
	for i := range n {
		time.Sleep(time.Duration(rng.Int64N(int64(pause))))
		seconds = append(seconds, s.lineToDrop(crowdMember(2+i)).Seconds())
	}
	s.client.Reaches("tcp", client.String(), netip.AddrPortFrom(server, 22).String())
	return seconds
}

// lineToDrop returns the time from an offender's lines until its open connection is cut.
func (s *site) lineToDrop(offender netip.Addr) time.Duration {
	conn, err := s.client.Dial(s.b.Context(), "tcp", offender, netip.AddrPortFrom(server, 22))
	require.NoError(s.b, err)
	defer conn.Close()
	require.NoError(s.b, netlab.RoundTrip(conn, nstest.Patience))
	log, err := os.OpenFile(s.path("auth.log"), os.O_WRONLY|os.O_APPEND, 0)
	require.NoError(s.b, err)
	defer log.Close()

	start, pid := time.Now(), 1000+int(offender.As4()[2])<<8+int(offender.As4()[3])
	line := fmt.Sprintf("%s gate sshd[%d]: Failed password for root from %v port 4000 ssh2\n", start.Format(time.Stamp), pid, offender)
	_, err = log.WriteString(strings.Repeat(line, strikes))
	require.NoError(s.b, err)
	for {
		if err := netlab.RoundTrip(conn, nstest.Patience); err != nil {
			took := time.Since(start)
			require.ErrorIs(s.b, err, syscall.ECONNRESET)
			return took
		}
		require.Less(s.b, time.Since(start), 2*time.Minute, "%v was not banned", offender)
		time.Sleep(200 * time.Microsecond)
	}
}
