package evidence

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/nftward/nftward/firewall/nftfw/internal/banfiles"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/sqlite"
	"github.com/nftward/nftward/patterns/logtail"
)

// A Reader is a state directory to look into. It needs no lock, and writes nothing.
type Reader string

var readOnly = sqlite.Options{ReadOnly: true, LockTimeout: 5 * time.Second}

// Rows returns the rows of these prefixes, or for none all.
func (dir Reader) Rows(ctx context.Context, prefixes ...netip.Prefix) (rows []Row, _ error) {
	err := dir.withTable(ctx, File, "blacklist", func(db *sql.DB) (err error) {
		if len(prefixes) == 0 {
			rows, err = queryRows(ctx, db, "true")
		} else {
			rows, err = queryRows(ctx, db, ipInList, ipList(prefixes, banfiles.Address))
		}
		return err
	})
	return rows, err
}

// Lifts returns when the last bans of these prefixes, or for none of all, were lifted, if they were.
func (dir Reader) Lifts(ctx context.Context, prefixes ...netip.Prefix) (map[netip.Prefix]time.Time, error) {
	lifts := map[netip.Prefix]time.Time{}
	add := func(r ipdb.Record, err error) error {
		if at := latest(&r, liftedAt); r.Key.Scope == (ipdb.Scope{}) && at.After(latest(&r, resetAt)) && !r.Own.BanAt.After(at) {
			lifts[r.Key.Prefix] = at
		}
		return err
	}
	return lifts, dir.WithStore(ctx, func(store ipdb.Store) (err error) {
		for _, p := range prefixes {
			err = cmp.Or(err, add(store.Get(ctx, ipdb.Key{Prefix: p})))
		}
		if len(prefixes) == 0 {
			for r, readErr := range ipdb.Records(ctx, store, 0) {
				err = cmp.Or(err, add(r, readErr))
			}
		}
		return err
	})
}

// Lines returns a prefix's last log lines, oldest first.
func (dir Reader) Lines(ctx context.Context, p netip.Prefix) ([]string, error) {
	store, err := sqlite.Open(ctx, filepath.Join(string(dir), linesFile), readOnly)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer store.Close()
	record, err := store.Get(ctx, ipdb.Key{Prefix: p})
	return record.Own.Samples, err
}

// WithStore calls use with the engine's part of the database, which may be empty.
func (dir Reader) WithStore(ctx context.Context, use func(ipdb.Store) error) error {
	exists := false
	if err := dir.withTable(ctx, File, "nftward_format", func(*sql.DB) error { exists = true; return nil }); err != nil {
		return err
	} else if !exists {
		return use(ipdb.NewMemory(ipdb.MemoryOptions{}))
	}
	store, err := sqlite.Open(ctx, filepath.Join(string(dir), File), readOnly)
	if err != nil {
		return err
	}
	defer store.Close()
	return use(store)
}

// Bookmarks returns the log positions in the original's filepos.db.
func (dir Reader) Bookmarks(ctx context.Context) (bookmarks []logtail.Bookmark, _ error) {
	err := dir.withTable(ctx, "filepos.db", "filepos", func(db *sql.DB) error {
		rows, err := db.QueryContext(ctx, `SELECT ifnull(file, ''), ifnull(linesig, ''), ifnull(CAST(posn AS INT), 0) FROM filepos`)
		if err != nil {
			return err
		}
		defer rows.Close()
		for rows.Next() {
			var b logtail.Bookmark
			if err := rows.Scan(&b.Path, &b.FirstLineMD5, &b.Offset); err != nil {
				return err
			}
			bookmarks = append(bookmarks, b)
		}
		return rows.Err()
	})
	return bookmarks, err
}

// withTable calls read with a database, unless the file or the table is missing.
func (dir Reader) withTable(ctx context.Context, name, table string, read func(*sql.DB) error) error {
	path := filepath.Join(string(dir), name)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err := regular.Check(path); err != nil {
		return err
	}
	source := url.URL{Scheme: "file", Path: path, RawQuery: "mode=ro&_pragma=busy_timeout(5000)"}
	db, err := sql.Open("sqlite", source.String())
	if err != nil {
		return err
	}
	defer db.Close()
	var exists bool
	if err = db.QueryRowContext(ctx, `SELECT count(*) FROM sqlite_schema WHERE name = ?`, table).Scan(&exists); exists {
		err = read(db)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}
