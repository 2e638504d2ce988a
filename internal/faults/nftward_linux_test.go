package faults

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/mmdbtest"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/host"
)

func geoIP(t *testing.T) string {
	return mmdbtest.File(t,
		mmdbtest.Network{Prefix: "203.0.113.0/24", AS: 64496, Name: "Example Transit", Country: "NZ"},
		mmdbtest.Network{Prefix: "198.18.0.0/24", AS: 64497, Name: "Example Hosting", Country: "DE"},
		mmdbtest.Network{Prefix: "198.18.1.0/24", AS: 64498, Name: "Example Cable", Country: "BR"},
		mmdbtest.Network{Prefix: "198.18.2.0/24", AS: 64499, Name: "Example Cloud", Country: "US"},
		mmdbtest.Network{Prefix: "198.18.3.0/24", AS: 64500, Name: "Example Mobile", Country: "SG"},
	)
}

func TestOnePlaceForAllFive(t *testing.T) {
	m := newMachine(t, services...)
	m.start()
	peer, web := m.server.Peer(customer.String()), netip.AddrPortFrom(servers[0], serverPort).String()
	peer.Reaches("tcp", customer.String(), web)
	require.Contains(t, m.nftward(0, "doctor"), "Nothing found, with 5 services running.")
	require.Contains(t, m.nftward(0, "bans", "203."), "No bans.")
	require.Contains(t, m.nftward(0, "why", customer.String(), "80"), "is not blocked on port 80")

	m.ban(customer, nftfw, nftjail, botguard)
	netban.offend(m.processes["netban"], []netip.Addr{customer})
	peer.Blocked("tcp", customer.String(), web)
	why := m.nftward(0, "why", customer.String(), "http", "--geoip", geoIP(t))
	require.Contains(t, why, "203.0.113.9 (NZ, AS64496 Example Transit) is blocked on port 80 by nftjail, nftfw, botguard.")
	const line = `    > Jan  2 03:04:05 host sshd\[812\]: Failed password for admin from 203.0.113.9 port 4711 ssh2\n`
	for _, section := range []string{"nftjail:\n.*rule bans, count 3\n", "nftfw:\n.*rule sshd, count 3\n", "netban:\n  its count is 1 of the 3 that ban, rule openssh\n"} {
		require.Regexp(t, section+line, why)
	}
	require.NotContains(t, why, "differs")
	require.Regexp(t, `203.0.113.9 +nftfw +sshd +80 +3 +20.* NZ +AS64496 Example Transit`, m.nftward(0, "bans", "--geoip", geoIP(t)))
	require.Regexp(t, `nftjail +ok +\d+s +1 +1 +0`, m.nftward(0, "status"))

	unban := m.nftward(0, "unban", customer.String())
	require.Contains(t, unban, "botguard: cleared 203.0.113.9\nnetban: cleared 203.0.113.9\nnftfw: cleared 203.0.113.9\nnftjail: cleared 203.0.113.9\nNo ban or list blocks")
	peer.Reaches("tcp", customer.String(), web)
	for _, a := range asJSON[host.Explanation](m, "why", customer.String()).Answers {
		require.Equal(t, admin.KernelAgrees, a.Kernel, a.Service)
		for _, r := range a.Reasons {
			require.Equal(t, admin.ReasonRule, r.Kind, "%s has kept something", a.Service)
		}
	}
	log := m.awaitLog("nftfw       lifted", "nftjail     lifted", "botguard    lifted")
	require.Len(t, regexp.MustCompile(`lifted 203.0.113.9.*, rule .*by operator`).FindAllString(log, -1), 3, log)
	require.Regexp(t, `nftjail +banned 203.0.113.9 until .*, rule bans, count 3`, log)
	require.Regexp(t, `nftfw +banned 203.0.113.9 on 80 until .*, rule sshd, count 3`, log)

	for _, p := range m.processes {
		info, err := os.Stat(p.path("run/admin.sock"))
		require.NoError(t, err)
		require.EqualValues(t, 0o600, info.Mode().Perm())
		require.Equal(t, 1.0, p.metrics()[fmt.Sprintf(`nftward_healthy{service=%q}`, p.name)], p.name)
		p.stop()
		require.NoFileExists(t, p.path("run/admin.sock"))
		p.start()
	}
	require.Equal(t, log, m.nftward(0, "log"), "the history outlasts a restart")
}

func TestBanAndUnbanInEachService(t *testing.T) {
	m := newMachine(t, services...)
	m.start()
	peer, web := m.server.Peer(customer.String()), netip.AddrPortFrom(servers[0], serverPort).String()
	for _, s := range services {
		require.Contains(t, m.nftward(0, "ban", customer.String(), "--for", "2h", "--service", s.name, "--note", "card_testing"), s.name+": 203.0.113.9 is banned")
		peer.Blocked("tcp", customer.String(), web)
		page := asJSON[host.BanPage](m, "bans", "manual")
		require.Len(t, page.Bans, 1)
		require.True(t, page.Bans[0].ByHand && !page.Bans[0].Until.IsZero(), "%+v", page)
		m.nftward(0, "unban", customer.String())
		peer.Reaches("tcp", customer.String(), web)
	}
	require.Len(t, regexp.MustCompile(`banned .*by operator, note: card_testing`).FindAllString(m.awaitLog("nftjail     lifted"), -1), 5)

	// Each service counts IPv6 by a network, which its address must be enough to clear.
	offender := netip.MustParseAddr("2001:db8:100:5::7")
	m.ban(offender, services...)
	require.Equal(t, 5, strings.Count(m.nftward(0, "unban", offender.String()), "cleared 2001:db8:100:5::"))
	require.Empty(t, m.probe([]source{{offender, syn}, {offender, datagram}}))

	require.Contains(t, m.nftward(1, "ban", friends[0].String()), "never banned")
	require.Contains(t, m.nftward(1, "ban", "192.0.2.200"), "could lock you out")
	require.Contains(t, m.nftward(1, "ban", "198.18.9.0/24", "--service", "botguard"), "not networks")
	require.Contains(t, m.nftward(2, "ban", "198.18.9.1/2"), "198.18.9.1/2")
	m.nftward(0, "ban", "198.18.9.1", "--for", "ever", "--service", "botguard")
	m.nftward(0, "ban", "198.18.9.1", "--for", "ever", "--service", "nftfw")
	m.ban(netip.MustParseAddr("198.18.9.2"), netban, blocklistd)
	require.Len(t, asJSON[host.Unbanned](m, "unban", "198.18.9.0/24").Cleared, 4)
	require.Equal(t, len(friends), asJSON[host.BanPage](m, "bans").Total, "only nftfw's hand-made files are left")
}

func TestUnbanNamesWhatStillBlocks(t *testing.T) {
	m := newMachine(t, nftfw, netban, botguard)
	fw := m.processes["nftfw"]
	fw.write("etc/blacknets.d/bad.nets", "# a list\n203.0.113.0/28\n")
	fw.write("etc/blacklist.d/203.0.113.9", "")
	m.start()
	m.nftward(0, "ban", "203.0.113.0/24", "--for", "ever")
	m.ban(customer, botguard)
	left := m.nftward(1, "unban", customer.String())
	for _, text := range []string{"botguard: cleared", "To end it: unban 203.0.113.0/24 as a whole", "blacknets.d/bad.nets:2 drops it", "delete " + fw.path("etc/blacklist.d/203.0.113.9")} {
		require.Contains(t, left, text)
	}

	require.NoError(t, os.Remove(fw.path("etc/blacklist.d/203.0.113.9")))
	m.awaitLog("lifted 203.0.113.9, rule hand-made file, by the service's own command")
	m.ban(customer, botguard)
	require.Contains(t, m.nftward(0, "allow", customer.String(), "--note", "a\ncustomer"), "No ban or list blocks 203.0.113.9 now")
	m.server.Peer(customer.String()).Reaches("tcp", customer.String(), netip.AddrPortFrom(servers[0], serverPort).String())
	list, err := os.ReadFile(filepath.Join(m.root, "etc/nftward/never-ban.nets"))
	require.NoError(t, err)
	require.Contains(t, string(list), friendsList+`203.0.113.9 # a\ncustomer, operator, 20`)
	require.Contains(t, m.nftward(0, "allow", customer.String()), "already")
	m.awaitLog("by the never-ban list")

	m.ban(netip.MustParseAddr("198.18.0.1"), netban)
	m.processes["netban"].stop()
	require.Contains(t, m.nftward(1, "unban", "198.18.0.1"), "netban: it is not running, but its table netban_local is in the kernel")
}

func TestWhySaysWhenTheKernelDiffers(t *testing.T) {
	m := newMachine(t, nftfw)
	m.start()
	m.ban(customer, nftfw)
	fw := m.processes["nftfw"]
	require.NoError(t, fw.command("-c", fw.path("etc/config.ini"), "pause").Run())
	set := regexp.MustCompile(`set (\S+) \{[^}]*203\.0\.113\.9`).FindStringSubmatch(m.server.Nft("list table ip nftfw"))
	m.server.Nft("delete element ip nftfw " + set[1] + " { 203.0.113.9 }")
	require.Regexp(t, `The kernel differs:\n(.*\n)*.*lacks the address`, m.nftward(0, "why", customer.String()))
	m.awaitFinding("nftfw", admin.ProblemFault, "paused")
}

func TestFollowAndNotify(t *testing.T) {
	m := newMachine(t, services...)
	inbox := filepath.Join(m.root, "inbox")
	m.write(inbox, "")
	m.setNotify("bans,lifts /usr/bin/tee -a " + inbox)
	m.start()
	m.ban(customer, netban)
	follow := m.command("log", "-f", "--json")
	out, err := follow.StdoutPipe()
	require.NoError(t, err)
	m.server.Start(follow)
	lines := bufio.NewScanner(out)
	next := func() (e host.Event) {
		require.NoError(t, out.(*os.File).SetDeadline(time.Now().Add(patience)))
		require.True(t, lines.Scan(), lines.Err())
		require.NoError(t, json.Unmarshal(lines.Bytes(), &e))
		return e
	}
	require.Equal(t, "netban", next().Service)
	for i, s := range services {
		p, offender := m.processes[s.name], netip.AddrFrom4([4]byte{198, 18, 0, byte(i + 1)})
		if s.hasLog { // a ban from lines that were written while it was down is news too
			p.stop()
			s.offend(p, slices.Repeat([]netip.Addr{offender}, s.limit))
			p.start()
		} else {
			m.ban(offender, s)
		}
		if s == nftjail { // lines without a date do not count at a start
			m.ban(offender, s)
		}
		e := next()
		require.Equal(t, []string{s.name, "banned", offender.String()}, []string{e.Service, string(e.Kind), e.Ban.Source()})
	}
	require.NoError(t, follow.Process.Signal(syscall.SIGINT))
	require.NoError(t, follow.Wait())
	await(t, func() string {
		text, _ := os.ReadFile(inbox)
		for i, s := range services {
			if !strings.Contains(string(text), fmt.Sprintf("%s: banned 198.18.0.%d", s.name, i+1)) {
				return s.name + " has told nobody: " + string(text)
			}
		}
		return ""
	})
}
