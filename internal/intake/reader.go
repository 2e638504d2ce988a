package intake

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"net/netip"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns/logtail"
)

// A reader takes one input's lines through its detector to the batcher.
type reader[T any] struct {
	Input[T]
	config  *Config[T]
	batcher *batcher[T]
	health  *reporter
	standby standby

	offenders [maxExempt]netip.Addr // a buffer

	sourceErr, detectorErr error
}

// checkState refuses a detector's state that is too new, and drops a damaged one.
func (r *reader[T]) checkState(ctx context.Context) error {
	err := r.rewind()
	if err == nil || errors.Is(err, ipdb.ErrNewerFormat) {
		return err
	}
	r.config.Logger.WarnContext(ctx, "the detector starts afresh, so an attempt under way may count twice", "log", r.Name, "error", err)
	r.batcher.set(r.Checkpoints.State, nil)
	return nil
}

func (r *reader[T]) position() []byte { return r.batcher.get(r.Checkpoints.Position) }

// rewind puts the detector in the state that goes with the position.
func (r *reader[T]) rewind() error {
	if state, ok := r.Detector.(Stateful); ok {
		return state.UnmarshalBinary(r.batcher.get(r.Checkpoints.State))
	}
	return nil
}

func (r *reader[T]) report(err error) {
	if errors.Is(err, r.detectorErr) {
		err = nil
	}
	r.sourceErr = err
	r.health.set(r.Name, errors.Join(r.sourceErr, r.detectorErr))
}

// A pass is Read or Follow of a source.
type pass func(ctx context.Context, source logtail.Source, position []byte, handle handler) error

type handler = func(logtail.Chunk) error

func readOnce(ctx context.Context, source logtail.Source, position []byte, handle handler) error {
	return source.Read(ctx, position, handle)
}

func followPlain(ctx context.Context, source logtail.Source, position []byte, handle handler) error {
	return source.Follow(ctx, position, handle)
}

// resume runs a pass from the position, or from a first start if that is damaged.
func (r *reader[T]) resume(ctx context.Context, run pass) error {
	attempt := func() error {
		if err := r.rewind(); err != nil {
			return err
		}
		return run(ctx, r.active(ctx), r.position(), func(chunk logtail.Chunk) error { return r.handle(ctx, chunk) })
	}
	err := attempt()
	if !errors.Is(err, logtail.ErrDamaged) {
		return err
	}
	r.config.Logger.ErrorContext(ctx, "starting afresh", "log", r.Name, "error", err)
	r.batcher.set(r.Checkpoints.Position, nil)
	return attempt()
}

func (r *reader[T]) handle(ctx context.Context, chunk logtail.Chunk) error {
	position := ipdb.Checkpoint{Name: r.Checkpoints.Position, Value: chunk.Position}
	if len(chunk.Lines) == 0 {
		r.batcher.add(nil, 0, position) // a first start or a rotation, which a restart could not repeat
		return nil
	}
	defer r.config.Meter.begin(r.Name, len(chunk.Lines))()
	lines := bytes.Count(chunk.Lines, []byte{'\n'})
	if r.Fallback != nil {
		chunk.Lines = r.uncounted(ctx, chunk)
	}
	found, state, err := r.detect(ctx, chunk)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	r.detectorErr = err
	r.report(r.sourceErr)
	if err != nil {
		return err
	}
	r.config.Meter.Add(r.Name, lines, len(found))
	if accuser, ok := r.Detector.(Accuser); ok && r.config.Exempt != nil {
		r.config.Meter.judge(r.Name, chunk.Log, chunk.Lines, accuser.Offenders(r.offenders[:0]), r.config.Exempt)
	}
	if r.Fallback != nil {
		r.noteMatches(r.Fallback.Seen())
	}
	full := r.batcher.add(found, idleDelay, position, ipdb.Checkpoint{Name: r.Checkpoints.State, Value: state})
	if full {
		r.batcher.makeRoom(ctx)
	}
	return nil
}

func (r *reader[T]) detect(ctx context.Context, chunk logtail.Chunk) (found []T, state []byte, err error) {
	found, err = r.Detector.Detect(ctx, chunk)
	if stateful, ok := r.Detector.(Stateful); ok && err == nil {
		state, err = stateful.MarshalBinary()
		state = append([]byte(nil), state...) // the detector may use its buffer again
	}
	return found, state, err
}

// start finds where a first start begins.
func (r *reader[T]) start(ctx context.Context) error {
	if len(r.position()) == 0 {
		if err := r.resume(ctx, readOnce); err != nil {
			return err
		}
	}
	r.placeStandby(ctx)
	return nil
}

// read takes in what the input holds now.
func (r *reader[T]) read(ctx context.Context) error {
	err := r.resume(ctx, r.readWithProgress)
	if r.Fallback == nil || len(r.position()) == 0 {
		return err
	}
	if matched := r.scanStandby(ctx, readOnce); !matched {
		return err
	}
	r.reconsider(ctx)
	err = r.resume(ctx, r.readWithProgress)
	r.placeStandby(ctx)
	return err
}

func (r *reader[T]) readWithProgress(ctx context.Context, source logtail.Source, position []byte, handle handler) error {
	if r.config.Progress == nil {
		return source.Read(ctx, position, handle)
	}
	var backlog logtail.Backlog
	if files, ok := source.(logtail.Files); ok { // to measure the journal is to read it
		backlog, _ = files.Behind(ctx, position) // Read has the same error
	}
	var done int64
	return source.Read(ctx, position, func(chunk logtail.Chunk) error {
		done += int64(len(chunk.Lines))
		r.config.Progress(r.Name, done, backlog.Bytes)
		return handle(chunk)
	})
}

// follow takes in lines as they are written, until ctx or the source ends.
func (r *reader[T]) follow(ctx context.Context) error {
	if r.Fallback != nil {
		return r.followWithStandby(ctx)
	}
	return r.followActive(ctx, r.config.FailFast)
}

func (r *reader[T]) followActive(ctx context.Context, failFast bool) error {
	for delay := new(backoff.Delay); ; {
		began := time.Now()
		r.readBacklog(ctx)
		err := r.resume(ctx, r.followWithHealth)
		if err == nil || ctx.Err() != nil {
			return nil
		}
		r.report(err)
		_, unreadable := errors.AsType[*fs.PathError](err)
		if failFast && !unreadable && r.detectorErr == nil || r.config.FailFast && errors.Is(err, ipdb.ErrNewerFormat) {
			return err
		}
		if time.Since(began) > time.Minute {
			delay.Reset()
		}
		if !delay.Wait(ctx) {
			return nil
		}
	}
}

func (r *reader[T]) readBacklog(ctx context.Context) {
	if r.OnBacklog != nil {
		r.OnBacklog(true)
		_ = r.resume(ctx, readOnce) // Follow has the same error
		r.OnBacklog(false)
	}
}

// followWithHealth has the source report the failures that it retries by itself.
func (r *reader[T]) followWithHealth(ctx context.Context, source logtail.Source, position []byte, handle handler) error {
	alsoReport := func(own func(error)) func(error) {
		return func(err error) {
			r.report(err)
			if own != nil {
				own(err)
			}
		}
	}
	switch s := source.(type) {
	case logtail.Files:
		s.OnHealth = alsoReport(s.OnHealth)
		return s.Follow(ctx, position, handle)
	case logtail.Journal:
		s.OnHealth = alsoReport(s.OnHealth)
		return s.Follow(ctx, position, handle)
	}
	return source.Follow(ctx, position, func(chunk logtail.Chunk) error {
		r.report(nil)
		return handle(chunk)
	})
}
