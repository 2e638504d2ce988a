package ipdb_test

import (
	"encoding/hex"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
)

// format1 is fullRecord in the first format. Every release must read it.
const format1 = "012220010db800000000000000000000000040067373680c2c80808080804000040680a4a1c8d285dd0680ad9bc9d285dd0610121416180c0d04026102620400feff07020400ff80f5ebd0d285dd06feffffffffffffffff011c8087e0d2d285dd068090dad3d285dd0602026e00000000000000000000000000000000000000"

func fullRecord() ipdb.Record {
	at := func(seconds int) time.Time { return epoch.Add(time.Duration(seconds) * time.Second) }
	return ipdb.Record{
		Key: ipdb.Key{Prefix: netip.MustParsePrefix("2001:db8::/64"), Scope: ipdb.Scope{Rule: "ssh", Protocol: ipdb.TCP, Port: 22}},
		Seq: 1 << 40,
		Own: ipdb.Tally{
			Version: 2, Count: 3, First: at(4), Last: at(5), Incidents: 6, Incident: -7,
			Terms:  ipdb.Terms{Limit: 8, Window: 9, Ban: 10, MaxBan: 11, Recall: 12},
			Labels: []string{"a", "b"}, Ports: []uint16{0, 65535}, Samples: []string{"\x00\xff"},
			BanAt: at(13), BanFor: ipdb.Forever, Strikes: 14, Lifted: at(15), Reset: at(16),
		},
		Peers: []ipdb.Tally{{Node: "n"}},
	}
}

func TestFormat1(t *testing.T) {
	encoded, err := fullRecord().MarshalBinary()
	require.NoError(t, err)
	require.Equal(t, format1, hex.EncodeToString(encoded))

	var r ipdb.Record
	for n := range encoded {
		require.ErrorIs(t, r.UnmarshalBinary(encoded[:n]), ipdb.ErrInvalid)
	}
	require.NoError(t, r.UnmarshalBinary(encoded))
	require.Equal(t, fullRecord(), r)
	require.Equal(t, `2001:db8::/64 tcp:22 "ssh"`, r.Key.String())

	encoded[0] = 3
	require.ErrorIs(t, r.UnmarshalBinary(encoded), ipdb.ErrNewerFormat)
}

// format2 is fullRecord with a rate.
const format2 = "022220010db800000000000000000000000040067373680c2c80808080804000040680a4a1c8d285dd0680ad9bc9d285dd0610121416180c0d04026102620400feff07020400ff80f5ebd0d285dd06feffffffffffffffff011c8087e0d2d285dd068090dad3d285dd06222402026e000000000000000000000000000000000000000000"

func TestFormat2(t *testing.T) {
	want := fullRecord()
	want.Own.Terms.Rate = ipdb.Rate{Step: 17, NewBan: 18}
	encoded, err := want.MarshalBinary()
	require.NoError(t, err)
	require.Equal(t, format2, hex.EncodeToString(encoded))
	var r ipdb.Record
	require.NoError(t, r.UnmarshalBinary(encoded))
	require.Equal(t, want, r)
}

func FuzzUnmarshal(f *testing.F) {
	seed, err := fullRecord().MarshalBinary()
	require.NoError(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		var r, again ipdb.Record
		if r.UnmarshalBinary(data) != nil {
			return
		}
		// Whatever was accepted must still be readable after a change.
		fold(t, &r, ipdb.Batch{Verdicts: []ipdb.Verdict{{
			Key: r.Key, Time: epoch, Action: ipdb.Action(len(data) % 6), Weight: 1, Terms: r.Own.Terms,
		}}})
		encoded, err := r.MarshalBinary()
		require.NoError(t, err)
		require.NoError(t, again.UnmarshalBinary(encoded))
		require.Equal(t, r, again)
	})
}
