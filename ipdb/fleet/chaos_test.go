package fleet_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
)

var seeds = flag.Int("seeds", 6, "how many orders of mishaps TestMishapsConverge tries")

// TestMishapsConverge mixes offences and lifts with every mishap, and compares
// each node, and a new one, with a store that was simply given every tally.
func TestMishapsConverge(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { playMishaps(t, rand.New(rand.NewPCG(uint64(seed), 0))) })
	}
}

func playMishaps(t *testing.T, random *rand.Rand) {
	const keys, counted = 24, 8 // the first few keys are only ever counted
	server, up := startServer(t), true
	members := make([]*member, 4)
	for i := range members {
		members[i] = behind(t, server)
	}
	members[0].store = openSQLite(t, filepath.Join(t.TempDir(), "bans.db"))
	for _, m := range members {
		m.start()
	}
	command := func(words ...any) func(*member) {
		return func(*member) {
			if up {
				server.Do(words...)
			}
		}
	}
	mishaps := []func(*member){
		func(m *member) { m.link.Cut() },
		func(m *member) { m.link.Heal() },
		func(m *member) { m.link.Heal(); m.start() },
		func(m *member) { m.link.LoseReply("publish") },
		(*member).kill,
		func(m *member) { m.start() },
		func(*member) { server.Restart(); up = true },
		func(*member) { server.LoseData(); up = true },
		func(*member) { server.Kill(); server.Start(); up = true }, // back to the last save
		func(*member) { server.Stop(); up = false },
		command("SAVE"),
		command("XTRIM", streamKey, "MAXLEN", 1),
		command("XTRIM", streamKey, "MAXLEN", 0),
	}
	offences := make(map[ipdb.Key]int)
	for _, i := range random.Perm(3 * len(mishaps)) {
		mishaps[i%len(mishaps)](members[random.IntN(len(members))])
		for range 6 {
			// A killed member's engine stands for another process on its store.
			m, n := members[random.IntN(len(members))], random.IntN(keys)
			action := ipdb.Action(max(random.IntN(10)-4, 0))
			if n < counted {
				action = ipdb.ActionCount
				offences[host(n)]++
			}
			m.do(action, host(n))
			time.Sleep(time.Duration(random.Int64N(int64(interval / 4))))
		}
	}

	server.Start()
	for _, m := range members {
		m.link.Heal()
		m.join()
	}
	members = append(members, behind(t, server).join())
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		model, now := gather(t, members, keys), time.Now()
		bans := make(map[ipdb.Key]time.Time)
		for _, key := range hosts(keys) {
			r, _ := model.Get(t.Context(), key)
			if ban, banned := r.Ban(now); banned {
				bans[key] = ban.Until
			}
			for _, m := range members {
				require.Equal(c, r.Count(now), m.count(key), key)
			}
		}
		for key, n := range offences {
			_, banned := bans[key]
			require.Equal(c, n, members[0].count(key), "each offence counts once: %v", key)
			require.Equal(c, n >= terms.Limit, banned, key)
		}
		require.NotEmpty(c, bans)
		for _, m := range members {
			require.Equal(c, bans, m.banList.read())
		}
	}, patience, interval)
}

func gather(t *testing.T, members []*member, keys int) ipdb.Store {
	var batch ipdb.Batch
	for i, m := range members {
		for _, key := range hosts(keys) {
			own := m.record(key).Own
			own.Node = fmt.Sprint(i)
			batch.Shares = append(batch.Shares, ipdb.Share{Key: key, Tally: own})
		}
	}
	model := ipdb.NewMemory(ipdb.MemoryOptions{})
	_, err := model.Apply(t.Context(), batch)
	assert.NoError(t, err)
	return model
}
