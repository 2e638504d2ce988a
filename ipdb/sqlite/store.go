package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/nftward/nftward/ipdb"
)

// Apply implements [ipdb.Store].
func (s *Store) Apply(ctx context.Context, batch ipdb.Batch) (changes []ipdb.Change, err error) {
	err = s.write(ctx, func(ctx context.Context, tx *sql.Tx) (err error) {
		changes, err = s.apply(ctx, tx, batch)
		return err
	})
	if err != nil {
		return nil, err
	}
	return changes, nil
}

func (s *Store) apply(ctx context.Context, tx *sql.Tx, batch ipdb.Batch) ([]ipdb.Change, error) {
	before, err := s.stamp(ctx, tx)
	if err != nil {
		return nil, err
	}
	cache := s.cache.at(before, len(batch.Verdicts)+len(batch.Shares))
	changes, err := batch.Fold(func(keys []ipdb.Key) ([]ipdb.Record, error) { return s.load(ctx, tx, keys, cache) })
	if err == nil {
		err = s.save(ctx, tx, changes, before.lastSeq)
	}
	if err == nil {
		err = s.saveCheckpoints(ctx, tx, batch.Checkpoints)
	}
	if err == nil && s.opts.OnApply != nil {
		err = s.opts.OnApply(ctx, tx, changes)
	}
	if err != nil || cache == nil {
		return changes, err
	}
	after, err := s.stamp(ctx, tx)
	if err == nil {
		cache.put(changes, after)
	}
	return changes, err
}

func (s *Store) stamp(ctx context.Context, tx *sql.Tx) (now stamp, err error) {
	err = tx.StmtContext(ctx, s.stmts.stamp).QueryRowContext(ctx).Scan(&now.otherWrites, &now.ownWrites, &now.lastSeq)
	return now, err
}

func (s *Store) load(ctx context.Context, tx *sql.Tx, keys []ipdb.Key, cache *recordCache) ([]ipdb.Record, error) {
	var args []any
	records := make([]ipdb.Record, 0, len(keys))
	for _, key := range keys {
		if r := cache.get(key); r != nil {
			records = append(records, *r)
		} else {
			args = append(args, key.String())
		}
	}
	err := s.stmts.load.each(ctx, tx, args, func(stmt *sql.Stmt, args []any) (err error) {
		records, err = appendRecords(ctx, records, stmt, args...)
		return err
	})
	return records, err
}

// sweepEvery is how many changes pass between sweeps of superseded rows.
const sweepEvery = 1 << 15

func (s *Store) save(ctx context.Context, tx *sql.Tx, changes []ipdb.Change, last int64) error {
	n := len(changes)
	records, keys, superseded := make([]any, 0, 3*n), make([]any, 0, 2*n), make([]any, 0, n)
	var scratch []byte
	for i := range changes {
		r, seq := &changes[i].New, last+1+int64(i)
		if r.Seq != 0 {
			superseded = append(superseded, int64(r.Seq))
		}
		r.Seq = uint64(seq)
		scratch, _ = r.AppendBinary(scratch[:0]) // it cannot fail
		records = append(records, seq, r.Expires().UnixMicro(), slices.Clone(scratch))
		keys = append(keys, r.Key.String(), seq)
	}
	err := exec(ctx, tx, rows{s.stmts.add, records}, rows{s.stmts.point, keys}, rows{s.stmts.supersede, superseded})
	if err != nil || last/sweepEvery == (last+int64(n))/sweepEvery {
		return err
	}
	_, err = tx.ExecContext(ctx, `DELETE FROM nftward_records WHERE seq IN nftward_superseded; DELETE FROM nftward_superseded`)
	return err
}

func (s *Store) saveCheckpoints(ctx context.Context, tx *sql.Tx, checkpoints []ipdb.Checkpoint) (err error) {
	for _, c := range checkpoints {
		if len(c.Value) == 0 {
			_, err = tx.StmtContext(ctx, s.stmts.unmark).ExecContext(ctx, c.Name)
		} else {
			_, err = tx.StmtContext(ctx, s.stmts.mark).ExecContext(ctx, c.Name, c.Value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func appendRecords(ctx context.Context, records []ipdb.Record, stmt *sql.Stmt, args ...any) ([]ipdb.Record, error) {
	rows, err := stmt.QueryContext(ctx, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var encoded sql.RawBytes
	for rows.Next() {
		if err := rows.Scan(&encoded); err != nil {
			return nil, err
		}
		if len(records) == cap(records) && len(records) >= 64 {
			records = slices.Grow(records, 4096) // a long answer is most likely a full page
		}
		records = append(records, ipdb.Record{})
		if err := records[len(records)-1].UnmarshalBinary(encoded); errors.Is(err, ipdb.ErrInvalid) {
			return nil, fmt.Errorf("%s: %w", err.Error(), errDamaged)
		} else if err != nil {
			return nil, err
		}
	}
	return records, rows.Err()
}

func (s *Store) query(ctx context.Context, stmt *sql.Stmt, args ...any) (records []ipdb.Record, err error) {
	err = s.retry(ctx, func() (err error) {
		if err := ctx.Err(); err != nil {
			return err
		}
		// The query is short, and a context that can end costs a lock for each row.
		records, err = appendRecords(context.WithoutCancel(ctx), nil, stmt, args...)
		return err
	})
	return records, err
}

// Get implements [ipdb.Store].
func (s *Store) Get(ctx context.Context, key ipdb.Key) (ipdb.Record, error) {
	records, err := s.query(ctx, s.stmts.load.one, key.String())
	if len(records) == 0 {
		return ipdb.Record{Key: key}, err
	}
	return records[0], nil
}

// Changes implements [ipdb.Store].
func (s *Store) Changes(ctx context.Context, after uint64, limit int) ([]ipdb.Record, error) {
	return s.query(ctx, s.stmts.changes, int64(min(after, math.MaxInt64)), max(limit, 0))
}

// Checkpoint implements [ipdb.Store].
func (s *Store) Checkpoint(ctx context.Context, name string) (value []byte, err error) {
	err = s.retry(ctx, func() error {
		if err := s.stmts.checkpoint.QueryRowContext(ctx, name).Scan(&value); !errors.Is(err, sql.ErrNoRows) {
			return err
		}
		return nil
	})
	return value, err
}
