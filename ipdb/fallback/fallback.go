// Package fallback keeps banning while an engine's store cannot be written, as on a
// full disk. Use it where offences cannot wait elsewhere, such as reports from a
// socket. Lines of a log can simply be read later.
package fallback

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/hooks"
	"github.com/nftward/nftward/ipdb"
)

const (
	maxBacklog = 200_000 // offences; about 70 MB
	replaySize = 8192
	interval   = 500 * time.Millisecond
)

var errBacklogFull = errors.New("too many offences wait for the store, so no more are judged")

// A Table holds the bans that the store lacks. An enforce.Table is one. It must be
// another than the engine's own.
type Table interface {
	ipdb.Enforcer
	// Bans lists what is in force, also from an earlier process.
	Bans(context.Context) ([]ipdb.Ban, error)
	// Remove ends all bans. The table need not exist.
	Remove(context.Context) error
}

// Options configure [New].
type Options struct {
	// Rule is given to the bans that an earlier process left in the table, which
	// does not know their own.
	Rule   string
	Logger *slog.Logger // nil discards
}

// A Reporter passes offences on to an engine. While the store refuses them, it keeps
// up to 200,000 for later, counts them from zero in memory, and bans in its table. The
// table is removed once the engine enforces all its bans. It is safe for concurrent use.
type Reporter struct {
	engine *ipdb.Engine
	policy ipdb.Policy
	exempt ipdb.Exempt
	table  Table
	opts   Options

	storeErr atomic.Pointer[error]
	unsaved  atomic.Pointer[ipdb.Engine] // memory, for those who cannot wait for the lock
	// watchers hear of each engine in memory, with a context that ends when it is given up.
	watchers hooks.List[func(context.Context, *ipdb.Engine)]

	mu        sync.Mutex
	memory    *ipdb.Engine // writes the table; nil while that is not needed
	endWatch  func()
	inherited []ipdb.Verdict // the bans that an earlier process left, until they are stored
	backlog   []report
	waiting   int    // offences in the backlog
	liftsSeen uint64 // the store's last change that was searched for lifts
}

type report struct {
	offences    []ipdb.Offence
	checkpoints []ipdb.Checkpoint
}

// New returns a reporter for an engine that was made with this policy and never-ban
// list. It stores the bans that an earlier process left in the table.
func New(ctx context.Context, engine *ipdb.Engine, policy ipdb.Policy, exempt ipdb.Exempt, table Table, opts Options) (*Reporter, error) {
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	r := &Reporter{engine: engine, policy: policy, exempt: exempt, table: table, opts: opts}
	if err := r.inherit(ctx); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Reporter) inherit(ctx context.Context) error {
	bans, err := r.table.Bans(ctx)
	if err != nil {
		return err
	}
	now := time.Now()
	for _, ban := range bans {
		left := ipdb.Forever
		if !ban.Until.IsZero() {
			left = ban.Until.Sub(now)
		}
		if left > 0 && !r.exempt.Overlaps(ban.Key.Prefix) {
			ban.Key.Rule = r.opts.Rule
			r.inherited = append(r.inherited, ipdb.Verdict{Key: ban.Key, Action: ipdb.ActionBan, Time: now, Terms: ipdb.Terms{Ban: left}, Label: "recovered"})
		}
	}
	if len(r.inherited) == 0 {
		return r.table.Remove(ctx)
	}
	if err := r.openMemory(); err != nil {
		return err
	}
	if _, err := r.memory.Apply(ctx, ipdb.Batch{Verdicts: r.inherited}); err != nil {
		return err
	}
	_ = r.store(ctx) // now, so that the caller can lift them; Run tries again
	return nil
}

func (r *Reporter) openMemory() (err error) {
	if r.memory != nil {
		return nil
	}
	opts := ipdb.Options{Enforcer: r.table, Logger: r.opts.Logger.With("unsaved", true)}
	if r.memory, err = ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), r.policy, r.exempt, opts); err != nil {
		return err
	}
	r.unsaved.Store(r.memory)
	var life context.Context
	life, r.endWatch = context.WithCancel(context.Background())
	for _, watch := range r.watchers.All() {
		(*watch)(life, r.memory)
	}
	return nil
}

// Report is like [ipdb.Engine.Report], but nil may also mean that the offences and
// their checkpoints wait in memory. It passes on [ipdb.ErrDamaged], which waiting does not cure.
func (r *Reporter) Report(ctx context.Context, offences []ipdb.Offence, checkpoints ...ipdb.Checkpoint) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.backlog)+len(r.inherited) == 0 {
		err := r.engine.Report(ctx, offences, checkpoints...)
		if err == nil || ctx.Err() != nil || errors.Is(err, ipdb.ErrInvalid) || errors.Is(err, ipdb.ErrDamaged) {
			return err
		}
		r.setErr(ctx, err)
	}
	if r.waiting >= maxBacklog || len(r.backlog) >= maxBacklog {
		return errBacklogFull
	}
	if err := r.openMemory(); err != nil {
		return err
	}
	if err := r.memory.Report(ctx, offences); err != nil {
		return err
	}
	r.keep(offences, checkpoints)
	_ = r.memory.Sync(ctx) // it logs what fails, and Run tries again
	return nil
}

// keep adds to the backlog. Offences get their time now, so that waiting lengthens no ban.
func (r *Reporter) keep(offences []ipdb.Offence, checkpoints []ipdb.Checkpoint) {
	kept, now := report{offences: slices.Clone(offences)}, time.Now()
	for i := range kept.offences {
		if kept.offences[i].Time.IsZero() {
			kept.offences[i].Time = now
		}
	}
	for _, c := range checkpoints {
		kept.checkpoints = append(kept.checkpoints, ipdb.Checkpoint{Name: c.Name, Value: slices.Clone(c.Value)})
	}
	r.backlog, r.waiting = append(r.backlog, kept), r.waiting+len(offences)
}

// Err returns why offences wait in memory, or nil.
func (r *Reporter) Err() error {
	if err := r.storeErr.Load(); err != nil {
		return *err
	}
	return nil
}

func (r *Reporter) setErr(ctx context.Context, err error) {
	switch before := r.Err(); {
	case err != nil && before == nil:
		r.opts.Logger.ErrorContext(ctx, "cannot store reports; banning from memory meanwhile", "error", err)
	case err == nil && before != nil:
		r.opts.Logger.InfoContext(ctx, "storing reports again")
	}
	r.storeErr.Store(&err)
}

// Run stores what waits as soon as it can, and tries once more when ctx ends. It
// fails only with [ipdb.ErrDamaged].
func (r *Reporter) Run(ctx context.Context) error {
	for backoff.Sleep(ctx, interval) {
		if err := r.handOver(ctx); errors.Is(err, ipdb.ErrDamaged) {
			return err
		}
	}
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	_ = r.handOver(last) // the next process inherits what stays in the table
	return nil
}

// handOver stores the backlog, and removes the table once the engine enforces its bans.
func (r *Reporter) handOver(ctx context.Context) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.memory == nil {
		return nil
	}
	err := r.store(ctx)
	if ctx.Err() != nil {
		return err
	}
	r.setErr(ctx, err)
	if err == nil {
		if err = r.engine.Sync(ctx); err != nil {
			err = errors.Join(err, r.copyLifts(ctx))
		}
	}
	if err != nil {
		_ = r.memory.Sync(ctx) // it logs what fails
		return err
	}
	if err := r.table.Remove(ctx); err != nil {
		return err
	}
	r.memory = nil
	r.unsaved.Store(nil)
	r.endWatch()
	return nil
}

func (r *Reporter) store(ctx context.Context) error {
	// An address that has become exempt meanwhile would fail the batch.
	r.inherited = slices.DeleteFunc(r.inherited, func(v ipdb.Verdict) bool { return r.exempt.Overlaps(v.Key.Prefix) })
	if _, err := r.engine.Apply(ctx, ipdb.Batch{Verdicts: r.inherited}); err != nil {
		return err
	}
	r.inherited = nil
	for len(r.backlog) > 0 {
		var batch report
		n := 0
		for ; n < len(r.backlog) && len(batch.offences) < replaySize; n++ {
			batch.offences = append(batch.offences, r.backlog[n].offences...)
			batch.checkpoints = append(batch.checkpoints, r.backlog[n].checkpoints...)
		}
		if err := r.engine.Report(ctx, batch.offences, batch.checkpoints...); err != nil {
			return err
		}
		r.backlog, r.waiting = r.backlog[n:], r.waiting-len(batch.offences)
	}
	r.backlog = nil
	return nil
}

// copyLifts ends the table's bans that have been lifted in the store, so that an
// unban works while the table has to stay.
func (r *Reporter) copyLifts(ctx context.Context) error {
	var lifts ipdb.Batch
	seen, now := r.liftsSeen, time.Now()
	for record, err := range ipdb.Records(ctx, r.engine.Store(), seen) {
		if err != nil {
			return err
		}
		if seen = record.Seq; !record.Banned(now) {
			if unsaved, _ := r.memory.Store().Get(ctx, record.Key); unsaved.Banned(now) {
				lifts.Verdicts = append(lifts.Verdicts, ipdb.Verdict{Key: record.Key, Action: ipdb.ActionClear})
			}
		}
	}
	_, err := r.memory.Apply(ctx, lifts)
	if err == nil {
		r.liftsSeen = seen
	}
	return err
}
