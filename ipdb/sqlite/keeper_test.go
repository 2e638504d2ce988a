//go:build unix

package sqlite_test

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/sqlite"
)

var (
	bannedKey  = ipdb.Key{Prefix: netip.MustParsePrefix("192.0.2.1/32"), Scope: ipdb.Scope{Rule: "ssh"}}
	countedKey = ipdb.Key{Prefix: netip.MustParsePrefix("192.0.2.2/32")}
	kernelKey  = ipdb.Key{Prefix: netip.MustParsePrefix("192.0.2.3/32")}
)

type kept struct {
	*sqlite.Keeper
	t          *testing.T
	path       string
	recoveries []sqlite.Recovery
}

// newKept returns a keeper whose database has a ban, a count of 2 and a checkpoint.
func newKept(t *testing.T, opts sqlite.KeeperOptions) *kept {
	k := &kept{t: t, path: filepath.Join(t.TempDir(), "state", "bans.db")}
	require.NoError(t, os.Mkdir(filepath.Dir(k.path), 0o750))
	require.NoError(t, open(t, k.path, opts.Store).Close())
	require.NoError(t, os.Chmod(k.path, 0o640))
	opts.OnRecover = func(r sqlite.Recovery) { k.recoveries = append(k.recoveries, r) }
	k.Keeper = sqlite.NewKeeper(k.path, opts)
	t.Cleanup(func() { require.NoError(t, k.Close()) })
	terms := ipdb.Terms{Ban: time.Hour, Window: time.Hour}
	k.use(func(ctx context.Context, s *sqlite.Store) error {
		_, err := s.Apply(ctx, ipdb.Batch{
			Verdicts: []ipdb.Verdict{
				{Key: bannedKey, Action: ipdb.ActionBan, Time: time.Now(), Terms: terms},
				{Key: countedKey, Weight: 2, Time: time.Now(), Terms: terms},
			},
			Checkpoints: []ipdb.Checkpoint{{Name: "log", Value: []byte("7")}},
		})
		return err
	})
	return k
}

func (k *kept) use(use func(context.Context, *sqlite.Store) error) {
	k.t.Helper()
	require.NoError(k.t, k.Use(k.t.Context(), use))
}

// during runs a service that meets with harm, and ends once it has been started again.
func (k *kept) during(harm func(*sqlite.Store)) {
	k.t.Helper()
	starts := 0
	k.use(func(ctx context.Context, s *sqlite.Store) error {
		if starts++; starts > 1 {
			return nil
		}
		harm(s)
		select {
		case <-ctx.Done():
		case <-time.After(time.Minute):
			k.t.Error("the harm was not noticed")
		}
		return context.Cause(ctx)
	})
	require.Equal(k.t, 2, starts)
}

type contents struct {
	bans       []ipdb.Key
	count      int
	checkpoint string
}

var whole = contents{[]ipdb.Key{bannedKey}, 2, "7"}

// onDisk returns what the next process would find.
func (k *kept) onDisk() (c contents) {
	require.NoError(k.t, k.Close())
	store := open(k.t, k.path, sqlite.Options{ReadOnly: true})
	for r, err := range ipdb.Records(k.t.Context(), store, 0) {
		require.NoError(k.t, err)
		if c.count += r.Count(time.Now()); r.Banned(time.Now()) {
			c.bans = append(c.bans, r.Key)
		}
	}
	value, err := store.Checkpoint(k.t.Context(), "log")
	require.NoError(k.t, err)
	c.checkpoint = string(value)
	return c
}

func requireMode(t *testing.T, path string, want os.FileMode) {
	info, err := os.Stat(path)
	require.NoError(t, err)
	require.Equal(t, want, info.Mode().Perm())
}

func inKernel(context.Context) ([]ipdb.Ban, error) {
	until := time.Now().Add(time.Hour)
	return []ipdb.Ban{{Key: ipdb.Key{Prefix: bannedKey.Prefix}, Until: until}, {Key: kernelKey, Until: until}}, nil
}

func TestKeeperWritesADeletedDatabaseBack(t *testing.T) {
	for name, harm := range map[string]func(path string) error{
		"file":      os.Remove,
		"log":       func(path string) error { return os.Remove(path + "-wal") },
		"directory": func(path string) error { return os.RemoveAll(filepath.Dir(path)) },
		"moved":     func(path string) error { return os.Rename(filepath.Dir(path), filepath.Dir(path)+".old") },
	} {
		for _, rollback := range []bool{false, true} {
			if rollback && name == "log" {
				continue
			}
			t.Run(name, func(t *testing.T) {
				k := newKept(t, sqlite.KeeperOptions{Store: sqlite.Options{RollbackJournal: rollback}})
				k.during(func(*sqlite.Store) { require.NoError(t, harm(k.path)) })
				require.Equal(t, whole, k.onDisk())
				require.Len(t, k.recoveries, 1)
				requireMode(t, k.path, 0o640)
				requireMode(t, filepath.Dir(k.path), 0o750)
			})
		}
	}
}

func TestKeeperWritesBackAsTheProgramEnds(t *testing.T) {
	k := newKept(t, sqlite.KeeperOptions{})
	ctx, cancel := context.WithCancel(t.Context())
	require.NoError(t, k.Use(ctx, func(context.Context, *sqlite.Store) error {
		cancel()
		return os.RemoveAll(filepath.Dir(k.path))
	}))
	require.Equal(t, whole, k.onDisk())
}

func TestKeeperCarriesOnWhileItCannotWriteBack(t *testing.T) {
	k := newKept(t, sqlite.KeeperOptions{})
	dir := filepath.Dir(k.path)
	require.NoError(t, os.RemoveAll(dir))
	require.NoError(t, os.WriteFile(dir, nil, 0o600))
	k.during(func(s *sqlite.Store) {
		require.ErrorContains(t, k.Err(), "cannot be written back")
		_, err := s.Apply(t.Context(), ipdb.Batch{Checkpoints: []ipdb.Checkpoint{{Name: "log", Value: []byte("8")}}})
		require.NoError(t, err)
		tx, err := s.DB().Begin()
		require.NoError(t, err)
		_, err = s.Get(t.Context(), bannedKey)
		require.NoError(t, errors.Join(err, tx.Rollback()), "a second connection works too")
		require.NoError(t, os.Remove(dir))
	})
	require.NoError(t, k.Err())
	require.Equal(t, contents{whole.bans, 2, "8"}, k.onDisk())
}

func TestKeeperTriesOnceMoreAtClose(t *testing.T) {
	k := newKept(t, sqlite.KeeperOptions{})
	dir := filepath.Dir(k.path)
	require.NoError(t, os.RemoveAll(dir))
	require.NoError(t, os.WriteFile(dir, nil, 0o600))
	k.use(func(context.Context, *sqlite.Store) error { return os.Remove(dir) })
	require.Equal(t, whole, k.onDisk())
}

func TestKeeperAdoptsAReplacement(t *testing.T) {
	k := newKept(t, sqlite.KeeperOptions{InForce: inKernel})
	backup := open(t, k.path+".backup", sqlite.Options{})
	_, err := backup.Apply(t.Context(), ipdb.Batch{Checkpoints: []ipdb.Checkpoint{{Name: "log", Value: []byte("3")}}})
	require.NoError(t, err)
	require.NoError(t, backup.Close())
	k.during(func(*sqlite.Store) { require.NoError(t, os.Rename(k.path+".backup", k.path)) })
	require.Equal(t, contents{[]ipdb.Key{bannedKey, kernelKey}, 0, "3"}, k.onDisk())
}

func TestKeeperRenewsWhenAnyCallFindsDamage(t *testing.T) {
	k := newKept(t, sqlite.KeeperOptions{InForce: inKernel})
	k.during(func(s *sqlite.Store) {
		_, err := s.DB().Exec(`UPDATE nftward_records SET record = x'01'`)
		require.NoError(t, err)
		_, err = s.Get(t.Context(), countedKey) // which the service only logs
		require.ErrorIs(t, err, ipdb.ErrDamaged)
	})
	require.Equal(t, contents{bans: []ipdb.Key{{Prefix: bannedKey.Prefix}, kernelKey}}, k.onDisk())
	require.Equal(t, k.path+".damaged-1", k.recoveries[0].Kept)
	requireMode(t, k.path, 0o640)
}

func TestKeeperSalvagesUnlessToldNotTo(t *testing.T) {
	for noSalvage, want := range map[bool][]ipdb.Key{false: whole.bans, true: nil} {
		k := newKept(t, sqlite.KeeperOptions{NoSalvage: noSalvage})
		k.use(func(context.Context, *sqlite.Store) error {
			if k.recoveries == nil {
				return ipdb.ErrDamaged
			}
			return nil
		})
		require.Equal(t, contents{bans: want}, k.onDisk())
	}
}

func TestKeeperDoesNotRenewInALoop(t *testing.T) {
	k := newKept(t, sqlite.KeeperOptions{})
	require.NoError(t, k.Close())
	require.NoError(t, os.WriteFile(k.path, []byte(strings.Repeat("junk", 2000)), 0o600))
	err := k.Use(t.Context(), func(context.Context, *sqlite.Store) error { return ipdb.ErrDamaged })
	require.ErrorIs(t, err, ipdb.ErrDamaged)
	require.ErrorContains(t, err, "check its disk")
	require.FileExists(t, k.path+".damaged-1")
	require.NoFileExists(t, k.path+".damaged-2")
}

func TestKeeperBeginsWithTheBansInForce(t *testing.T) {
	k := newKept(t, sqlite.KeeperOptions{InForce: inKernel})
	require.NoError(t, k.Close())
	require.NoError(t, os.Remove(k.path))
	k.use(func(context.Context, *sqlite.Store) error { return nil })
	require.Equal(t, contents{bans: []ipdb.Key{{Prefix: bannedKey.Prefix}, kernelKey}}, k.onDisk())
}

func TestNoConnectionMakesASecondDatabase(t *testing.T) {
	path := tempPath(t)
	store := open(t, path, sqlite.Options{})
	tx, err := store.DB().Begin() // takes the one connection
	require.NoError(t, err)
	defer func() { require.NoError(t, tx.Rollback()) }()
	require.NoError(t, os.Remove(path))
	_, err = store.Get(t.Context(), bannedKey)
	require.ErrorContains(t, err, "deleted")
	require.NoFileExists(t, path)
}
