package blocklist_test

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/blocklist"
)

func read(tb testing.TB, text string) *blocklist.Config {
	tb.Helper()
	config, err := blocklist.ReadConfig("conf", strings.NewReader(text), blocklist.ConfigOptions{})
	require.NoError(tb, err)
	return config
}

func policyOf(tb testing.TB, config *blocklist.Config) *blocklist.Policy {
	tb.Helper()
	p, err := blocklist.NewPolicy(config, blocklist.PolicyOptions{})
	require.NoError(tb, err)
	return p
}

// offence reads "tcp LOCAL:PORT PEER [UID]".
func offence(text string) ipdb.Offence {
	words := strings.Fields(text + " 0")
	s := ipdb.Socket{Addr: netip.MustParseAddrPort(words[1]), Protocol: ipdb.TCP, Type: syscall.SOCK_STREAM, HasOwner: true}
	if words[0] == "udp" {
		s.Protocol, s.Type = ipdb.UDP, syscall.SOCK_DGRAM
	}
	_, _ = fmt.Sscan(words[3], &s.Owner)
	return ipdb.Offence{Addr: netip.MustParseAddr(words[2]), Socket: s}
}

// outcome gives "PREFIX NAME NFAIL DISABLE", or "" if no line matches.
func outcome(p *blocklist.Policy, text string) string {
	m, ok := p.Explain(offence(text))
	if !ok {
		return ""
	}
	return strings.Replace(fmt.Sprint(m.Key.Prefix, " ", m.Key.Rule, " ", m.Limit, " ", m.Disable), ipdb.Forever.String(), "ever", 1)
}

const (
	ssh4 = "tcp 192.0.2.1:22 203.0.113.7"
	ssh6 = "tcp [2001:db8::1]:22 2001:db8:7::7"
	dns4 = "udp 192.0.2.1:53 203.0.113.7"
	dns6 = "udp [2001:db8::1]:53 2001:db8:7::7"
)

func TestMatchFields(t *testing.T) {
	all := []string{ssh4, ssh6, dns4, dns6}
	for fields, want := range map[string][]string{
		"* * * *":                  all,
		"*:* * * root":             all,
		"* * * 0":                  all,
		"* * * 4294967294":         nil,
		"ssh * * *":                {ssh4, ssh6},
		"SSH STREAM TCP *":         {ssh4},
		"53 * * *":                 {dns4, dns6},
		":domain * * *":            {dns4, dns6},
		"*:22 * * *":               {ssh4, ssh6},
		"[*]:22 * * *":             {ssh4, ssh6},
		"192.0.2.1 * * *":          {ssh4, dns4},
		"192.0.2.2 * * *":          nil,
		"192.0.2.9/24:ssh * * *":   {ssh4},
		"0.0.0.0/0 * * *":          {ssh4, dns4},
		"[::ffff:192.0.2.1] * * *": {ssh4, dns4},
		"[2001:db8::]/32 * * *":    {ssh6, dns6},
		"[2001:DB8::1]:53 * * *":   {dns6},
		"* stream * *":             {ssh4, ssh6},
		"* dgram * *":              {dns4, dns6},
		"* 6 * *":                  {ssh4, ssh6},
		"* 17 * *":                 {dns4, dns6},
		"* * tcp *":                {ssh4},
		"* * tcp6 *":               {ssh6},
		"* * udp *":                {dns4},
		"* * udp6 *":               {dns6},
		"* * 17 *":                 {dns4, dns6},
		"* * 2 *":                  {ssh4, dns4},
		"* * 28 *":                 {ssh6, dns6},
		"* dgram tcp *":            nil,
		fmt.Sprint("* ", syscall.SOCK_DGRAM, " * *"): {dns4, dns6},
	} {
		p := policyOf(t, read(t, fields+" * 3 1h"))
		matched := slices.DeleteFunc(slices.Clone(all), func(o string) bool { return outcome(p, o) == "" })
		assert.ElementsMatch(t, want, matched, fields)
	}
}

func TestRemoteLinesAlterTheRule(t *testing.T) {
	for remote, want := range map[string]string{
		"":                                "203.0.113.0/28 blocklistd-ssh 3 6h0m0s",
		"= = = = = = =":                   "203.0.113.0/28 blocklistd-ssh 3 6h0m0s",
		"203.0.113.7:= * * * * * *":       "203.0.113.7/32 blocklistd 0 ever",
		"203.0.113.7:http * * * * * *":    "203.0.113.0/28 blocklistd-ssh 3 6h0m0s",
		"203.0.0.0/16:ssh * * * /24 = =":  "203.0.113.0/24 blocklistd-ssh 3 6h0m0s",
		"203.0.0.0/16 * * * =/24 1 90":    "203.0.113.0/24 blocklistd-ssh 1 1m30s",
		"ssh * * * other/= 0 1d12H30m5s":  "203.0.113.0/28 other 1 36h30m5s",
		"ssh * * * -x = *":                "203.0.113.7/32 blocklistd-x 3 ever",
		"203.0.113.0/24 * * * */64 = 10m": "203.0.113.7/32 blocklistd 3 10m0s",
	} {
		assert.Equal(t, want, outcome(policyOf(t, read(t, "ssh * * * -ssh/28 3 6h\n[remote]\n"+remote)), ssh4), remote)
	}
	assert.Empty(t, outcome(policyOf(t, read(t, "[remote]\n* * * * * 1 1h")), ssh4), "a remote line alone does nothing")
}

func TestMostSpecificFirst(t *testing.T) {
	ranked := []string{
		"192.0.2.1 * * * n", "192.0.2.0/25 * * * n", "192.0.2.0/24:22 * * * n", "192.0.2.0/24 stream tcp 0 n", "0.0.0.0/0 * * * n",
		"22 * * * n", "* stream * * n", "* * tcp * n", "* * 6 * n/24", "* * * * n/24", "* * * 0 n", "* * * * n",
	}
	for i, winner := range ranked {
		for _, loser := range ranked[i+1:] {
			for _, text := range []string{winner + " 1 1\n" + loser + " 2 1", loser + " 2 1\n" + winner + " 1 1"} {
				m, _ := policyOf(t, read(t, text)).Explain(offence(ssh4))
				assert.Equal(t, 1, m.Limit, text)
			}
		}
	}
}

func TestDualStackClientIsIPv4(t *testing.T) {
	p := policyOf(t, read(t, "192.0.2.1:22 * tcp * four 1 1\n0.0.0.0:53 * udp * wild 1 1\n* * tcp6 * six 1 1"))
	assert.Equal(t, "203.0.113.7/32 four 1 1s", outcome(p, "tcp [::ffff:192.0.2.1]:22 ::ffff:203.0.113.7"))
	assert.Equal(t, "203.0.113.7/32 wild 1 1s", outcome(p, "udp [::]:53 ::ffff:203.0.113.7"))
}

func TestWideBansSpareNeverLines(t *testing.T) {
	p := policyOf(t, read(t, "* * * * /24 3 1h\n[remote]\n203.0.113.100:22 stream * * * * *\n198.51.0.0/16 * * * * * *\n192.0.2.0/24 * * * * = *"))
	assert.Equal(t, "203.0.113.0/26 blocklistd 3 1h0m0s", outcome(p, ssh4))
	assert.Equal(t, "203.0.113.0/24 blocklistd 3 1h0m0s", outcome(p, dns4))

	spares := func(prefix string, protocol ipdb.Protocol, port uint16) bool {
		return p.Spares(ipdb.Key{Prefix: netip.MustParsePrefix(prefix), Scope: ipdb.Scope{Protocol: protocol, Port: port}})
	}
	assert.True(t, spares("203.0.113.100/32", ipdb.TCP, 22))
	assert.True(t, spares("203.0.0.0/8", 0, 0))
	assert.True(t, spares("198.51.100.7/32", ipdb.UDP, 53))
	assert.False(t, spares("203.0.113.100/32", ipdb.UDP, 22))
	assert.False(t, spares("203.0.113.100/32", ipdb.TCP, 80))
	assert.False(t, spares("203.0.113.101/32", 0, 0))
	assert.False(t, spares("192.0.2.7/32", 0, 0))
}

func TestKindsOfOffence(t *testing.T) {
	const fail, ok, abuse = ipdb.Failure, ipdb.Success, ipdb.Abuse
	for _, c := range []struct {
		terms  string
		kinds  []ipdb.Kind // a minute apart
		count  int
		banned bool
	}{
		{"3 1h", []ipdb.Kind{fail, fail}, 2, false},
		{"3 1h", []ipdb.Kind{fail, fail, fail}, 3, true},
		{"3 61", []ipdb.Kind{fail, fail, fail}, 3, true},
		{"3 59", []ipdb.Kind{fail, fail, fail}, 1, false},
		{"3 1h", []ipdb.Kind{fail, fail, ok, fail}, 1, false},
		{"3 1h", []ipdb.Kind{abuse}, 3, true},
		{"3 1h", []ipdb.Kind{abuse, ok}, 0, false},
		{"3 *", []ipdb.Kind{abuse, ok}, 0, true},
		{"* 1h", []ipdb.Kind{fail, fail, fail, abuse}, 4, false},
	} {
		p, store, o := policyOf(t, read(t, "ssh * * * * "+c.terms)), ipdb.NewMemory(ipdb.MemoryOptions{}), offence(ssh4)
		o.Time = time.Now()
		for _, o.Kind = range c.kinds {
			o.Time = o.Time.Add(time.Minute)
			v, _ := p.Judge(o)
			_, err := store.Apply(t.Context(), ipdb.Batch{Verdicts: []ipdb.Verdict{v}})
			require.NoError(t, err)
		}
		r, err := store.Get(t.Context(), ipdb.Key{Prefix: netip.MustParsePrefix("203.0.113.7/32"), Scope: ipdb.Scope{Rule: "blocklistd", Protocol: ipdb.TCP, Port: 22}})
		require.NoError(t, err)
		assert.Equal(t, c.count, r.Count(o.Time), c)
		assert.Equal(t, c.banned, r.Banned(o.Time), c)
	}
}

func TestNewOffence(t *testing.T) {
	peer := &net.UDPAddr{IP: net.ParseIP("203.0.113.7")}
	o, err := blocklist.NewOffence(ipdb.Abuse, &net.UDPAddr{IP: net.ParseIP("192.0.2.1"), Port: 53}, peer)
	require.NoError(t, err)
	m, ok := policyOf(t, read(t, "192.0.2.1:53 dgram udp * * 3 1h")).Explain(o)
	require.True(t, ok)
	assert.Equal(t, `203.0.113.7/32 udp:53 "blocklistd"`, m.Key.String())

	for _, local := range []net.Addr{nil, &net.UnixAddr{}, &net.UDPAddr{}, (*net.TCPAddr)(nil)} {
		_, err := blocklist.NewOffence(ipdb.Failure, local, peer)
		assert.ErrorIs(t, err, ipdb.ErrInvalid)
	}
}

// The index must choose what a scan of every line does.
func TestIndexAgainstScan(t *testing.T) {
	type line struct {
		prefix    netip.Prefix
		port, uid int
	}
	random := rand.New(rand.NewPCG(1, 2))
	address := func() netip.Addr {
		n := func() byte { return byte(random.IntN(4) * 85) }
		if random.IntN(2) == 0 {
			return netip.AddrFrom4([4]byte{n(), n(), n(), n()})
		}
		return netip.AddrFrom16([16]byte{0: 1 + n()/2, 7: n(), 8: n(), 15: n()})
	}
	for range 200 {
		var lines []line
		text := "* * * * * 1000 1\n[remote]\n"
		for i := range random.IntN(60) {
			addr := address()
			l := line{netip.PrefixFrom(addr, random.IntN(addr.BitLen()+1)).Masked(), random.IntN(3), random.IntN(3)}
			lines = append(lines, l)
			text += fmt.Sprintf("[%v]/%d:%s * * %s = %d =\n", l.prefix.Addr(), l.prefix.Bits(), "*12"[l.port:][:1], "*12"[l.uid:][:1], i+1)
		}
		p := policyOf(t, read(t, text))
		for range 100 {
			addr, port, uid := address(), 1+random.IntN(3), 1+random.IntN(3)
			want, best := 1000, -1
			for i, l := range lines {
				rank := 4*l.prefix.Bits() + 2*min(l.port, 1) + min(l.uid, 1)
				if l.prefix.Contains(addr) && (l.port == 0 || l.port == port) && (l.uid == 0 || l.uid == uid) && rank > best {
					want, best = i+1, rank
				}
			}
			m, _ := p.Explain(offence(fmt.Sprintf("tcp [::]:%d %v %d", port, addr, uid)))
			require.Equal(t, want, m.Limit, "%v port %d uid %d in\n%s", addr, port, uid, text)
		}
	}
}

// BenchmarkJudge has half of the offenders inside a rule's prefix, at every size.
func BenchmarkJudge(b *testing.B) {
	for _, rules := range []int{10, 100, 1000, 10_000} {
		b.Run(fmt.Sprint(rules), func(b *testing.B) {
			random := rand.New(rand.NewPCG(1, 2))
			address := func() netip.Addr {
				n := random.Uint32()
				return netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)})
			}
			var text strings.Builder
			text.WriteString("ssh * * * * 3 6h\n[remote]\n")
			listed := make([]netip.Addr, rules)
			for i := range listed {
				listed[i] = address()
				fmt.Fprintf(&text, "%v/%d:ssh * * * = 5 =\n", listed[i], 20+random.IntN(13))
			}
			p, o := policyOf(b, read(b, text.String())), offence(ssh4)
			peers := make([]netip.Addr, 1<<16)
			for i := range peers {
				if peers[i] = address(); random.IntN(2) == 0 {
					peers[i] = listed[random.IntN(rules)]
				}
			}
			for i := 0; b.Loop(); i++ {
				o.Addr = peers[i%len(peers)]
				p.Judge(o)
			}
		})
	}
}

func TestTranslatedAddressesCountSingly(t *testing.T) {
	p := policyOf(t, read(t, "ssh * * * /64 3 1h"))
	for peer, want := range map[string]string{
		"64:ff9b::cb00:7107": "64:ff9b::cb00:7107/128",
		"2001:0:c000:201::7": "2001:0:c000:201::7/128",
		"2001:db8:7::7":      "2001:db8:7::/64",
	} {
		assert.Equal(t, want+" blocklistd 3 1h0m0s", outcome(p, "tcp [2001:db8::1]:22 "+peer))
	}
}
