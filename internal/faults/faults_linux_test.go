package faults

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/testenv"
)

func TestReloaded(t *testing.T) {
	eachService(t, services, func(_ *testing.T, s *subject) {
		s.network.barrage(s.pests(), flatOut, func() {
			for i := range 3 {
				s.append("never-ban.nets", fmt.Sprintln("203.0.113."+strconv.Itoa(i))) // an engine then replaces its sets
				s.earnBan()
				s.reload(s.process)
				s.check()
			}
			s.earnBan()
			s.stop()
			s.start()
			s.check()
		})
	})
}

func TestInotifyOverflows(t *testing.T) {
	limit, err := os.ReadFile("/proc/sys/fs/inotify/max_queued_events")
	require.NoError(t, err)
	events, err := strconv.Atoi(strings.TrimSpace(string(limit)))
	require.NoError(t, err)
	if events > 1<<20 {
		testenv.Skip(t, "inotify's queue is too long to fill")
	}
	eachService(t, []service{nftfw, botguard, netban, nftjail}, func(_ *testing.T, s *subject) {
		s.network.barrage(s.pests(), steady, func() {
			s.write("logs/here", "")
			s.signal(syscall.SIGSTOP)
			for range events/4 + 1000 { // a rename is two events; the rest is for what it reads before it stops
				s.rename("logs/here", "logs/there")
				s.rename("logs/there", "logs/here")
			}
			// The kernel reports none of this.
			s.earnBan()
			s.rotate()
			s.earnBan()
			s.signal(syscall.SIGCONT)
			s.check()
		})
	})
}

func TestRuleScriptRunsAway(t *testing.T) {
	eachService(t, []service{nftfw}, func(_ *testing.T, s *subject) {
		s.write("etc/incoming.d/30-wild", "")
		s.network.barrage(s.pests(), steady, func() {
			for _, fault := range []struct{ script, message string }{{"yes", "printed more than"}, {"sleep 60", "did not finish"}} {
				s.write("etc/local.d/wild.sh", fault.script)
				s.earnBan()
				s.hangUp(fault.message)
				s.earnBan()
				s.check()
			}
		})
	})
}

// The other services test this themselves.
func TestStateIsReadOnly(t *testing.T) {
	eachService(t, []service{netban}, func(t *testing.T, s *subject) {
		s.network.barrage(s.pests(), steady, func() {
			s.stop()
			s.earnBan()
			require.NoError(t, os.Chmod(s.path("state"), 0o500))
			s.launch(testenv.Tool(t, "setpriv"), "--bounding-set=-all,+net_admin") // so that modes bind root too
			err := s.wait()
			require.NoError(t, os.Chmod(s.path("state"), 0o700))
			require.EqualError(t, err, "exit status 1")
			require.Contains(t, s.output(), "may write to the file and its directory")
			s.checkKernel()
			s.start()
		})
	})
}
