package bench

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/ipdb/admin"
)

// BenchmarkAdmin has no peer and no row: docs/nftward.md states its figures. It has 100,000 bans
// at the usual scale.
func BenchmarkAdmin(b *testing.B) {
	n := sized(100_000)
	for name, start := range map[string]func(*site) daemon{
		"nftfw": func(s *site) daemon {
			s.installNftfw(n)
			d, _ := s.serve(s.nftfw("run")...)
			return d
		},
		"nftjail": func(s *site) daemon {
			s.storeInFail2ban(n)
			s.command("env", "STATE_DIRECTORY="+s.dir, program(s.b, "nftjail"), "-c", s.dir, "import", s.dir).run(s.b)
			d, _ := s.serveNftjail()
			return d
		},
	} {
		b.Run(name, func(b *testing.B) {
			s := newSite(b)
			d := start(s)
			d.awaitIdle()
			b.ReportMetric(0, "ns/op")
			s.timeQuestions(n)
			s.timeBansBesideReaders()
			b.ReportMetric(d.stop(), "peak-MiB")
		})
	}
}

// awaitIdle waits out the upkeep at a start.
func (d daemon) awaitIdle() {
	const rest = 6 * time.Second
	for before := -rest; d.processorTime()-before > rest/20; time.Sleep(rest) {
		before = d.processorTime()
	}
}

// timeQuestions times the command as a whole process.
func (s *site) timeQuestions(n int) {
	banned := benchdata.Scattered(n / 2).String()
	for name, q := range map[string]struct {
		args []string
		want string
	}{
		"why":    {[]string{"why", banned}, "is blocked by"},
		"bans":   {[]string{"bans"}, fmt.Sprint("100 of ", n)},
		"later":  {[]string{"bans", "--after", "48.0.0.0"}, fmt.Sprint("100 of ", n)},
		"search": {[]string{"bans", "--rule", "s"}, fmt.Sprint("100 of ", n)},
	} {
		var times []float64
		for range 21 {
			output, seconds := s.command(append([]string{program(s.b, "nftward"), "--socket", s.path(admin.SocketName)}, q.args...)...).run(s.b)
			require.Contains(s.b, output, q.want)
			times = append(times, seconds)
		}
		s.b.ReportMetric(1000*percentile(times, 50), name+"-ms")
	}
}

// timeBansBesideReaders times bans alone, and while a stream is stuck and a client asks without a pause.
func (s *site) timeBansBesideReaders() {
	s.Serve(22)
	offenders := 0
	timeBans := func(name string) {
		var times []float64
		for range max(shortened(200), 10) {
			backoff.Sleep(s.b.Context(), 20*time.Millisecond)
			offenders++
			times = append(times, s.lineToDrop(crowdMember(offenders)).Seconds())
		}
		s.b.ReportMetric(1000*percentile(times, 50), name+"-median-ms")
		s.b.ReportMetric(1000*percentile(times, 99), name+"-p99-ms")
	}
	timeBans("alone")

	stuck, err := net.Dial("unix", s.path(admin.SocketName))
	require.NoError(s.b, err)
	defer stuck.Close()
	_, err = io.WriteString(stuck, "GET /v1/events?after=1 HTTP/1.1\r\nHost: localhost\r\n\r\n")
	require.NoError(s.b, err)
	var over atomic.Bool
	var asking sync.WaitGroup
	asking.Go(func() {
		for client := admin.NewSocketClient(s.path(admin.SocketName)); !over.Load(); {
			_, _ = client.Bans(s.b.Context(), admin.Query{}) // timeQuestions has checked the answers
			_, _ = client.Why(s.b.Context(), netip.PrefixFrom(benchdata.Scattered(1), 32), 0)
		}
	})
	timeBans("asked")
	over.Store(true)
	asking.Wait()
}
