package bench

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"go4.org/netipx"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/internal/nstest"
)

var (
	server, client = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("198.51.100.7")
	// crowd is more addresses of the client, from the range for benchmarks.
	crowd = netip.MustParsePrefix("198.18.0.0/20")
)

func crowdMember(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{198, 18, byte(n>>8) & 15, byte(n)})
}

// A site is a fresh host with a folder, and a client on a cable.
type site struct {
	*nstest.Host
	b      *testing.B
	life   *lifetime
	dir    string
	client *nstest.Host
	kernel *nfnl.Conn
}

// A lifetime can end before its benchmark, so that the kernel holds one large set at a time.
type lifetime struct {
	testing.TB
	cleanups []func()
}

func (l *lifetime) Cleanup(f func()) { l.cleanups = append(l.cleanups, f) }

func (l *lifetime) end() {
	for _, cleanup := range slices.Backward(l.cleanups) {
		cleanup()
	}
	l.cleanups = nil
}

func newSite(b *testing.B) *site {
	dir, err := os.MkdirTemp("", "bench") //nolint:usetesting // TempDir may be too long for a socket's path
	require.NoError(b, err)
	b.Cleanup(func() { require.NoError(b, os.RemoveAll(dir)) })
	life := &lifetime{TB: b}
	b.Cleanup(life.end) // first, so that no daemon writes while the folder is removed
	s := &site{Host: nstest.NewHost(life, server.String()), b: b, life: life, dir: dir}
	s.client = s.Peer(client.String())
	require.NoError(b, s.client.Netlink.RouteAdd(&netlink.Route{
		LinkIndex: 1, Dst: netipx.PrefixIPNet(crowd), Table: syscall.RT_TABLE_LOCAL, Type: syscall.RTN_LOCAL, Scope: netlink.SCOPE_HOST,
	}))
	s.Route(crowd.String(), client.String())
	s.kernel, err = nfnl.Open(s.NetNS())
	require.NoError(b, err)
	life.Cleanup(func() { _ = s.kernel.Close() })
	s.write("auth.log", "")
	s.write("empty", "")
	return s
}

func (s *site) path(name string) string { return filepath.Join(s.dir, name) }

func (s *site) write(name, text string) string { return write(s.b, s.path(name), text) }

func (s *site) command(args ...string) command { return command{args: args, host: s.Host} }

// settle lets the disk, this process and the kernel finish what the preparations left them.
func (s *site) settle() {
	syscall.Sync()
	debug.FreeOSMemory()
	if !*trial {
		time.Sleep(time.Second)
	}
}

// sets describes a table's sets.
func (s *site) sets(table *nftables.Table) (sets []*nfnl.Set) {
	layout, err := s.kernel.Layout(s.b.Context(), table)
	require.NoError(s.b, err)
	for _, name := range layout.Sets {
		set, err := s.kernel.Set(table, name)
		if errors.Is(err, nfnl.ErrNotFound) {
			continue // a running daemon has just replaced it
		}
		require.NoError(s.b, err)
		sets = append(sets, set)
	}
	return sets
}

// requireHolds checks that a table has n elements, and looks up a thousand of
// them with the last. To list so many would take minutes.
func (s *site) requireHolds(table *nftables.Table, n int, key func(int) []byte) {
	sets, count := s.sets(table), 0
	for i := n - 1; i >= 0; i -= n/1000 + 1 {
		require.True(s.b, s.has(sets, key(i)), "element %d is missing", i)
	}
	for _, set := range sets {
		if !set.Interval {
			count += set.Count
		}
	}
	require.Contains(s.b, []int{0, n}, count) // older kernels do not count
}

func (s *site) has(sets []*nfnl.Set, key []byte) bool {
	for _, set := range sets {
		if int(set.KeyType.Bytes) == len(key) {
			_, found, err := s.kernel.Lookup(&set.Set, key)
			require.NoError(s.b, err)
			if found {
				return true
			}
		}
	}
	return false
}

// A daemon is a process that runs until it is stopped.
type daemon struct {
	*exec.Cmd
	b     *testing.B
	began time.Time
}

// launch starts a daemon that keeps all its files in the site's folder.
func (s *site) launch(args ...string) daemon {
	log, err := os.Create(s.path("daemon.log"))
	require.NoError(s.b, err)
	defer log.Close()
	s.b.Cleanup(func() {
		if s.b.Failed() {
			text := read(s.b, log.Name())
			s.b.Log(text[max(0, len(text)-4000):])
		}
	})
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, log, log
	cmd.Env = append(os.Environ(), "STATE_DIRECTORY="+s.dir, "RUNTIME_DIRECTORY="+s.dir,
		"NFTWARD_NEVER_BAN="+s.path("empty"), "NOTIFY_SOCKET="+s.path("notify"), "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	s.settle()
	require.NoError(s.b, os.WriteFile("/proc/self/clear_refs", []byte("5"), 0)) // forget our peak: see stop
	d := daemon{cmd, s.b, time.Now()}
	s.Start(cmd)
	return d
}

// serve launches a daemon of ours, and returns the seconds until it told systemd that it was ready.
func (s *site) serve(args ...string) (daemon, float64) {
	notify, err := net.ListenPacket("unixgram", s.path("notify"))
	require.NoError(s.b, err)
	defer notify.Close()
	d := s.launch(args...)
	require.NoError(s.b, notify.SetDeadline(time.Now().Add(2*time.Minute)))
	_, _, err = notify.ReadFrom(make([]byte, 100))
	require.NoError(s.b, err)
	return d, time.Since(d.began).Seconds()
}

func (d daemon) processorTime() time.Duration {
	var used unix.Timespec
	require.NoError(d.b, unix.ClockGettime(int32(^d.Process.Pid<<3|2), &used)) // as clock_getcpuclockid does
	return time.Duration(used.Nano())
}

// familyTime is processorTime with that of the children that have ended, such as nft.
func (d daemon) familyTime() time.Duration {
	const childUser, childSystem, tick = 13, 14, 10 * time.Millisecond // as proc(5) counts, after the name
	_, rest, _ := strings.Cut(read(d.b, fmt.Sprintf("/proc/%d/stat", d.Process.Pid)), ") ")
	used := d.processorTime()
	for _, i := range []int{childUser, childSystem} {
		ticks, err := strconv.Atoi(strings.Fields(rest)[i])
		require.NoError(d.b, err)
		used += time.Duration(ticks) * tick
	}
	return used
}

// stop returns the peak of the daemon or of its largest child, such as nft.
func (d daemon) stop() (mib float64) {
	peak := func(pid int) float64 { return mebibytes(d.b, field(d.b, fmt.Sprintf("/proc/%d/status", pid), "VmHWM")) }
	mib = peak(d.Process.Pid)
	require.NoError(d.b, d.Process.Kill())
	_ = d.Wait()
	// The usage covers its children, but starts from the size of this process.
	if family := float64(d.ProcessState.SysUsage().(*syscall.Rusage).Maxrss) / 1024; family > 1.1*peak(os.Getpid()) {
		return max(mib, family)
	}
	return mib
}
