// Package logcount reports the offences in logs to an [ipdb.Engine], each exactly
// once. Use it to ban from log files or the journal.
//
// [New] joins a source and a matcher. [NewForPatterns] reads whatever logs some
// pattern files name. [NewWithDetector] finds offences with code of your own.
//
// A log's position commits with the offences read up to it. So with a lasting
// store, a restart or a crash neither loses a line nor counts one twice. Under a
// flood, addresses that are not banned yet go first, and for an [ipdb.Threshold]
// equal failures are added up. Any other policy judges each by itself. Whatever
// stops the counting shows in the engine's [ipdb.Stats].
package logcount

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/logtail"
)

// Options configure a [Counter].
type Options struct {
	// Samples keeps the matching lines as evidence. Mind that people type
	// passwords where the user name goes. A [Detector] decides that for itself.
	Samples bool
	Logger  *slog.Logger // nil discards; each match is logged at the debug level
}

func (o Options) logger() *slog.Logger { return cmp.Or(o.Logger, slog.New(slog.DiscardHandler)) }

func (o Options) forDetector() offences.Options {
	return offences.Options{Samples: o.Samples, Logger: o.logger()}
}

// New returns a counter that reports each match in a source as an [ipdb.Failure],
// with the pattern file's name as its label. It leaves out the files that are not
// meant to ban, with "ports = test" or "update", and passes over the second line
// that a daemon logs for one attempt.
//
// The counter goes on from where the last one of that name stopped, so each on a
// store needs a name of its own. At a first start New marks where the source
// begins, so every line written after it returns will count.
//
// What a later release stored is refused with [ipdb.ErrNewerFormat], here or by
// [Counter.Run]. A damaged position is logged, and leads to a first start.
func New(ctx context.Context, engine *ipdb.Engine, name string, source logtail.Source, matcher *patterns.Matcher, opts Options) (*Counter, error) {
	detector := offences.NewDetector(matcher.Filter(bans), opts.forDetector())
	return open(ctx, engine, name, opts, input{Name: name, Source: source, Detector: detector, Checkpoints: checkpointsOf(name)})
}

// NewForPatterns is like [New], but reads the log that each pattern file names.
//
// Of a file's log and its journal entries, it reads whichever is really written,
// and never counts from both: the log while that has the daemon's lines, and the
// journal while the log is missing or stale. One journalctl serves all the files.
func NewForPatterns(ctx context.Context, engine *ipdb.Engine, name string, files []*patterns.File, opts Options) (*Counter, error) {
	files = slices.DeleteFunc(slices.Clone(files), func(f *patterns.File) bool { return !bans(f) })
	if len(files) == 0 {
		return nil, errors.New(`no pattern file can ban; give one without "ports = test" or "update"`)
	}
	var inputs []input
	shared := opts.forDetector()
	shared.Journal = new(logtail.SharedJournal)
	for _, group := range offences.Groups(files) {
		if group.Name() == "" {
			return nil, patterns.Problem{File: group.Files[0].Path, Cause: "it names no log", Remedy: `add "file =" or "journal ="`}
		}
		in := group.Input(shared)
		in.Checkpoints = checkpointsOf(fmt.Sprintf("%s/%.16x", name, sha256.Sum256([]byte(group.Name()))))
		in.Former = checkpointsOf(name)
		inputs = append(inputs, in)
	}
	return open(ctx, engine, name, opts, inputs...)
}

// NewWithDetector is like [New], but reports what a detector finds.
func NewWithDetector(ctx context.Context, engine *ipdb.Engine, name string, source logtail.Source, detector Detector, opts Options) (*Counter, error) {
	checked, err := check(detector, opts.logger())
	if err != nil {
		return nil, err
	}
	names := intake.Names{Position: checkpointsOf(name).Position, State: name + "/detector"}
	return open(ctx, engine, name, opts, input{Name: name, Source: source, Detector: checked, Checkpoints: names})
}

func bans(f *patterns.File) bool {
	return f.Ports.Kind != patterns.PortsTest && f.Ports.Kind != patterns.PortsUpdate
}

func checkpointsOf(name string) intake.Names {
	return intake.Names{Position: name + "/position", State: name + "/connections"}
}
