package host_test

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/host"
)

// The real services are asked in internal/faults.

func TestSearch(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.7": "192.0.2.7/32", "192.0.2.7/24": "192.0.2.0/24", "192.0.2.": "192.0.2.0/24", "192.0": "192.0.0.0/16", "192.0.*": "192.0.0.0/16", "192": "192.0.0.0/8",
		"::ffff:192.0.2.7": "192.0.2.7/32", "2001:DB8::7": "2001:db8::7/128", "2001:db8:": "2001:db8::/32", "2001:db8:5": "2001:db8:5::/48", "2001:db8::": "2001:db8::/32", "2001:": "2001::/16",
	} {
		require.Equal(t, host.Query{Query: admin.Query{Within: netip.MustParsePrefix(want)}}, host.Search(" "+text+" "), text)
	}
	for _, text := range []string{"", "sshd", "404", "batch:scanner", "1.2.3.4.5", "."} {
		require.Equal(t, host.Query{Query: admin.Query{Rule: text}}, host.Search(text))
	}
	require.Equal(t, host.Query{Service: "nftjail"}, host.Search("NFTjail"))
}

func serve(t *testing.T, name string) (*ipdb.Engine, string) {
	engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), nil, reserved.None{}, ipdb.Options{})
	require.NoError(t, err)
	socket := filepath.Join(filepath.Dir(t.TempDir()), name)
	server, ended := admin.NewServer(t.Context(), admin.ForEngine(engine, admin.EngineOptions{}), admin.Options{Name: name, Socket: socket}), make(chan error)
	go func() { ended <- server.Run(t.Context()) }()
	t.Cleanup(func() { require.NoError(t, <-ended) })
	return engine, socket
}

func TestPagesOfSockets(t *testing.T) {
	a, socketA := serve(t, "a")
	b, socketB := serve(t, "b")
	var want []string
	for i := range 40 {
		p := netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(i)}), 32)
		for j, engine := range []*ipdb.Engine{a, b} {
			if j == 0 && i < 25 || j == 1 && i%3 == 0 {
				require.NoError(t, engine.Ban(t.Context(), p, time.Hour, ""))
				want = append(want, fmt.Sprint(p, "ab"[j:j+1]))
			}
		}
	}
	h := host.New(host.Options{Sockets: []string{socketB, socketA, socketA, socketA + "-gone"}})
	for limit := 1; limit < 45; limit += 3 {
		var got []string
		q := host.Query{Query: admin.Query{Limit: limit}}
		for more := true; more; more = q.After.IsValid() {
			page := h.Bans(t.Context(), q)
			require.Equal(t, len(want), page.Total)
			require.Len(t, page.Failures, 1)
			for _, ban := range page.Bans {
				got = append(got, fmt.Sprint(ban.Prefix, ban.Service))
			}
			q.After = page.Next
		}
		require.Equal(t, want, got)
	}
	require.Equal(t, 14, h.Bans(t.Context(), host.Query{Service: "b"}).Total)
	mistyped := h.Bans(t.Context(), host.Query{Service: "c"})
	require.Contains(t, mistyped.Failures[1].Cause, "no running service has that name")

	result := h.Unban(t.Context(), netip.MustParsePrefix("192.0.2.0/24"))
	require.Equal(t, []int{25, 14}, []int{len(result.Cleared["a"]), len(result.Cleared["b"])})
	require.False(t, result.Blocked || result.IsFree(), "a service that does not answer may block it")
}
