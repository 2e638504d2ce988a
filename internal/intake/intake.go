// Package intake is the one loop from logs to a store:
//
//	Source ─▶ Detector ─▶ Queue ─▶ Store.Commit
//
// It chooses each input's source, resumes it, retries what fails and reports
// health. What was found commits together with the positions after it and the
// detectors' states, so a crash neither loses nor repeats a line.
package intake

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns/logtail"
)

// A Detector finds something in lines. It serves one input, one call at a time.
// If it is also [Stateful], its state commits beside the position.
type Detector[T any] interface {
	// Detect may reuse the result at its next call. After an error, or if ctx has
	// ended, the result is dropped and the same lines come again.
	Detect(ctx context.Context, chunk logtail.Chunk) ([]T, error)
}

// An Accuser is a [Detector] whose matches name offenders.
type Accuser interface {
	// Offenders appends those of the last chunk's last matches, up to the capacity of addrs,
	// whether or not they count. One that has no address is the zero value.
	Offenders(addrs []netip.Addr) []netip.Addr
}

// Stateful is something whose state outlasts the process. Empty data is the
// initial state.
type Stateful interface {
	MarshalBinary() ([]byte, error)
	UnmarshalBinary(data []byte) error
}

// An Input is a log and what to look for in it.
type Input[T any] struct {
	Name     string // for people and for OnHealth; not empty
	Source   logtail.Source
	Detector Detector[T]
	// Fallback, if set, is read in place of Source while that is not written.
	Fallback *Fallback
	// OnBacklog, if set, hears true before Run reads what the source holds already, and
	// false before it follows what is written from then on.
	OnBacklog func(bool)

	Checkpoints Names
	// Former is where the input was kept before. What is stored there replaces
	// the input's own checkpoints, and is deleted. If another input is still kept
	// there, it is only copied, and only in place of a first start.
	Former Names
}

// Names are those of an input's checkpoints.
type Names struct {
	Position string
	State    string // only for a Stateful detector
}

// All returns every name under which such an input may be kept.
func (n Names) All() []string { return []string{n.Position, n.State, n.standby()} }

func (n Names) standby() string { return n.Position + "/standby" }

// Config describes an [Intake].
type Config[T any] struct {
	Inputs []Input[T]
	Store  Store[T]
	// Queue holds what is found until it commits. Without one, each chunk's
	// findings commit as they are.
	Queue Queue[T]
	// QueueCheckpoint names the checkpoint for what a commit leaves in Queue.
	QueueCheckpoint string

	// FailFast makes Run return the error of a source that cannot be followed at
	// all, such as one with a bad glob. Unreadable files are still retried.
	FailFast bool
	// OnHealth hears why an input is not read, or with the name "" why nothing
	// commits, and nil when that has passed. It hears only of changes.
	OnHealth func(input string, err error)
	// Progress hears how many bytes Read has read. The total is 0 if it is unknown.
	Progress func(input string, done, total int64)
	// Meter, if set, counts each input's lines, and as its matches what was found in them.
	Meter *Meter
	// Exempt, if set, lets the Meter judge the yield of each [Accuser]. It reports whether
	// an address is never banned.
	Exempt func(netip.Prefix) bool
	Logger *slog.Logger
}

// An Intake reads inputs into a store. Call one of its methods at a time.
type Intake[T any] struct {
	config  Config[T]
	health  *reporter
	batcher *batcher[T] // nil until the checkpoints are loaded
	readers []*reader[T]
}

// New returns an intake. It reads nothing yet.
func New[T any](config Config[T]) *Intake[T] {
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	config.Meter = cmp.Or(config.Meter, new(Meter))
	if config.Queue == nil {
		config.Queue = new(list[T])
	}
	for _, input := range config.Inputs {
		config.Meter.Add(input.Name, 0, 0)
	}
	return &Intake[T]{config: config, health: newReporter(config.OnHealth)}
}

// Start marks where each input without a position begins, so that every line
// written after it returns will count. Errors are as for Read.
func (in *Intake[T]) Start(ctx context.Context) error {
	return in.once(ctx, (*reader[T]).start)
}

// Read commits what the inputs hold now, in as few commits as memory allows.
// It returns the store's error or that of ctx. An input that fails goes to
// OnHealth, and does not stop the others.
func (in *Intake[T]) Read(ctx context.Context) error {
	return in.once(ctx, (*reader[T]).read)
}

func (in *Intake[T]) once(outer context.Context, read func(*reader[T], context.Context) error) error {
	ctx, fail := context.WithCancelCause(outer)
	defer fail(nil)
	if err := in.load(ctx); err != nil {
		return err
	}
	b := in.batcher
	b.makeRoom = func(ctx context.Context) {
		if err := b.commitAll(ctx); err != nil {
			fail(err)
		}
	}
	for _, r := range in.readers {
		if err := read(r, ctx); ctx.Err() == nil {
			r.report(err)
		}
	}
	err := context.Cause(ctx)
	if err == nil {
		err = b.commitAll(ctx)
	}
	if errors.Is(err, ErrMoved) {
		in.batcher = nil
	}
	return err
}

// Run commits lines as they are written, and returns nil when ctx ends. While
// the store fails, they wait in the logs. It returns an error of the store that
// waiting cannot cure: see [Permanent].
func (in *Intake[T]) Run(ctx context.Context) error {
	var delay backoff.Delay
	for ctx.Err() == nil {
		err := in.load(ctx)
		if err != nil && !Permanent(err) {
			delay.Wait(ctx)
			continue
		}
		if err == nil {
			delay.Reset()
			err = in.follow(ctx)
			in.batcher = nil
		}
		if ctx.Err() == nil && !errors.Is(err, ErrMoved) {
			return err
		}
	}
	return nil
}

// Permanent reports whether an error of the store will come again at every attempt.
func Permanent(err error) bool {
	return errors.Is(err, ipdb.ErrNewerFormat) || errors.Is(err, ipdb.ErrDamaged) || errors.Is(err, ipdb.ErrInvalid)
}

// follow runs the readers and the commits until ctx ends or one of them gives up.
func (in *Intake[T]) follow(outer context.Context) error {
	ctx, stop := context.WithCancelCause(outer)
	defer stop(nil)
	b := in.batcher
	b.makeRoom = b.awaitRoom
	var readers, all sync.WaitGroup
	for _, r := range in.readers {
		readers.Go(func() {
			if err := r.follow(ctx); err != nil {
				stop(err)
			}
		})
	}
	if len(in.readers) > 0 {
		all.Go(func() {
			readers.Wait()
			stop(nil) // every source has come to its end
		})
	}
	err := b.run(ctx)
	stop(err)
	all.Wait()
	if err != nil {
		return err
	}
	b.finish(outer)
	if err := context.Cause(ctx); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

// load goes back to what the store has, unless that has been done.
func (in *Intake[T]) load(ctx context.Context) error {
	if in.batcher != nil {
		return nil
	}
	err := in.restore(ctx, newBatcher(&in.config, in.health))
	if ctx.Err() == nil {
		in.health.set("", err)
	}
	return err
}

func (in *Intake[T]) restore(ctx context.Context, b *batcher[T]) error {
	if err := b.load(ctx); err != nil {
		return err
	}
	for _, input := range in.config.Inputs {
		own, former := input.Checkpoints, input.Former
		if err := b.fetch(ctx, own.Position, own.State, input.standbyName(), former.Position, former.State); err != nil {
			return err
		}
	}
	in.takeOverFormer(b)
	in.readers = nil
	checkups := map[string]*checkup{}
	for _, input := range in.config.Inputs {
		r := &reader[T]{Input: input, config: &in.config, batcher: b, health: in.health}
		if err := r.checkState(ctx); err != nil {
			return err
		}
		in.readers = append(in.readers, r)
		checkups[r.Name] = &checkup{source: r.Source, fallback: r.Fallback, position: r.position}
	}
	in.config.Meter.watch(checkups)
	in.batcher = b
	return nil
}

// takeOverFormer carries out [Input.Former].
func (in *Intake[T]) takeOverFormer(b *batcher[T]) {
	inUse := map[Names]bool{}
	for _, input := range in.config.Inputs {
		inUse[input.Checkpoints] = true
	}
	for _, input := range in.config.Inputs {
		own, former := input.Checkpoints, input.Former
		if len(b.get(former.Position)) > 0 && (!inUse[former] || len(b.get(own.Position)) == 0) {
			b.set(own.Position, b.get(former.Position))
			b.set(own.State, b.get(former.State))
			b.set(input.standbyName(), nil)
		}
	}
	for _, input := range in.config.Inputs {
		if !inUse[input.Former] {
			b.set(input.Former.Position, nil)
			b.set(input.Former.State, nil)
		}
	}
}
