package jail

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/fail2ban"
	"github.com/nftward/nftward/patterns/logtail"
)

// A finding is a failure as a detector gives it. Its Time is the line's, or zero.
type finding struct {
	Failure
	kind  ipdb.Kind
	count int
	name  string // of a host, in place of an offender
}

// A finder is one of the three kinds of detector.
type finder interface {
	intake.Stateful
	// find appends to found. The fields may be left out unless they are wanted.
	find(ctx context.Context, chunk logtail.Chunk, found []finding, backlog bool) ([]finding, error)
}

// addInput gives a jail its way from the log to the store, if it has a detector.
func (g *Group) addInput(j *running) (err error) {
	in := intake.Input[ipdb.Offence]{Source: j.Source}
	r := &reader{group: g, jail: j}
	switch kinds := []bool{len(j.Patterns) > 0, j.Filter != nil, j.Detector != nil}; {
	case !slices.Contains(kinds, true):
		return nil
	case slices.Contains(kinds[slices.Index(kinds, true)+1:], true):
		return errors.New("give only one of Patterns, Filter and Detector")
	case len(j.Patterns) > 0:
		in, r.finder, err = g.patternInput(j)
	case j.Filter != nil:
		r.finder, err = g.newFilterFinder(j)
	default:
		r.finder = offenceFinder{detector: j.Detector}
	}
	if err == nil && in.Source == nil {
		err = errors.New("it has no Source")
	}
	in.Name, in.Detector, in.OnBacklog = j.Name, r, r.setBacklog
	in.Checkpoints = intake.Names{Position: checkpoint(j.Name, "position"), State: checkpoint(j.Name, "state")}
	j.input, j.reader = &in, r
	return err
}

func (j *running) wantsFields() bool { return len(j.Actions) > 0 || j.Ignore != nil }

type filterFinder struct {
	*fail2ban.Detector
	fields bool
}

func (g *Group) newFilterFinder(j *running) (finder, error) {
	_, journal := j.Source.(logtail.Journal)
	d, err := fail2ban.NewDetector(j.Filter, fail2ban.Options{Journal: journal, Now: g.opts.Now, OnTimeout: func(e fail2ban.Expr, line []byte) {
		j.timeouts.Add(1)
		g.opts.Logger.Warn("an expression gave up on a line; simplify it", "jail", j.Name, "file", e.File, "line", e.Line, "text", diag.Quote(line))
	}})
	return filterFinder{d, j.wantsFields()}, err
}

func (d filterFinder) find(ctx context.Context, chunk logtail.Chunk, found []finding, backlog bool) ([]finding, error) {
	for f := range d.Scan(ctx, chunk.Lines) {
		one := finding{Failure: Failure{Time: f.Time()}, count: 1}
		if backlog && one.Time.IsZero() {
			continue
		}
		switch prefix, isAddress := f.Prefix(); {
		case isAddress:
			one.Offender.Prefix = prefix
		case f.IsName():
			one.name = f.ID()
		default:
			one.Offender = ParseOffender(f.ID())
		}
		if one.Lines = f.Lines(); d.fields {
			one.Fields = f.Fields()
		}
		found = append(found, one)
	}
	return found, ctx.Err()
}

// An offenceFinder has a detector of offences: the user's, or that of pattern files.
type offenceFinder struct {
	detector intake.Detector[ipdb.Offence]
	dates    *fail2ban.Dates // for a detector that gives no times; may be nil
}

func (g *Group) patternInput(j *running) (in intake.Input[ipdb.Offence], _ finder, _ error) {
	matcher, err := patterns.New(j.Patterns, patterns.Options{OnTimeout: func(file *patterns.File, e *patterns.Expr, _ []byte) {
		j.timeouts.Add(1)
		g.opts.Logger.Warn("an expression gave up on a line; simplify it", "jail", j.Name, "file", file.Path, "line", e.Line)
	}})
	if err != nil {
		return in, nil, err
	}
	opts := offences.Options{Samples: true, Logger: g.opts.Logger, Journal: &g.journal}
	switch groups := offences.Groups(j.Patterns); {
	case j.Source != nil:
		in.Source, in.Detector = j.Source, offences.NewDetector(matcher, opts)
	case len(groups) > 1 || groups[0].Name() == "":
		return in, nil, errors.New("its pattern files do not name one log; give it a Source")
	default:
		in = groups[0].Input(opts)
	}
	dates, err := fail2ban.NewDates(new(fail2ban.Filter), fail2ban.Options{Now: g.opts.Now})
	return in, offenceFinder{in.Detector, dates}, err
}

func (d offenceFinder) find(ctx context.Context, chunk logtail.Chunk, found []finding, backlog bool) ([]finding, error) {
	all, err := d.detector.Detect(ctx, chunk)
	for _, o := range all {
		if !o.Addr.IsValid() || o.Kind == ipdb.Success {
			continue
		}
		if d.dates != nil && backlog {
			o.Time = d.dates.Time([]byte(o.Sample))
		} else if o.Time.Unix() <= 0 {
			o.Time = time.Time{}
		}
		one := finding{Failure: Failure{Offender: offenderAt(o.Addr), Time: o.Time}, kind: o.Kind, count: max(o.Count, 1)}
		if o.Sample != "" {
			one.Lines = []string{o.Sample}
		}
		found = append(found, one)
	}
	return found, err
}

func (d offenceFinder) MarshalBinary() ([]byte, error) {
	if state, ok := d.detector.(intake.Stateful); ok {
		return state.MarshalBinary()
	}
	return nil, nil
}

func (d offenceFinder) UnmarshalBinary(data []byte) error {
	if state, ok := d.detector.(intake.Stateful); ok {
		return state.UnmarshalBinary(data)
	}
	return nil
}
