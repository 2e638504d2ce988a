package redis

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/ipdb"
)

var errOvertaken = errors.New("another writer changed a record first")

// Apply implements [ipdb.Store]. It reads the records, works out the changes,
// and has one script commit them unless any record has changed meanwhile, in
// which case it starts again.
//
// A commit that the client repeats, having lost the reply, counts once. But if
// the client gives up, the batch may be committed in spite of the error: a
// checkpoint in the batch tells.
func (s *Store) Apply(ctx context.Context, batch ipdb.Batch) ([]ipdb.Change, error) {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for attempt := 1; ; attempt++ {
		began := time.Now()
		changes, err := s.try(ctx, batch)
		if !errors.Is(err, errOvertaken) {
			return changes, err
		}
		// Rivals that start again at once would collide again.
		if !backoff.Sleep(ctx, rand.N(time.Duration(min(attempt, 8))*time.Since(began)+1)) {
			return nil, ctx.Err()
		}
	}
}

func (s *Store) try(ctx context.Context, batch ipdb.Batch) ([]ipdb.Change, error) {
	var read []ipdb.Record
	changes, err := batch.Fold(func(keys []ipdb.Key) (_ []ipdb.Record, err error) {
		read, err = s.load(ctx, keys)
		return read, err
	})
	if err != nil || len(changes)+len(batch.Checkpoints) == 0 {
		return nil, err
	}

	s.commits++
	args := append(make([]any, 0, 2+4*len(read)+2*len(batch.Checkpoints)), s.commits, len(read))
	rest := changes // in the order of the keys
	for i := range read {
		args = append(args, read[i].Key.String(), read[i].Seq)
		if len(rest) == 0 || rest[0].New.Key != read[i].Key {
			args = append(args, "", "")
			continue
		}
		r := rest[0].New
		r.Seq = 0 // the server gives it
		encoded, err := r.MarshalBinary()
		if err != nil {
			return nil, err
		}
		args, rest = append(args, encoded, r.Expires().UnixMicro()), rest[1:]
	}
	for _, c := range batch.Checkpoints {
		args = append(args, c.Name, c.Value)
	}

	reply, err := s.script.Call(ctx, "commit", 1, args...)
	switch {
	case goredis.IsOOMError(err):
		return nil, fmt.Errorf("%w; raise the server's maxmemory", err)
	case err != nil:
		return nil, err
	case reply[0] == "":
		return nil, errOvertaken
	}
	base, err := strconv.ParseUint(reply[0], 10, 64)
	if err != nil {
		return nil, errDamaged
	}
	for i := range changes {
		changes[i].New.Seq = base + 1 + uint64(i)
	}
	return changes, nil
}
