//go:build proxies

package faults

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/browsertest"
	"github.com/nftward/nftward/ipdb/admin"
)

type browser struct {
	*browsertest.Tab
	t *testing.T
}

// web starts the page on the server, and returns its URL.
func (m *machine) web(args ...string) string {
	cmd := m.command(append([]string{"web", "--json", "--port", "0"}, args...)...)
	out, err := cmd.StdoutPipe()
	require.NoError(m.t, err)
	m.server.Start(cmd)
	var printed struct{ URL string }
	require.NoError(m.t, json.NewDecoder(bufio.NewReader(out)).Decode(&printed))
	m.page = cmd
	return printed.URL
}

func (m *machine) openBrowser() browser {
	return browser{browsertest.Open(m.t, m.server, m.t.TempDir()), m.t}
}

func (b browser) visit(url string) { b.Call("Page.navigate", browsertest.Object{"url": url}) }

// sees waits until a visible element has a text.
func (b browser) sees(selector, text string) {
	b.t.Helper()
	b.Await(fmt.Sprintf(`[...document.querySelectorAll(%q)].some(e => e.checkVisibility() && e.innerText.includes(%q)) ? "seen" : ""`, selector, text))
}

func (b browser) count(selector string) int {
	n, _ := strconv.Atoi(b.Await(fmt.Sprintf(`String(document.querySelectorAll(%q).length)`, selector)))
	return n
}

// tabTo moves the focus by the keyboard alone.
func (b browser) tabTo(text string) {
	b.t.Helper()
	for presses := 0; b.Await(fmt.Sprintf(`String(document.activeElement.innerText == %q && document.activeElement.matches("a, button"))`, text)) != "true"; presses++ {
		require.Less(b.t, presses, 200, "the keyboard does not reach %q", text)
		b.Press("Tab")
	}
}

const hostile = `<script>window.hacked=1</script><img src=x onerror="window.hacked=1">` + "\u202e"

func TestBrowserSeesSearchesAndLifts(t *testing.T) {
	m := newMachine(t, nftjail, netban)
	m.start()
	peer, web := m.server.Peer(customer.String()), netip.AddrPortFrom(servers[0], serverPort).String()
	url, b := m.web(), m.openBrowser()
	b.visit(strings.Split(url, "#")[0])
	b.sees("main", "Not signed in")
	require.Zero(t, b.count("#services li"))
	b.FitsAndPicture("signed-out")
	b.visit(url)
	b.sees("#problems", "No problems")
	b.sees("#bans", "Nobody is banned.")
	require.NotContains(t, b.Await(`location.href`), "token")
	b.FitsAndPicture("overview-empty")

	m.ban(netip.MustParseAddr("198.18.0.1"), netban)
	m.processes["nftjail"].append(logFile, strings.Repeat(fmt.Sprintf(failedLogin+" %s\n", customer, hostile), 3))
	b.sees("#events li:first-child", "banned\n203.0.113.9 nftjail · rule bans · count 3")
	b.sees("#bans-total", "2")
	peer.Blocked("tcp", customer.String(), web)

	b.Press("/")
	for _, key := range "203.0." {
		b.Press(string(key))
	}
	b.sees("#bans-total", "1 found")
	require.Equal(t, 1, b.count("#bans tbody tr"))
	b.tabTo(customer.String())
	b.Press("Enter")
	b.sees("#verdict", "Blocked by nftjail.")
	b.sees("#answers .evidence", strings.TrimSuffix(hostile, "\u202e")+`\u{202e}`)
	require.Zero(t, b.count("main script, main img"))
	require.Equal(t, "undefined", b.Await(`typeof window.hacked`))
	require.Subset(t, b.Spoken(), []string{"heading 203.0.113.9", "button Unban", "heading nftjail"})
	b.FitsAndPicture("address-hostile")
	b.tabTo("Unban")
	b.Press("Enter")
	b.sees("#verdict", "Unbanned.")
	peer.Reaches("tcp", customer.String(), web)
	b.sees("#history", "by operator, on the page")
	b.FitsAndPicture("address-lifted")
	require.Equal(t, "true", b.Await(`String(performance.getEntriesByType("resource").every(r => r.name.startsWith(location.origin)))`))

	b.visit(strings.Split(url, "#")[0] + "#/address/2001:db8:100::5")
	b.sees("#history", "Nothing is on record.")
	b.FitsAndPicture("address-empty")

	thief := m.openBrowser()
	thief.visit(url)
	thief.sees("main", "This link has been used")

	b.visit(strings.Split(url, "#")[0] + "#/")
	b.sees("#problems", "No problems")
	require.NoError(t, m.page.Process.Signal(os.Interrupt))
	require.NoError(t, m.page.Wait())
	b.sees("#problems", "out of date")
}

// writePast gives a jail the history of a week.
func writePast(p *process) {
	random, text := rand.New(rand.NewPCG(1, 2)), `{"version":1}`+"\n"
	var first uint64
	for at := time.Now().AddDate(0, 0, -7); at.Before(time.Now().Add(-time.Minute)); at = at.Add(time.Duration(random.ExpFloat64() * float64(9*time.Minute))) {
		n := strings.Count(text, "\n")
		rank := func(ranks string) int { return int(ranks[n%len(ranks)] - '0') }
		e := admin.Event{ID: uint64(at.UnixMicro()), Time: at, Service: "nftjail", Kind: admin.EventBanned, Ban: &admin.Ban{
			Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, byte(rank("0010201301020")), byte(random.IntN(250))}), 32),
			Rule:   []string{"sshd", "postfix-sasl", "dovecot", "recidive"}[rank("00100201000103002")], Count: 5,
		}}
		line, err := json.Marshal(e)
		require.NoError(p.t, err)
		text, first = text+string(line)+"\n", cmp.Or(first, e.ID)
	}
	p.write(fmt.Sprintf("state/nftjail.db.history/%020d.jsonl", first), text)
}

func TestBrowserOnABusyMachine(t *testing.T) {
	m := newMachine(t, services...)
	writePast(m.processes["nftjail"])
	m.start()
	for i := range 6 {
		m.ban(netip.AddrFrom4([4]byte{198, 18, byte(i % 4), byte(17 + 31*i)}), services[i%len(services)])
	}
	m.ban(netip.MustParseAddr("2001:db8:100:4711:1234:5678:9abc:def0"), netban)
	m.ban(customer, nftfw, nftjail, botguard)
	m.ban(netip.MustParseAddr("172.64.0.1"), nftjail)
	m.awaitLog("problem: addresses of Cloudflare")

	b := m.openBrowser()
	b.visit(m.web("--geoip", geoIP(t)))
	b.sees("#findings", "nftjail: addresses of Cloudflare are banned")
	b.sees("#rules li:first-child", "nftjail: sshd")
	b.sees("#networks li:first-child", "AS64497 Example Hosting")
	b.sees("#countries li:first-child", "Germany")
	b.sees("#bans", "New Zealand")
	require.Equal(t, 24, b.count(".bars div"))
	b.FitsAndPicture("overview-full")
	b.tabTo("7 days")
	b.Press("Enter")
	b.sees("#chart", "in 6 hours")
	require.Equal(t, 28, b.count(".bars div"))
	b.tabTo(customer.String())
	b.Press("Enter")
	b.sees("#verdict", "Blocked by nftjail, nftfw, botguard.")
	b.FitsAndPicture("address-full")

	var many []netip.Addr
	for i := range 60 * netban.limit {
		many = append(many, netip.AddrFrom4([4]byte{198, 18, 9, byte(i % 60)}))
	}
	netban.offend(m.processes["netban"], many)
	url := m.web("--read-only")
	b.visit(url)
	b.sees("header", "read-only")
	b.sees("#bans-total", "73")
	require.Equal(t, 50, b.count("#bans tbody tr"))
	b.Await(`document.getElementById("next").click() || "clicked"`)
	b.sees("#bans", customer.String())
	require.Equal(t, 23, b.count("#bans tbody tr"))
	b.visit(strings.Split(url, "#")[0] + "#/address/" + customer.String())
	b.sees("#verdict", "Blocked by")
	require.Zero(t, b.count("#address button"))
}
