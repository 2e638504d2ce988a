package envelope

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheQuickWayAgreesWithTheGeneralOne(t *testing.T) {
	r, quick := rand.New(rand.NewPCG(1, 1)), 0
	pick := func(texts ...string) string { return texts[r.IntN(len(texts))] }
	const rounds, likely = 100_000, "09 :/.<([]-+T\t\xef\xffa"
	for range rounds {
		line := []byte(pick("Jan  5 10:00:00 ", "Dec 25 23:59:59 ", "2026-01-05T10:00:00.123456+01:00 ") +
			pick("host ", "host ", "auth.info ", "container/stderr ", "") + pick("sshd", "sshd", "a/b", "0123456789ab", "docker/0123456789ab") +
			pick("[7]: ", "[123456789]: ", ": ") + pick("Failed password", "message repeated 2 times: [ x]", "\ufeffx", "        x", "x"))
		for range r.IntN(3) {
			switch i, c := r.IntN(len(line)), likely[r.IntN(len(likely))]; r.IntN(3) {
			case 0:
				line[i] = c
			case 1:
				line = slices.Insert(line, i, c)
			default:
				line = slices.Delete(line, i, i+1)
			}
		}
		var got, want Message
		if got.openUsual(line) {
			quick++
			require.True(t, want.open(line, Plain, true), "%q", line)
			require.Equal(t, want, got, "%q", line)
		} else {
			require.Equal(t, want, got)
		}
	}
	require.Greater(t, quick, rounds/100)
}
