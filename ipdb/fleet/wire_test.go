package fleet

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
)

func frame(change func(*ipdb.Share)) string {
	share := ipdb.Share{
		Key:   ipdb.Key{Prefix: netip.MustParsePrefix("192.0.2.7/32")},
		Tally: ipdb.Tally{Node: "web-1", Version: 7, BanAt: time.Unix(1e9, 0), BanFor: time.Hour, Labels: []string{"sshd"}},
	}
	change(&share)
	return string(encode(share))
}

func TestDecodeRefuses(t *testing.T) {
	good := frame(func(*ipdb.Share) {})
	for name, tc := range map[string]struct {
		data string
		want string // + for a share, - for an error
	}{
		"two good":         {good + good, "++"},
		"cut short":        {good + good[:len(good)-1], "+-"},
		"huge length":      {good[:versionLen] + "\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01" + good, "-"},
		"false version":    {"9" + good[1:] + good, "-+"},
		"newer record":     {good[:versionLen+1] + "\x03" + good[versionLen+2:] + good, "-+"},
		"no version":       {frame(func(s *ipdb.Share) { s.Tally.Version = 0 }) + good, "-+"},
		"no node":          {frame(func(s *ipdb.Share) { s.Tally.Node = "" }) + good, "-+"},
		"escape in node":   {frame(func(s *ipdb.Share) { s.Tally.Node = "a\x1b[2J" }) + good, "-+"},
		"host bits":        {frame(func(s *ipdb.Share) { s.Key.Prefix = netip.MustParsePrefix("192.0.2.7/24") }), "-"},
		"mapped":           {frame(func(s *ipdb.Share) { s.Key.Prefix = netip.MustParsePrefix("::ffff:127.0.0.1/128") }), "-"},
		"negative count":   {frame(func(s *ipdb.Share) { s.Tally.Count = -1 }), "-"},
		"year 10000":       {frame(func(s *ipdb.Share) { s.Tally.Lifted = time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC) }), "-"},
		"long record":      {frame(func(s *ipdb.Share) { s.Tally.Labels[0] = strings.Repeat("x", maxRecord) }) + good, "-"},
		"long entry":       {good + strings.Repeat("x", maxEntry), "-"},
		"too many tallies": {strings.Repeat(good, 200), strings.Repeat("+", entryTallies) + "-"},
	} {
		var got strings.Builder
		for _, err := range decode(tc.data) {
			got.WriteString(map[bool]string{true: "+", false: "-"}[err == nil])
		}
		require.Equal(t, tc.want, got.String(), name)
	}
}

// Whatever decodes, a store takes, and it can be relayed unchanged.
func FuzzDecode(f *testing.F) {
	f.Add(frame(func(*ipdb.Share) {}) + frame(func(s *ipdb.Share) {
		s.Key = ipdb.Key{Prefix: netip.MustParsePrefix("2001:db8::/64"), Scope: ipdb.Scope{Rule: "mail", Protocol: ipdb.TCP, Port: 25}}
		s.Tally.Count, s.Tally.Ports, s.Tally.Lifted = 3, []uint16{22, 25}, time.Unix(2e9, 0)
	}))
	f.Fuzz(func(t *testing.T, data string) {
		store := ipdb.NewMemory(ipdb.MemoryOptions{})
		for share, err := range decode(data) {
			if err != nil {
				continue
			}
			_, err := store.Apply(t.Context(), ipdb.Batch{Shares: []ipdb.Share{share}})
			require.NoError(t, err)
			for again, err := range decode(string(encode(share))) {
				require.NoError(t, err)
				require.Equal(t, share, again)
			}
		}
	})
}
