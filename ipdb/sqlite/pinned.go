package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// A pinned store has one connection set aside, through which its data can still be
// read after its files have been deleted.
type pinned struct {
	*Store
	conn      *sql.Conn
	dir, file fs.FileInfo
	logs      map[string]fs.FileInfo // the write-ahead log and its index, by path
}

func openPinned(ctx context.Context, path string, opts Options) (*pinned, error) {
	store, err := Open(ctx, path, opts)
	if err != nil {
		return nil, err
	}
	p := &pinned{Store: store, file: store.file, logs: map[string]fs.FileInfo{}}
	store.db.SetMaxOpenConns(maxConns + 1)
	err = p.connectAll(ctx)
	if err == nil {
		p.dir, err = os.Stat(filepath.Dir(path))
	}
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	for _, log := range []string{path + "-wal", path + "-shm"} {
		if info, err := os.Stat(log); err == nil && !opts.RollbackJournal {
			p.logs[log] = info
		}
	}
	return p, nil
}

// connectAll opens every connection now, and keeps the first. Later the file may be
// gone, or the process out of descriptors.
func (p *pinned) connectAll(ctx context.Context) error {
	for range maxConns + 1 {
		var conn *sql.Conn
		err := p.retry(ctx, func() (err error) {
			conn, err = p.db.Conn(ctx)
			return err
		})
		if err != nil {
			return err
		}
		if p.conn == nil {
			p.conn = conn
		} else {
			defer conn.Close() // back to the pool
		}
		err = p.retry(ctx, func() error { // a connection opens the log at its first read
			_, err := conn.ExecContext(ctx, `SELECT version FROM nftward_format`)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *pinned) close() error {
	if p.conn != nil {
		_ = p.conn.Close() // back to the pool
	}
	return p.Close()
}

// fault returns errReplaced, errDeleted, the damage that a call has found, or nil.
func (p *pinned) fault() (err error) {
	if p.file, err = compare(p.path, p.file); err != nil {
		return err
	}
	for path, opened := range p.logs {
		if _, err := compare(path, opened); err != nil {
			return errDeleted // the latest commits are only in the log
		}
	}
	return p.damage.get()
}

// makeDir makes the database's directory again, if it is gone.
func (p *pinned) makeDir() error {
	dir := filepath.Dir(p.path)
	if info, err := os.Stat(dir); err == nil && info.IsDir() {
		return nil
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return imitate(dir, p.dir)
}

// writeBack puts a copy of the whole database at its path.
func (p *pinned) writeBack(ctx context.Context) error {
	if err := p.makeDir(); err != nil {
		return err
	}
	return replace(p.path, p.file, func(fresh string) error {
		file, err := os.OpenFile(fresh, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
		if err != nil {
			return err
		}
		defer file.Close()
		err = p.retry(ctx, func() error {
			_, err := p.conn.ExecContext(ctx, `VACUUM INTO ?`, fresh)
			return err
		})
		if err == nil {
			err = file.Sync()
		}
		if err != nil {
			return err
		}
		return removeCompanions(p.path)
	})
}

// removeLogs deletes what is left of the open database's log, which SQLite would
// otherwise apply to the file that has taken its place.
func (p *pinned) removeLogs() error {
	for path, opened := range p.logs {
		if _, gone := compare(path, opened); gone != nil {
			continue
		}
		if err := os.Remove(path); err != nil {
			return err
		}
	}
	return nil
}
