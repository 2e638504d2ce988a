// Package evidence is what nftfw knows against each address. firewall.db has the
// engine's records and the original's table "blacklist", which change in one
// transaction, and lines.db has the last log lines.
//
// It says which bans and lifts the records call for. The caller carries them out.
package evidence

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"time"

	driver "modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/sqlite"
)

const (
	// File is the database's name in the state directory.
	File = "firewall.db"
	// linesFile is apart because others may read File, and a log may hold a
	// password typed as a user name.
	linesFile = "lines.db"

	// formatVersion is that of the checkpoints whose names begin with "nftfw/".
	formatVersion = 1

	formatCheckpoint   = "nftfw/format"
	enforcedCheckpoint = "nftfw/enforced" // the last change that has reached blacklist.d
	scansCheckpoint    = "nftfw/scans"    // since the last sync check

	// lockTimeout is short because the caller holds the firewall's lock. See [Busy].
	lockTimeout = 150 * time.Millisecond
)

// Options are the settings of a [Store]. All are required.
type Options struct {
	Dir string
	// Terms say from how many matches an address is banned, and how long counts and bans last.
	Terms ipdb.Terms
	// BlockAllAfter is the count from which a ban covers all ports.
	BlockAllAfter int
	Logger        *slog.Logger
	Now           func() time.Time
}

// A Store opens the databases when they are first used, and again after they were
// damaged, deleted or replaced. Its calls need the firewall's lock.
type Store struct {
	opts            Options
	database, lines *sqlite.Keeper
	db              *DB
	kept            []string // damaged files that Use has not returned yet
}

// New returns a store. It touches no file yet.
func New(opts Options) *Store {
	s := &Store{opts: opts}
	s.database = sqlite.NewKeeper(filepath.Join(opts.Dir, File), sqlite.KeeperOptions{
		// Mail servers query the file, and could not if it had a write-ahead log.
		Store:     sqlite.Options{RollbackJournal: true, LockTimeout: lockTimeout, OnApply: opts.updateRows},
		NoSalvage: true, Logger: opts.Logger,
		OnRecover: func(r sqlite.Recovery) {
			s.dropDB()
			if r.Kept != "" {
				s.kept = append(s.kept, r.Kept)
			}
		},
	})
	s.lines = sqlite.NewKeeper(filepath.Join(opts.Dir, linesFile), sqlite.KeeperOptions{
		Store: sqlite.Options{LockTimeout: lockTimeout}, NoSalvage: true, Logger: opts.Logger,
	})
	return s
}

// Use calls use with the database, and again with another [DB] if it failed for a
// cause that has been mended. It returns the new names of damaged files.
func (s *Store) Use(ctx context.Context, use func(*DB) error) (kept []string, err error) {
	path := filepath.Join(s.opts.Dir, File)
	_, statErr := os.Stat(path)
	isNew := s.db == nil && errors.Is(statErr, fs.ErrNotExist)
	err = s.database.Use(ctx, func(_ context.Context, store *sqlite.Store) (err error) {
		if isNew {
			if err := os.Chmod(path, 0o644); err != nil {
				return err
			}
		}
		if s.db == nil || s.db.store != store {
			s.dropDB()
			if s.db, err = s.setUp(ctx, store); err != nil {
				return err
			}
		}
		return use(s.db)
	})
	kept, s.kept = s.kept, nil
	return kept, err
}

// Close closes the databases. A later Use opens them again.
func (s *Store) Close() error {
	s.dropDB()
	return errors.Join(s.database.Close(), s.lines.Close())
}

func (s *Store) dropDB() {
	if s.db != nil {
		close(s.db.closed)
	}
	s.db = nil
}

// Busy reports whether an error means that another process holds the database. The
// statement that failed has changed nothing: release the firewall's lock, and try again.
func Busy(err error) bool {
	e, ok := errors.AsType[*driver.Error](err)
	return ok && e.Code()&0xff == codes.SQLITE_BUSY
}

// A DB is an open firewall.db.
type DB struct {
	opts   Options
	store  *sqlite.Store
	lines  *sqlite.Keeper
	engine *ipdb.Engine
	closed chan struct{}

	enforced  uint64         // the last change that needs no more work; its checkpoint may lag
	unsaved   bool           // the checkpoint lags behind a ban or a lift
	lastLines []ipdb.Verdict // of the last batch, until its bans have been handed out
}

func (s *Store) setUp(ctx context.Context, store *sqlite.Store) (*DB, error) {
	// Each ban is checked before its verdict is made, and again before its file is written.
	engine, err := ipdb.New(store, nil, reserved.None{}, ipdb.Options{Now: s.opts.Now})
	if err != nil {
		return nil, err
	}
	db := &DB{opts: s.opts, store: store, lines: s.lines, engine: engine, closed: make(chan struct{})}
	version, err := db.number(ctx, formatCheckpoint)
	if err != nil {
		return nil, err
	} else if version > formatVersion {
		return nil, fmt.Errorf("%s: format %d: %w", filepath.Join(s.opts.Dir, File), version, ipdb.ErrNewerFormat)
	}
	_, err = store.DB().ExecContext(ctx, createTable)
	if err == nil && version < formatVersion {
		err = db.setNumber(ctx, formatCheckpoint, formatVersion)
	}
	if err != nil {
		return nil, err
	}
	return db, nil
}

// Engine returns the engine, which a fleet may use without the firewall's lock.
func (db *DB) Engine() *ipdb.Engine { return db.engine }

// Closed returns a channel that is closed with the database.
func (db *DB) Closed() <-chan struct{} { return db.closed }

// Checkpoint returns the value last committed under a name, or nil.
func (db *DB) Checkpoint(ctx context.Context, name string) ([]byte, error) {
	return db.store.Checkpoint(ctx, name)
}

func (db *DB) number(ctx context.Context, name string) (uint64, error) {
	value, err := db.Checkpoint(ctx, name)
	n, _ := strconv.ParseUint(string(value), 10, 64) // none is 0
	return n, err
}

func (db *DB) setNumber(ctx context.Context, name string, n uint64) error {
	_, err := db.store.Apply(ctx, ipdb.Batch{Checkpoints: []ipdb.Checkpoint{{Name: name, Value: strconv.AppendUint(nil, n, 10)}}})
	return err
}

// DropCaches gives back the memory of work that has read a whole table.
func (db *DB) DropCaches() {
	db.store.DB().SetMaxIdleConns(0) // each connection has a cache
	db.store.DB().SetMaxIdleConns(2)
}
