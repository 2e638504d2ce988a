package ipdb_test

import (
	"context"
	"encoding/json"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
)

func TestEvents(t *testing.T) {
	running(t, ipdb.Threshold{Scope: ipdb.Scope{Rule: "ssh", Protocol: ipdb.TCP, Port: 22}}, nil, func(t *testing.T, w *world) {
		require.NoError(t, w.engine.Ban(t.Context(), prefix("192.0.2.1/32"), ipdb.Forever, "from before"))
		ctx, cancel := context.WithCancel(t.Context())
		events := w.engine.Events(ctx)
		w.abuse("192.0.2.7")
		time.Sleep(time.Minute + time.Second/4)
		w.abuse("192.0.2.7")
		require.NoError(t, w.other().Ban(ctx, prefix("192.0.2.8/32"), ipdb.Forever, "spam"))
		time.Sleep(time.Minute)
		_, err := w.other().Unban(ctx, prefix("192.0.2.8/32"))
		require.NoError(t, err)
		time.Sleep(2 * time.Hour)

		text, err := json.Marshal(received(events))
		require.NoError(t, err)
		const ssh, manual = `"prefix":"192.0.2.7/32","rule":"ssh","protocol":6,"port":22`, `"prefix":"192.0.2.8/32","rule":"nftward:manual","count":0`
		require.JSONEq(t, `[
			{"kind":"began",   "time":"2000-01-01T00:00:00Z",   `+ssh+`,"count":1,"until":"2000-01-01T01:00:00Z"},
			{"kind":"extended","time":"2000-01-01T00:01:00.25Z",`+ssh+`,"count":2,"until":"2000-01-01T01:01:00.25Z"},
			{"kind":"began",   "time":"2000-01-01T00:01:00.5Z", `+manual+`,"note":"spam"},
			{"kind":"lifted",  "time":"2000-01-01T00:02:00.5Z", `+manual+`,"until":"2000-01-01T00:02:00.5Z"},
			{"kind":"expired", "time":"2000-01-01T01:01:00.5Z", `+ssh+`,"count":2,"until":"2000-01-01T01:01:00.25Z"}]`, string(text))
		cancel()
		synctest.Wait()
		_, open := <-events
		require.False(t, open)
	})
}

func TestASlowReaderIsToldWhatItMissed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const total = 70_000
		engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), ipdb.Threshold{}, reserved.None{}, ipdb.Options{})
		require.NoError(t, err)
		events := engine.Events(t.Context())
		offences := make([]ipdb.Offence, total)
		for i := range offences {
			offences[i] = ipdb.Offence{Addr: netip.AddrFrom4([4]byte{198, byte(i >> 16), byte(i >> 8), byte(i)}), Kind: ipdb.Abuse}
		}
		require.NoError(t, engine.Report(t.Context(), offences), "nobody is reading")
		require.True(t, engine.Banned(offences[total-1].Addr))

		next, missed := 0, 0
		for next < total {
			if event := <-events; event.Kind == ipdb.EventMissed {
				next, missed = next+int(event.Missed), missed+int(event.Missed)
			} else if next++; event.Prefix.Addr() != offences[next-1].Addr {
				t.Fatalf("event %d is about %v", next, event.Prefix)
			}
		}
		require.Equal(t, total, next)
		require.GreaterOrEqual(t, missed, total-2*32768)
		require.LessOrEqual(t, missed, total-32768)
		require.NoError(t, engine.Ban(t.Context(), prefix("192.0.2.7/32"), time.Hour, ""))
		require.Equal(t, "began", kinds(received(events)))
	})
}
