package sqlite

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"
)

// A call through database/sql costs more than SQLite's work on one row, so
// rows are read and written this many at a time.
const groupSize = 16

// statements are prepared once. They close with the database.
type statements struct {
	load, add, point, supersede, drop, dropKey grouped

	stamp, changes, expired, nthLatest, checkpoint, mark, unmark *sql.Stmt
}

func (s *statements) prepare(ctx context.Context, db *sql.DB) (err error) {
	one := func(query string) (stmt *sql.Stmt) {
		if err == nil {
			stmt, err = db.PrepareContext(ctx, query)
		}
		return stmt
	}
	group := func(query, row string) grouped {
		return grouped{
			one:  one(fmt.Sprintf(query, row)),
			many: one(fmt.Sprintf(query, row+strings.Repeat(","+row, groupSize-1))),
			args: strings.Count(row, "?"),
		}
	}
	const current = `SELECT record FROM nftward_records WHERE seq > ? AND seq NOT IN nftward_superseded`
	*s = statements{
		load: group(`SELECT record FROM (VALUES %s) CROSS JOIN nftward_keys ON key = column1 CROSS JOIN nftward_records USING (seq)`, "(?)"),
		// OR FAIL spares SQLite a journal for each statement; any error rolls back the batch.
		add:       group(`INSERT OR FAIL INTO nftward_records VALUES %s`, "(?,?,?)"),
		point:     group(`INSERT OR FAIL INTO nftward_keys VALUES %s ON CONFLICT DO UPDATE SET seq = excluded.seq`, "(?,?)"),
		supersede: group(`INSERT OR FAIL INTO nftward_superseded VALUES %s`, "(?)"),
		drop:      group(`DELETE FROM nftward_records WHERE seq IN (%s)`, "?"),
		dropKey:   group(`DELETE FROM nftward_keys WHERE key IN (SELECT key FROM (VALUES %s) CROSS JOIN nftward_keys ON key = column1 AND seq = column2)`, "(?,?)"),

		stamp:      one(stampQuery),
		changes:    one(current + ` ORDER BY seq LIMIT ?`),
		expired:    one(current + ` AND expires <= ? ORDER BY seq LIMIT ?`),
		nthLatest:  one(`SELECT seq FROM nftward_records WHERE seq NOT IN nftward_superseded ORDER BY seq DESC LIMIT 1 OFFSET ?`),
		checkpoint: one(`SELECT value FROM nftward_checkpoints WHERE name = ?`),
		mark:       one(`REPLACE INTO nftward_checkpoints VALUES (?, ?)`),
		unmark:     one(`DELETE FROM nftward_checkpoints WHERE name = ?`),
	}
	return err
}

// A grouped is a statement in two sizes: for one row, and for groupSize rows.
type grouped struct {
	one, many *sql.Stmt
	args      int // for each row
}

// each spreads the arguments of any number of rows over calls to run.
func (g grouped) each(ctx context.Context, tx *sql.Tx, args []any, run func(*sql.Stmt, []any) error) error {
	for _, form := range []struct {
		stmt *sql.Stmt
		args int
	}{{g.many, g.args * groupSize}, {g.one, g.args}} {
		n := len(args) - len(args)%form.args
		if n == 0 {
			continue
		}
		stmt := tx.StmtContext(ctx, form.stmt)
		for group := range slices.Chunk(args[:n], form.args) {
			if err := run(stmt, group); err != nil {
				return err
			}
		}
		args = args[n:]
	}
	return nil
}

// rows are the arguments for a statement that returns nothing.
type rows struct {
	stmt grouped
	args []any
}

func exec(ctx context.Context, tx *sql.Tx, all ...rows) error {
	for _, r := range all {
		err := r.stmt.each(ctx, tx, r.args, func(stmt *sql.Stmt, args []any) error {
			_, err := stmt.ExecContext(ctx, args...)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
