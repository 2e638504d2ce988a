package evidence

import (
	"context"
	"fmt"
	"net/netip"
	"time"
)

// pageSize bounds the work on the table that a new ban can have to wait for.
const pageSize = 1000

// A Filter chooses rows.
type Filter struct{ where string }

// Since chooses the rows whose last match is not before a time.
func Since(t time.Time) Filter { return Filter{fmt.Sprintf("last >= %d", t.Unix())} }

// Before chooses the rows whose last match is before a time, and that have at most
// so many incidents and matches. A limit of zero does not apply.
func Before(t time.Time, incidents, matches int) Filter {
	return Filter{fmt.Sprintf("last < %d AND (%d = 0 OR incidents <= %[2]d) AND (%d = 0 OR matchcount <= %[3]d)", t.Unix(), incidents, matches)}
}

// Page returns those of the rows after a cursor that the filter chooses, and the
// next cursor. The first cursor and the one after the last page are 0.
func (db *DB) Page(ctx context.Context, f Filter, cursor int64) (rows []Row, next int64, err error) {
	err = db.store.DB().QueryRowContext(ctx, `SELECT ifnull(max(id), 0) FROM (SELECT rowid AS id FROM blacklist WHERE rowid > ? ORDER BY rowid LIMIT ?)`,
		cursor, pageSize).Scan(&next)
	if err == nil && next != 0 {
		rows, err = queryRows(ctx, db.store.DB(), "rowid > ? AND rowid <= ? AND "+f.where, cursor, next)
	}
	return rows, next, err
}

// Len returns the number of rows.
func (db *DB) Len(ctx context.Context) (n int, err error) {
	err = db.store.DB().QueryRowContext(ctx, `SELECT count(*) FROM blacklist`).Scan(&n)
	return n, err
}

// Delete deletes those of the rows that the filter still chooses, with their lines,
// and returns their number. What the engine has of one is dropped at its next match.
func (db *DB) Delete(ctx context.Context, f Filter, rows []Row) (int, error) {
	where, list := ipInList+" AND "+f.where, ipList(rows, func(r Row) string { return r.ip })
	rows, err := queryRows(ctx, db.store.DB(), where, list)
	if err != nil {
		return 0, err
	}
	if _, err := db.store.DB().ExecContext(ctx, "DELETE FROM blacklist WHERE "+where, list); err != nil {
		return 0, err
	}
	var prefixes []netip.Prefix
	for _, r := range rows {
		prefixes = append(prefixes, r.Prefix)
	}
	db.forgetLines(ctx, prefixes)
	return len(rows), nil
}
