// Package sqlite is an [ipdb.Store] in an SQLite file. Use it when bans must
// outlast the process, or when several processes on one machine share them.
//
// Its tables all begin with "nftward_", so the file may hold others too.
package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	driver "modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/ipdb"
)

var errDamaged = fmt.Errorf("%w; move it aside and restore a copy, or start afresh", ipdb.ErrDamaged)

// Options configure [Open].
type Options struct {
	// ReadOnly opens an existing file and never writes to it.
	ReadOnly bool
	// RollbackJournal forgoes the write-ahead log. Commits are slower, but users
	// who cannot write to the file's directory can still query it.
	RollbackJournal bool
	// LockTimeout is how long a call waits for another process. The default is 30 s.
	LockTimeout time.Duration
	// OnApply runs inside each Apply's transaction, after the records are saved,
	// to keep tables of your own in step. An error rolls the batch back.
	OnApply func(ctx context.Context, tx *sql.Tx, changes []ipdb.Change) error
}

// A Store is an open database. A batch is on disk when Apply returns.
type Store struct {
	path   string
	opts   Options
	db     *sql.DB
	writer chan struct{} // a lock: goroutines queue here rather than poll SQLite's
	stmts  statements
	cache  cacheHolder
	sifted atomic.Uint64 // no record up to this number only counts

	file   fs.FileInfo // as it was opened
	damage lastError   // that any call has found
	commit *lastError  // the outcome of the latest write
}

// A lastError is an error that goroutines share.
type lastError struct{ p atomic.Pointer[error] }

func (l *lastError) set(err error) { l.p.Store(&err) }

func (l *lastError) get() error {
	if err := l.p.Load(); err != nil {
		return *err
	}
	return nil
}

const maxConns = 4

var _ ipdb.Store = (*Store)(nil)

// Open opens the database at path. If there is none, it makes one that only
// its owner can read, in a directory that must exist. A file from a later
// release is refused with [ipdb.ErrNewerFormat]. For [ipdb.ErrDamaged], see [Keeper].
func Open(ctx context.Context, path string, opts Options) (*Store, error) {
	if opts.LockTimeout <= 0 {
		opts.LockTimeout = 30 * time.Second
	}
	source, err := dataSource(path, opts)
	if err != nil {
		return nil, err
	}
	s := &Store{path: path, opts: opts, writer: make(chan struct{}, 1), commit: new(lastError)}
	if err := s.connect(source); err != nil {
		return nil, s.explain(err)
	}
	if err := s.setUp(ctx); err != nil {
		return nil, errors.Join(err, s.db.Close())
	}
	return s, nil
}

func (s *Store) connect(source string) error {
	path, err := filepath.Abs(s.path)
	if err != nil {
		return err
	}
	if s.file, err = os.Stat(path); err != nil {
		return err
	}
	// Only the registered driver has the functions and hooks that the program has added.
	registered, err := sql.Open("sqlite", source)
	if err != nil {
		return err
	}
	s.db = sql.OpenDB(connector{registered.Driver(), path, source, s.file})
	s.db.SetMaxOpenConns(maxConns)
	s.db.SetMaxIdleConns(maxConns) // there may be no descriptor left for a new one
	return registered.Close()
}

func dataSource(path string, opts Options) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	if err := regular.Check(path); err != nil {
		return "", err
	}
	// An existing file is not opened here: closing it would drop the locks that
	// this process's other handles hold on it.
	if _, err = os.Stat(path); errors.Is(err, os.ErrNotExist) && !opts.ReadOnly {
		var f *os.File
		if f, err = os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600); err == nil {
			err = f.Close()
		}
	}
	if err != nil && !errors.Is(err, os.ErrExist) {
		return "", err
	}
	// SQLite's own wait is short, because it cannot be cancelled: see [Store.retry].
	query := url.Values{"_txlock": {"immediate"}, "_pragma": {
		"busy_timeout(100)", "synchronous(FULL)", "temp_store(MEMORY)", "cache_size(-8000)", "wal_autocheckpoint(8000)",
	}}
	if opts.ReadOnly {
		query.Set("mode", "ro")
	}
	u := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: query.Encode()}
	return u.String(), nil
}

// Close closes the database.
func (s *Store) Close() error { return s.db.Close() }

// DB returns the database, for tables of your own.
func (s *Store) DB() *sql.DB { return s.db }

// retry repeats f while another process holds the database.
func (s *Store) retry(ctx context.Context, f func() error) error {
	for deadline := time.Now().Add(s.opts.LockTimeout); ; time.Sleep(time.Millisecond) {
		err := f()
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case code(err) != codes.SQLITE_BUSY || time.Now().After(deadline):
			return s.explain(err)
		}
	}
}

// write runs f in a transaction, again from the start if the database was busy.
func (s *Store) write(ctx context.Context, f func(context.Context, *sql.Tx) error) error {
	select {
	case s.writer <- struct{}{}:
		defer func() { <-s.writer }()
	case <-ctx.Done():
		return ctx.Err()
	}
	err := s.retry(ctx, func() error {
		if err := ctx.Err(); err != nil {
			return err
		}
		// Once begun it runs to the end, so that an error always means "not committed".
		ctx := context.WithoutCancel(ctx)
		tx, err := s.db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		if err := f(ctx, tx); err != nil {
			return err
		}
		return tx.Commit()
	})
	if ctx.Err() == nil && !errors.Is(err, ipdb.ErrInvalid) {
		s.commit.set(err)
	}
	return err
}

// isDamage also knows the driver's errors, which statements on [Store.DB] return.
func isDamage(err error) bool {
	return errors.Is(err, ipdb.ErrDamaged) || code(err) == codes.SQLITE_CORRUPT || code(err) == codes.SQLITE_NOTADB
}

func code(err error) int {
	if e, ok := errors.AsType[*driver.Error](err); ok {
		return e.Code() & 0xff
	}
	return 0
}

// explain adds the file and a remedy to an error, and notes damage for a [Keeper].
func (s *Store) explain(err error) error {
	switch code(err) {
	case codes.SQLITE_CORRUPT, codes.SQLITE_NOTADB:
		err = fmt.Errorf("%w: %w", err, errDamaged)
	case codes.SQLITE_BUSY:
		err = fmt.Errorf("%w: another process has held it for %v; end that process's transaction", err, s.opts.LockTimeout)
	case codes.SQLITE_FULL:
		err = fmt.Errorf("%w: free some space on its disk", err)
	case codes.SQLITE_READONLY, codes.SQLITE_CANTOPEN:
		err = fmt.Errorf("%w: check that this user may write to the file and its directory", err)
	}
	err = fmt.Errorf("%s: %w", s.path, err)
	if isDamage(err) {
		s.damage.set(err)
	}
	return err
}
