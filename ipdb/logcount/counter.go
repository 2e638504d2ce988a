package logcount

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/ipdb"
)

type input = intake.Input[ipdb.Offence]

// A Counter reports the offences in logs to an engine, whose policy says what is banned.
type Counter struct {
	engine *ipdb.Engine
	name   string
	inputs []input
	logger *slog.Logger
	intake *intake.Intake[ipdb.Offence]
	unread map[string]error // by input
	meter  intake.Meter
}

// Activity counts the Lines that were read from a source and the Matches among
// them, and has the times LastLine and LastMatch.
type Activity = intake.Activity

// Activity returns the figures of each source since the counter was made, by the
// source's name. It is safe to call during Run.
func (c *Counter) Activity() map[string]Activity { return c.meter.Activity() }

// Check returns why the logs lead to no bans although nothing fails: one is missing, stale or
// far behind, its failures match no pattern, or all its offenders are exempt. Give the error
// to the Add of package admin's Status. It is safe to call during Run.
func (c *Counter) Check(ctx context.Context) error { return intake.Named("log", c.meter.Check(ctx)) }

func open(ctx context.Context, engine *ipdb.Engine, name string, opts Options, inputs ...input) (*Counter, error) {
	c := &Counter{engine: engine, name: name, inputs: inputs, logger: opts.logger(), unread: map[string]error{}}
	store := engineStore{engine, "positions of " + name}
	c.intake = intake.New(intake.Config[ipdb.Offence]{
		Inputs: inputs, Store: store, Queue: newQueue(engine), QueueCheckpoint: name + "/queue",
		FailFast: true, OnHealth: c.report, Meter: &c.meter, Exempt: engine.Exempts, Logger: c.logger,
	})
	err := c.forgetOtherInputs(ctx, store)
	if err == nil || !intake.Permanent(err) {
		err = c.intake.Start(ctx)
	}
	// Run retries a store that is only full or busy.
	if err != nil && (intake.Permanent(err) || ctx.Err() != nil) {
		return nil, err
	}
	for _, in := range inputs {
		if err := c.unread[in.Name]; err != nil {
			c.clearHealth()
			return nil, fmt.Errorf("read %s: %w", in.Name, err)
		}
	}
	return c, nil
}

// newQueue adds failures up only for a policy that is known to weigh them by their count
// alone. Another may give each offence a fixed weight, or go by its sample.
func newQueue(engine *ipdb.Engine) *offences.Queue {
	queue := offences.NewQueue(engine.Banned)
	switch engine.Policy().(type) {
	case ipdb.Threshold, *ipdb.Threshold:
	default:
		queue.KeepApart = true
	}
	return queue
}

// Run counts lines as they are written, and returns nil when ctx ends. Call it
// once, beside [ipdb.Engine.Run].
//
// While the store fails, as on a full disk, the lines wait in the log, and a log
// that cannot be read is tried again. It returns what waiting cannot cure, such
// as [ipdb.ErrDamaged] or a bad glob. The engine's Stats show all of these.
func (c *Counter) Run(ctx context.Context) error {
	err := c.intake.Run(ctx)
	c.clearHealth()
	if err != nil {
		c.engine.SetHealth(c.part(c.name), fmt.Errorf("%s no longer counts offences: %w", c.name, err))
	}
	return err
}

func (c *Counter) part(input string) string { return "log " + c.name + ": " + input }

func (c *Counter) report(input string, err error) {
	switch {
	case input != "" && err != nil:
		c.unread[input] = err
		c.engine.SetHealth(c.part(input), fmt.Errorf("read %s: %w", input, err))
	case input != "":
		delete(c.unread, input)
		c.engine.SetHealth(c.part(input), nil)
	case err != nil: // the engine knows of its store's failures
		c.logger.Error("cannot count offences, so they wait in the log", "error", err)
	default:
		c.logger.Info("offences are counted again")
	}
}

func (c *Counter) clearHealth() {
	for input := range c.unread {
		c.report(input, nil)
	}
}

// inputList is the checkpoint that names those of a counter's inputs.
type inputList struct {
	Version     int      `json:"version"`
	Checkpoints []string `json:"checkpoints"`
}

// forgetOtherInputs deletes the positions of logs that are no longer read. One
// that came back would otherwise count all that was written since, at once.
func (c *Counter) forgetOtherInputs(ctx context.Context, store engineStore) error {
	now, name := inputList{Version: 1}, c.name+"/inputs"
	for _, in := range c.inputs {
		if in.Former != (intake.Names{}) {
			now.Checkpoints = append(now.Checkpoints, in.Checkpoints.All()...)
		}
	}
	stored, err := store.Checkpoint(ctx, name)
	if err != nil || len(stored)+len(now.Checkpoints) == 0 {
		return err
	}
	var before inputList
	if err := persist.DecodeJSON(stored, now.Version, &before); errors.Is(err, ipdb.ErrNewerFormat) {
		return fmt.Errorf("the logs of %s: %w", c.name, err)
	}
	value, err := json.Marshal(now)
	if err != nil || bytes.Equal(value, stored) {
		return err
	}
	changes := []ipdb.Checkpoint{{Name: name, Value: value}}
	for _, old := range before.Checkpoints {
		if !slices.Contains(now.Checkpoints, old) {
			changes = append(changes, ipdb.Checkpoint{Name: old})
		}
	}
	_, err = c.engine.Apply(ctx, ipdb.Batch{Checkpoints: changes})
	return err
}

// An engineStore commits batches through an engine.
type engineStore struct {
	engine *ipdb.Engine
	part   string // of the engine's health
}

func (s engineStore) Checkpoint(ctx context.Context, name string) ([]byte, error) {
	value, err := s.engine.Store().Checkpoint(ctx, name)
	if ctx.Err() == nil {
		s.engine.SetHealth(s.part, err)
	}
	return value, err
}

func (s engineStore) Commit(ctx context.Context, batch *intake.Batch[ipdb.Offence]) error {
	if err := batch.Check(ctx, s); err != nil {
		return err
	}
	return s.engine.Report(ctx, batch.Found, batch.Checkpoints...)
}
