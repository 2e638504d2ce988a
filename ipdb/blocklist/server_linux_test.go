package blocklist_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/reporttest"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/blocklist"
)

func TestMain(m *testing.M) { os.Exit(nstest.Isolated(m).Run()) }

func eventually(tb testing.TB, condition func() bool) {
	tb.Helper()
	require.Eventually(tb, condition, nstest.Patience, time.Millisecond)
}

// start runs a job until the test ends, or stop is called.
func start(tb testing.TB, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(tb.Context())
	done := make(chan error, 1)
	go func() { done <- run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		assert.NoError(tb, <-done)
	})
	tb.Cleanup(stop)
	return stop
}

// A rig is a server on a socket of the test's own, and its Reporter.
type rig struct {
	*blocklist.Server
	reporttest.Sender
	t    *testing.T
	path string
	stop func()

	mu       sync.Mutex
	err      error
	offences []ipdb.Offence
}

func newRig(t *testing.T, opts blocklist.ServerOptions) *rig {
	nstest.Require(t)
	r := &rig{t: t, path: reporttest.SocketPath(t)}
	var err error
	r.Server, err = blocklist.Listen([]string{r.path}, r, opts)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, r.Close()) })
	r.stop, r.Sender = start(t, r.Run), reporttest.Dial(t, r.path)
	return r
}

func (r *rig) Report(_ context.Context, offences []ipdb.Offence, _ ...ipdb.Checkpoint) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err == nil {
		r.offences = append(r.offences, offences...)
	}
	return r.err
}

func (r *rig) fail(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.err = err
}

// offence sends a message, and returns what the server makes of it.
func (r *rig) offence(message []byte, fd int) ipdb.Offence {
	r.t.Helper()
	before := r.Stats().Reported
	require.NoError(r.t, r.Send(message, fd))
	eventually(r.t, func() bool { return r.Stats().Reported > before })
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.offences[before]
}

func closing[T io.Closer](t *testing.T) func(T, error) T {
	return func(c T, err error) T {
		t.Helper()
		require.NoError(t, err)
		t.Cleanup(func() { _ = c.Close() })
		return c
	}
}

// connect returns both ends of a TCP connection on loopback.
func connect(t *testing.T, listen, host string) (server, client net.Conn) {
	l := closing[net.Listener](t)(net.Listen("tcp", listen))
	_, port, _ := net.SplitHostPort(l.Addr().String())
	client = closing[net.Conn](t)(net.Dial("tcp", net.JoinHostPort(host, port)))
	return closing[net.Conn](t)(l.Accept()), client
}

func udpSocket(t *testing.T) int {
	return reporttest.FD(t, closing[net.PacketConn](t)(net.ListenPacket("udp", "127.0.0.1:0")))
}

func rawSocket(t *testing.T, domain, kind, protocol int) int {
	fd, err := unix.Socket(domain, kind|unix.SOCK_CLOEXEC, protocol)
	require.NoError(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	return fd
}

func TestPeerComesFromTheDescriptor(t *testing.T) {
	now := time.Now()
	r := newRig(t, blocklist.ServerOptions{Now: func() time.Time { return now }})
	for _, c := range [][3]string{{"127.0.0.2:0", "127.0.0.2", "127.0.0.1"}, {"[::1]:0", "::1", "::1"}, {"[::]:0", "127.0.0.2", "127.0.0.1"}} {
		conn, _ := connect(t, c[0], c[1])
		assert.Equal(t, ipdb.Offence{
			Addr: netip.MustParseAddr(c[2]), Count: 1, Time: now, Label: "auth-fail", Sample: "ssh",
			Socket: ipdb.Socket{
				Addr: netip.MustParseAddrPort(conn.LocalAddr().String()), Protocol: ipdb.TCP, Type: unix.SOCK_STREAM,
				Owner: uint32(os.Getuid()), HasOwner: true,
			},
		}, r.offence(reporttest.Message(1, "203.0.113.7", "ssh"), reporttest.FD(t, conn)))
	}

	connected := closing[net.Conn](t)(net.Dial("udp", "127.0.0.9:9"))
	o := r.offence(reporttest.Message(1, "203.0.113.7", ""), reporttest.FD(t, connected))
	assert.Equal(t, "127.0.0.9", o.Addr.String())
	assert.Equal(t, ipdb.UDP, o.Socket.Protocol)

	for claimed, want := range map[string]string{"203.0.113.7": "203.0.113.7", "2001:db8::7": "2001:db8::7", "::ffff:203.0.113.7": "203.0.113.7"} {
		assert.Equal(t, want, r.offence(reporttest.Message(1, claimed, strings.Repeat("x", 128)), udpSocket(t)).Addr.String())
	}
}

func TestResetConnectionStillCounts(t *testing.T) {
	r := newRig(t, blocklist.ServerOptions{})
	for listen, peer := range map[string]string{"127.0.0.1:0": "127.0.0.1", "[::1]:0": "::1", "[::]:0": "127.0.0.1"} {
		conn, client := connect(t, listen, peer)
		_, err := client.Write([]byte("guess"))
		require.NoError(t, err)
		require.NoError(t, client.(*net.TCPConn).SetLinger(0))
		require.NoError(t, client.Close())
		_, err = io.ReadAll(conn)
		require.ErrorIs(t, err, unix.ECONNRESET)
		o := r.offence(reporttest.Message(1, "203.0.113.7", ""), reporttest.FD(t, conn))
		assert.Equal(t, peer, o.Addr.String())
		assert.Equal(t, conn.LocalAddr().String(), o.Socket.Addr.String())
	}
}

func TestTypesOfMessage(t *testing.T) {
	r, fd := newRig(t, blocklist.ServerOptions{AuthFailWeight: 2}), udpSocket(t)
	for kind, want := range map[uint32]ipdb.Offence{
		1: {Kind: ipdb.Failure, Count: 2}, 2: {Kind: ipdb.Success, Count: 1}, 3: {Kind: ipdb.Abuse, Count: 1}, 4: {Kind: ipdb.Failure, Count: 1},
	} {
		got := r.offence(reporttest.Message(kind, "203.0.113.7", ""), fd)
		assert.Equal(t, want, ipdb.Offence{Kind: got.Kind, Count: got.Count}, kind)
	}
}

// copiesOf counts this process's descriptors for the same file as fd, fd included.
// A count of all descriptors would vary, since the server's spare one comes and goes.
func copiesOf(fd int) (n int) {
	file, _ := os.Readlink("/proc/self/fd/" + strconv.Itoa(fd))
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, e := range entries {
		if target, err := os.Readlink("/proc/self/fd/" + e.Name()); err == nil && target == file {
			n++
		}
	}
	return n
}

func TestBadMessagesAreCountedAndClosed(t *testing.T) {
	var log bytes.Buffer
	r := newRig(t, blocklist.ServerOptions{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	good, udp := reporttest.Message(1, "203.0.113.7", "text"), udpSocket(t)
	with := func(offset int, n uint32) []byte {
		b := slices.Clone(good)
		binary.NativeEndian.PutUint32(b[offset:], n)
		return b
	}
	file := reporttest.FD(t, closing[*os.File](t)(os.Create(r.path+".file")))
	listening := reporttest.FD(t, closing[net.Listener](t)(net.Listen("tcp", "127.0.0.1:0")))
	foreign := reporttest.FD(t, closing[net.PacketConn](t)(nstest.NewHost(t).ListenPacket("udp", "127.0.0.1:22")))
	refused := rawSocket(t, unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0)
	_ = unix.Connect(refused, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: 9})

	var want blocklist.ServerStats
	cases := []struct {
		count   *uint64
		message []byte
		fds     []int
	}{
		{&want.Short, nil, nil},
		{&want.Short, good[:1], []int{udp}},
		{&want.Short, good[:143], []int{udp}},
		{&want.Short, with(0, 149), []int{udp}},
		{&want.Long, with(0, 147), []int{udp}},
		{&want.Long, reporttest.Message(1, "203.0.113.7", strings.Repeat("x", 129)), []int{udp}},
		{&want.Long, append(slices.Clone(good), make([]byte, 60_000)...), []int{udp}},
		{&want.Unknown, with(4, 2), []int{udp}},
		{&want.Unknown, with(8, 0), []int{udp}},
		{&want.Unknown, with(8, 5), []int{udp}},
		{&want.NoDescriptor, good, nil},
		{&want.NoDescriptor, good, []int{udp, udp}},
		{&want.NoDescriptor, good, slices.Repeat([]int{udp}, 253)},
		{&want.NotIP, good, []int{file}},
		{&want.NotIP, good, []int{int(r.Sender)}},
		{&want.NotIP, good, []int{rawSocket(t, unix.AF_INET, unix.SOCK_DGRAM, 0)}},
		{&want.NotIP, good, []int{rawSocket(t, unix.AF_INET, unix.SOCK_RAW, unix.IPPROTO_UDP)}},
		{&want.Foreign, good, []int{foreign}},
		{&want.NoPeer, good, []int{listening}},
		{&want.NoPeer, good, []int{refused}},
		{&want.NoPeer, reporttest.Message(1, "", ""), []int{udp}},
		{&want.NoPeer, with(12, 15), []int{udp}},
		{&want.NoPeer, with(12, 1<<31), []int{udp}},
		{&want.Reported, good, []int{udp}},
	}
	for range 5 {
		for i, c := range cases {
			require.NoError(t, r.Send(c.message, c.fds...))
			want.Received++
			*c.count++
			require.EventuallyWithT(t, func(t *assert.CollectT) { assert.Equal(t, want, r.Stats()) }, nstest.Patience, time.Millisecond, "case %d", i)
		}
	}
	for i, c := range cases {
		for _, fd := range slices.Compact(c.fds) {
			require.Eventually(t, func() bool { return copiesOf(fd) == 1 }, nstest.Patience, time.Millisecond, "case %d stays open", i)
		}
	}
	r.stop()
	assert.Equal(t, 7, strings.Count(log.String(), "\n"), "one line for each cause:\n%s", &log)
}

func TestLingeringSocketHoldsNobodyUp(t *testing.T) {
	nstest.Require(t)
	r := &rig{t: t, path: reporttest.SocketPath(t)}
	r.Server = closing[*blocklist.Server](t)(blocklist.Listen([]string{r.path}, r, blocklist.ServerOptions{}))
	r.Sender = reporttest.Dial(t, r.path)

	// Its peer reads nothing, and the server gets the last reference to it.
	conn, _ := connect(t, "127.0.0.1:0", "127.0.0.1")
	require.NoError(t, conn.SetWriteDeadline(time.Now().Add(100*time.Millisecond)))
	_, err := conn.Write(make([]byte, 32<<20))
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	require.NoError(t, conn.(*net.TCPConn).SetLinger(30))
	require.NoError(t, r.Send(reporttest.Message(1, "", ""), reporttest.FD(t, conn)))
	require.NoError(t, conn.Close())

	start(t, r.Run)
	eventually(t, func() bool { return r.Stats().Reported == 1 })
}

func TestReportsWaitForAFailingStore(t *testing.T) {
	r, fd := newRig(t, blocklist.ServerOptions{QueueSize: 100}), udpSocket(t)
	r.fail(assert.AnError)
	send := func() { require.NoError(t, r.Send(reporttest.Message(1, "203.0.113.7", ""), fd)) }
	send()
	eventually(t, func() bool { return r.Stats().Err != nil })
	for range 200 {
		send() // would block if the server waited for the store
	}
	eventually(t, func() bool { return r.Stats().Overflow == 150 })
	r.fail(nil)
	r.stop()
	assert.Equal(t, blocklist.ServerStats{Received: 201, Reported: 51, Overflow: 150}, r.Stats())
	assert.Len(t, r.offences, 51)
}

func TestNothingSentIsLostAtTheEnd(t *testing.T) {
	r, fd := newRig(t, blocklist.ServerOptions{}), udpSocket(t)
	sent := make(chan int)
	go func() {
		n := 0
		for n < 50_000 && r.Send(reporttest.Message(1, "203.0.113.7", ""), fd) == nil {
			n++
		}
		sent <- n
	}()
	eventually(t, func() bool { return r.Stats().Received > 100 })
	r.stop()
	assert.Len(t, r.offences, <-sent)
}

func TestListen(t *testing.T) {
	r := newRig(t, blocklist.ServerOptions{})
	listen := func(paths ...string) (*blocklist.Server, error) {
		return blocklist.Listen(paths, r, blocklist.ServerOptions{})
	}
	info, err := os.Stat(r.path)
	require.NoError(t, err)
	assert.Equal(t, os.ModeSocket|0o666, info.Mode())

	_, err = listen(r.path+"2", r.path)
	require.ErrorIs(t, err, blocklist.ErrInUse)
	assert.NoFileExists(t, r.path+"2")

	require.NoError(t, os.WriteFile(r.path+".txt", []byte("mine"), 0o600))
	_, err = listen(r.path + ".txt")
	require.ErrorContains(t, err, "not a socket")
	assert.FileExists(t, r.path+".txt")

	_, err = listen(r.path + strings.Repeat("x", 108))
	require.ErrorContains(t, err, "longer than 107 bytes")

	stale, err := net.ListenPacket("unixgram", r.path+"3")
	require.NoError(t, err)
	require.NoError(t, stale.Close())
	s, err := listen(r.path + "3")
	require.NoError(t, err)
	require.NoError(t, s.Close())
	assert.NoFileExists(t, r.path+"3")
}
