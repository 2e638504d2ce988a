package main

import (
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/netlab"
	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/redistest"
	"github.com/nftward/nftward/internal/reporttest"
	"github.com/nftward/nftward/ipdb/blocklist/report"
)

// The example of blocklistd.conf(5), with our interface and each family's addresses.
const manualExample = `
[local]
eth0:ssh	*	*	*	*	3	6h
[remote]
%s:ssh	*	*	*	*	*	*
%s:ssh	*	*	*	/%d	=	=
`

// serveLogins echoes a byte, and reports the client if that is '!'. The UDP
// socket is bound to one address, or it would be on no interface.
func (r *rig) serveLogins(network, local string) {
	reply := func(b []byte, peer string, fd int) {
		if b[0] == '!' {
			assert.NoError(r.tb, r.sender.Send(reporttest.Message(reporttest.AuthFail, peer, "login"), fd))
		}
	}
	if network == "udp" {
		conn, err := r.ListenPacket("udp", local)
		require.NoError(r.tb, err)
		r.tb.Cleanup(func() { _ = conn.Close() })
		fd := reporttest.FD(r.tb, conn)
		go func() {
			for b := make([]byte, 1); ; {
				_, from, err := conn.(*net.UDPConn).ReadFromUDPAddrPort(b)
				if err != nil {
					return
				}
				reply(b, from.Addr().String(), fd)
				_, _ = conn.WriteTo(b, net.UDPAddrFromAddrPort(from))
			}
		}()
		return
	}
	l, err := r.Listen("tcp", fmt.Sprint(":", netip.MustParseAddrPort(local).Port())) // both families
	require.NoError(r.tb, err)
	r.tb.Cleanup(func() { _ = l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			b := make([]byte, 1)
			if _, err := conn.Read(b); err == nil {
				reply(b, "", reporttest.FD(r.tb, conn))
				_, _ = conn.Write(b)
			}
			_ = conn.Close()
		}
	}()
}

func TestManualExample(t *testing.T) {
	for _, c := range []struct {
		name, server, elsewhere         string
		friend, stranger, nextDoor      string
		network, a, b, c, otherBlock    string
		friendLine, wideBan, strangeBan string
		bits                            int
	}{
		{
			"IPv4", "192.0.2.1", "198.51.100.1", "1.2.3.4", "203.0.113.7", "203.0.113.8",
			"8.8.0.0/16", "8.8.1.1", "8.8.1.2", "8.8.1.3", "8.8.2.1", "1.2.3.4", "8.8.1.0/24", "203.0.113.7/32", 24,
		},
		{
			"IPv6", "2001:db8::1", "2001:db8:f::1", "2001:db8:1::4", "2001:db8:7::7", "2001:db8:7::8",
			"[2001:db8:8::]/48", "2001:db8:8:1::1", "2001:db8:8:1::2", "2001:db8:8:1::3", "2001:db8:8:2::1",
			"[2001:db8:1::4]", "2001:db8:8:1::/64", "2001:db8:7::7/128", 64,
		},
	} {
		for _, network := range []string{"tcp", "udp"} {
			t.Run(c.name+"/"+network, func(t *testing.T) {
				r := newRig(t, fmt.Sprintf(manualExample, c.friendLine, c.network, c.bits))
				world := r.Peer(c.friend, c.stranger, c.nextDoor, c.a, c.b, c.c, c.otherBlock)
				// A second interface, with an address that the rule does not cover.
				office, colleague := nstest.NewHost(t), netip.MustParseAddr(c.elsewhere).Next()
				require.NoError(t, netlab.Link(r.Host.Host, []netip.Addr{netip.MustParseAddr(c.elsewhere)}, office.Host, []netip.Addr{colleague}))
				ssh, web, otherSSH := net.JoinHostPort(c.server, "22"), net.JoinHostPort(c.server, "80"), net.JoinHostPort(c.elsewhere, "22")
				r.start()
				r.Serve(80)
				if r.serveLogins(network, ssh); network == "udp" {
					r.serveLogins(network, otherSSH)
				}
				reports := 0
				fail := func(host *nstest.Host, to string, clients ...string) {
					for _, client := range clients {
						conn, err := host.Dial(t.Context(), network, netip.MustParseAddr(client), netip.MustParseAddrPort(to))
						require.NoError(t, err)
						_, err = conn.Write([]byte("!"))
						require.NoError(t, err)
						reports++
						r.awaitMetric(fmt.Sprint("offences_total ", reports))
						require.NoError(t, conn.Close())
					}
				}

				fail(world, ssh, c.friend, c.friend, c.friend, c.friend, c.stranger, c.stranger, c.a, c.b)
				fail(office, otherSSH, colleague.String(), colleague.String(), colleague.String())
				assert.Empty(t, r.dump("-b"))
				world.Reaches(network, c.stranger, ssh)

				fail(world, ssh, c.stranger, c.a)
				scope := " " + network + ":22"
				r.awaitKernel(c.strangeBan+scope, c.wideBan+scope)
				for _, end := range r.kernel() {
					assert.WithinDuration(t, time.Now().Add(6*time.Hour), end, time.Minute)
				}
				for _, client := range []string{c.stranger, c.b, c.c} {
					world.Blocked(network, client, ssh)
					world.Reaches(network, client, web)
				}
				for _, client := range []string{c.friend, c.nextDoor, c.otherBlock} {
					world.Reaches(network, client, ssh)
				}
				office.Reaches(network, colleague.String(), otherSSH)
			})
		}
	}
}

func TestBansOutliveTheDaemonAndTheTable(t *testing.T) {
	const client, ssh = "203.0.113.7", "192.0.2.1:22"
	r := newRig(t, "ssh stream tcp * * 1 1h")
	world := r.Peer(client)
	l, err := r.Listen("tcp", ssh)
	require.NoError(t, err)
	open, err := world.Dial(t.Context(), "tcp", netip.MustParseAddr(client), netip.MustParseAddrPort(ssh))
	require.NoError(t, err)
	defer open.Close()
	conn, err := l.Accept()
	require.NoError(t, err)
	defer conn.Close()
	require.NoError(t, l.Close())
	r.Serve(22)

	r.start()
	reports := report.Open(report.Options{Socket: filepath.Join(r.dir, "sock"), MaxWait: nstest.Patience})
	defer reports.Close()
	require.NoError(t, reports.Conn(report.AuthFail, conn, "root"))
	r.awaitKernel(client + "/32 tcp:22")
	r.stop(syscall.SIGTERM)
	world.Blocked("tcp", client, ssh)
	world.Reaches("udp", client, ssh)

	r.Nft("delete table inet blocklistd") // as a reboot does
	world.Reaches("tcp", client, ssh)
	r.start()
	world.Blocked("tcp", client, ssh)

	require.NoError(t, reports.Conn(report.AuthOK, conn, "root"))
	r.awaitKernel()
	require.NoError(t, reports.Conn(report.Abuse, conn, "root"))
	r.awaitKernel(client + "/32 tcp:22")
	r.ctl("unban", client)
	r.awaitKernel()
	world.Reaches("tcp", client, ssh)

	require.NoError(t, reports.Conn(report.Abuse, conn, "root"))
	r.awaitKernel(client + "/32 tcp:22")
	r.stop(syscall.SIGTERM)
	r.start("-f")
	assert.Empty(t, r.kernel())
}

func TestKernelEndsBansWithoutTheDaemon(t *testing.T) {
	r := newRig(t, "domain * * * * 1 3")
	r.start()
	r.report(reporttest.AuthFail, "203.0.113.7")
	r.stop(syscall.SIGTERM)
	r.awaitLog("msg=banned", 1)
	for _, end := range r.kernel() {
		assert.False(t, end.IsZero())
	}
	r.awaitKernel()
}

func TestReload(t *testing.T) {
	r := newRig(t, "domain * * * * 1 1h\nshh * * * * 1 1h")
	r.start()
	r.awaitLog(`msg="line left out" problem="conf:2: location`, 1)
	r.awaitMetric("config_ok 0")

	r.write("conf", "domain * * * * 2 1h\nssh * * * * x 1h")
	require.NoError(t, r.daemon.Process.Signal(syscall.SIGHUP))
	r.awaitLog("the old one stays", 1)
	r.report(reporttest.AuthFail, "203.0.113.7")
	r.awaitKernel("203.0.113.7/32 udp:53")

	r.write("conf", "domain * udp * /24 1 1h")
	require.NoError(t, r.daemon.Process.Signal(syscall.SIGHUP))
	r.awaitMetric("config_ok 1")
	r.report(reporttest.AuthFail, "10.0.0.7", "127.0.0.7", "198.51.100.7")
	r.awaitKernel("203.0.113.7/32 udp:53", "198.51.100.0/24 udp:53")

	require.NoError(t, r.sender.Send([]byte("x")))
	r.awaitMetric(`dropped_messages_total{reason="short"} 1`)
}

func TestFleet(t *testing.T) {
	url := redistest.Start(t, redistest.Options{Unix: true}).URL()
	a, b := newRig(t, "domain * * * * 2 1h"), newRig(t, "domain * * * * 2 1h\n[remote]\n198.51.100.7 * * * * * *")
	a.start("--fleet", url)
	b.start("--fleet", url)
	a.report(reporttest.Abuse, "198.51.100.7")
	a.awaitKernel("198.51.100.7/32 udp:53")
	a.report(reporttest.AuthFail, "203.0.113.7")
	b.report(reporttest.AuthFail, "203.0.113.7")
	a.awaitKernel("198.51.100.7/32 udp:53", "203.0.113.7/32 udp:53")
	b.awaitKernel("203.0.113.7/32 udp:53")
	b.ctl("unban", "203.0.113.7")
	a.awaitKernel("198.51.100.7/32 udp:53")
}
