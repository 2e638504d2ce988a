package faults

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/host"
)

func TestBanSparesTheFriendsOfEveryService(t *testing.T) {
	m := newMachine(t, nftfw, nftjail, blocklistd, botguard)
	m.processes["botguard"].append("etc/main.conf", "HTTP_BOT_PROXIES=198.18.4.9\n")
	m.processes["nftfw"].write("etc/whitelist.d/198.18.1.9", "")
	m.processes["nftjail"].replaceIn("etc/jail.local", "[bans]", "[bans]\nignoreip = 198.18.2.9")
	m.processes["blocklistd"].append("etc/rules", "[remote]\n198.18.3.9 * * * * * *\n")
	m.start()
	for network, where := range map[string]string{"198.18.1": "whitelist.d/198.18.1.9", "198.18.2": "ignoreip", "198.18.3": "[remote]", "198.18.4": "by botguard"} {
		require.Contains(t, m.nftward(1, "ban", network+".9"), where)
		require.Contains(t, m.nftward(1, "ban", network+".0/24"), where)
		m.nftward(0, "ban", network+".128/25")
	}
	m.processes["nftfw"].stop()
	require.Contains(t, m.nftward(1, "ban", "198.18.1.9"), "nftfw cannot be asked")
	m.nftward(0, "ban", "198.18.1.9", "--service", "nftjail")
}

func TestAnAnswerForANetworkCoversAllOfIt(t *testing.T) {
	m := newMachine(t, services...)
	fw := m.processes["nftfw"]
	fw.write("etc/blacklist.d/198.18.1.9", "")
	fw.write("etc/blacknets.d/bad.nets", "198.18.2.128/25\n")
	fw.write("etc/blacklist.d/198.19.0.0|16.auto", "")
	m.start()
	require.Contains(t, m.nftward(1, "allow", "198.18.1.0/24"), "198.18.1.9 is banned")
	require.Contains(t, m.nftward(1, "unban", "198.18.2.0/24"), "bad.nets blocks addresses of it")
	require.Contains(t, m.nftward(1, "unban", "198.19.3.3"), "unban 198.19.0.0/16 as a whole")
	m.nftward(0, "unban", "198.19.0.0/16")
	m.ban(netip.MustParseAddr("198.18.3.5"), services...)
	require.Contains(t, m.nftward(0, "why", "198.18.3.0/24"), "has addresses that are blocked by nftjail, netban, blocklistd, nftfw, botguard.")
}

func TestABadNotifySettingStopsNoService(t *testing.T) {
	m := newMachine(t, services...)
	m.setNotify("problem http://127.0.0.1:9/secret%2F")
	m.processes["nftfw"].replaceIn("etc/config.ini", "secret", "secret$x")
	m.start()
	m.ban(customer, services...)
	for name, p := range m.processes {
		m.awaitFinding(name, admin.ProblemNotifications, `"problem" is not bans`)
		require.NotContains(t, p.output(), "secret")
	}
}

func TestServeHidesNoTableOfTheOtherGuard(t *testing.T) {
	m := newMachine(t, botguard)
	m.start()
	m.ban(customer, botguard)
	m.processes["botguard"].stop()
	serve := newProcess(m.network, botguard)
	serve.args = []string{"serve"}
	require.NoError(t, os.Symlink(serve.path("run"), filepath.Join(m.root, "run/botguard-serve")))
	serve.start()
	require.Contains(t, m.nftward(1, "unban", customer.String()), "botguard: it is not running, but its table")
}

func TestNftfwKeepsItsBansThroughAPauseAndASwitch(t *testing.T) {
	m := newMachine(t, nftfw)
	fw := m.processes["nftfw"]
	total := func() int { return asJSON[host.BanPage](m, "bans", "198.18.").Total }
	m.start()
	m.ban(netip.MustParseAddr("198.18.0.1"), nftfw)
	require.NoError(t, fw.command("-c", fw.path("etc/config.ini"), "pause").Run())
	fw.stop()
	fw.start()
	require.Contains(t, m.nftward(1, "doctor"), "paused")
	require.Equal(t, 1, total())
	fw.write("etc/blacklist.d/198.18.0.2", "")
	m.awaitLog("banned 198.18.0.2")
	require.Contains(t, m.nftward(0, "why", "198.18.0.2"), "should be blocked by nftfw, but the kernel differs")
	require.NoError(t, fw.command("-c", fw.path("etc/config.ini"), "resume").Run())

	fw.write("etc/blacklist.d/disabled", "")
	m.awaitLog("problem: the blacklist is switched off")
	require.Zero(t, total())
	require.Contains(t, m.nftward(0, "why", "198.18.0.2"), "that has no effect")
	require.NoError(t, os.Remove(fw.path("etc/blacklist.d/disabled")))
	log := m.awaitLog("resolved: the blacklist is switched off")
	require.Equal(t, 2, total())
	require.Equal(t, 2, strings.Count(log, " 198.18.0."), log)
}

func TestABanThatNothingCarriesOutBlocksNobody(t *testing.T) {
	m := newMachine(t, nftjail, netban)
	m.server.Nft("add table inet filter; add set inet filter unused { type ipv4_addr; }")
	m.processes["netban"].append("etc/netban.ini", "set-name = inet filter unused\n")
	m.start()
	m.awaitFinding("netban", admin.ProblemFault, "no rule uses the set")
	netban.offend(m.processes["netban"], []netip.Addr{customer, customer, customer})
	m.awaitLog("banned " + customer.String())
	require.Contains(t, m.nftward(0, "why", customer.String()), "should be blocked by netban, but the kernel differs")
	m.server.Nft("add chain inet filter input { type filter hook input priority 0; }; add rule inet filter input ip saddr @unused drop")
	m.awaitHealth()

	jail, offender := m.processes["nftjail"], netip.MustParseAddr("198.18.0.2")
	m.ban(offender, nftjail)
	jail.replaceIn("etc/jail.local", "[bans]", "[bans]\nenabled = false\n[other]")
	jail.signal(syscall.SIGHUP)
	await(t, func() string {
		if why := m.nftward(0, "why", offender.String()); !strings.Contains(why, "is not blocked") {
			return why
		}
		return ""
	})
}

func TestNftfwTakesItsNotifyFlagAsWritten(t *testing.T) {
	m := newMachine(t, nftfw)
	fw, inbox := m.processes["nftfw"], filepath.Join(m.root, "a=$b")
	fw.args = append(fw.args, "--notify", "lifts,bans /usr/bin/tee "+inbox)
	m.start()
	m.ban(customer, nftfw)
	await(t, func() string {
		if text, err := os.ReadFile(inbox); !strings.Contains(string(text), "banned "+customer.String()) {
			return fmt.Sprint("nobody was told: ", err)
		}
		return ""
	})
}
