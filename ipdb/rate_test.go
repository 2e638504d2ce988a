package ipdb_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nftward/nftward/ipdb"
)

var ratedKey = ipdb.Key{Prefix: netip.MustParsePrefix("192.0.2.1/32")}

func applyRated(t require.TestingT, r ipdb.Record, terms ipdb.Terms, second, weight int) ipdb.Record {
	v := ipdb.Verdict{Key: ratedKey, Time: time.Unix(1_800_000_000+int64(second), 0), Weight: weight, Terms: terms}
	changes, err := ipdb.Batch{Verdicts: []ipdb.Verdict{v}}.Fold(func([]ipdb.Key) ([]ipdb.Record, error) { return []ipdb.Record{r}, nil })
	require.NoError(t, err)
	return changes[0].New
}

func TestARateBansOnlyAboveItsPace(t *testing.T) {
	terms := ipdb.Terms{Limit: 5, Window: 10 * time.Minute, Ban: time.Hour, Rate: ipdb.Rate{Step: 1}}
	for pause, bans := range map[int]bool{170: true, 180: false} {
		var r ipdb.Record
		for i := range 100 {
			r = applyRated(t, r, terms, i*pause, 1)
		}
		require.Equal(t, bans, r.Own.Strikes > 0, pause)
	}
}

func TestOffencesTogetherCountAsOneByOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		terms := ipdb.Terms{Limit: rapid.IntRange(1, 7).Draw(t, "limit"), Window: time.Minute, Ban: 30 * time.Second, Recall: time.Hour}
		terms.Rate.Step = rapid.IntRange(1, terms.Limit).Draw(t, "step")
		var together, singly ipdb.Record
		for second := 0; second < 600; second += rapid.IntRange(1, 70).Draw(t, "pause") {
			n := rapid.IntRange(1, 12).Draw(t, "offences")
			together = applyRated(t, together, terms, second, n)
			for range n {
				singly = applyRated(t, singly, terms, second, 1)
			}
			together.Own.Version, together.Own.Incidents = singly.Own.Version, singly.Own.Incidents
			require.Equal(t, singly, together)
		}
	})
}

func TestOnlyRecordsWithARateAreOfFormat2(t *testing.T) {
	terms := ipdb.Terms{Limit: 1, Window: time.Minute, Ban: time.Hour}
	for format, rate := range map[byte]ipdb.Rate{1: {}, 2: {Step: 3, NewBan: 2 * time.Hour}} {
		terms.Rate = rate
		r := applyRated(t, ipdb.Record{}, terms, 0, 1)
		data, err := r.MarshalBinary()
		require.NoError(t, err)
		require.Equal(t, format, data[0])
		var again ipdb.Record
		require.NoError(t, again.UnmarshalBinary(data))
		require.Equal(t, r, again)
	}
}
