//go:build linux

package nftfw

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/logtail"
)

// queueCheckpoint holds the offences that were read and are not counted yet.
const queueCheckpoint = "nftfw/queue"

// logs are the intake's inputs for some pattern files, and their policy.
type logs struct {
	f      *Firewall
	groups []offences.Group
	policy evidence.Policy
	// byGlob maps the checkpoints of groups that may read either a log or the journal
	// to those of the log alone. Those are kept current too, so that no line counts
	// twice when a pattern file's "journal" is changed.
	byGlob map[string]string
	// byFile maps them to those of the journal of their first pattern file, so that
	// no entry is missed either.
	byFile     map[string]string
	prolonging map[string]bool // the names of the files with "ports = prolong"
	journal    logtail.SharedJournal
}

// newLogs groups the pattern files that ban.
func (f *Firewall) newLogs(files []*patterns.File) *logs {
	files = slices.DeleteFunc(slices.Clone(files), func(file *patterns.File) bool {
		return len(file.Exprs) == 0 || file.Ports.Kind == patterns.PortsTest
	})
	l := &logs{
		f: f, groups: offences.Groups(files), byGlob: map[string]string{}, byFile: map[string]string{}, prolonging: map[string]bool{},
		policy: evidence.Policy{Terms: f.config.terms(), IPv6Mask: f.config.IPv6Mask, Ports: map[string]evidence.Ports{}},
	}
	for _, file := range files {
		l.policy.Ports[file.Name] = l.policy.Ports[file.Name].With(bannedPorts(file))
	}
	for _, file := range files {
		l.prolonging[file.Name] = file.Ports.Prolong && len(l.policy.Ports[file.Name]) == 0
	}
	for _, g := range l.groups {
		own, glob := checkpointNames(g.Name()), checkpointNames(g.Glob)
		l.byFile[own.Position] = fileJournalNames(g).Position
		if g.Glob != "" && !slices.ContainsFunc(l.groups, func(other offences.Group) bool { return other.Name() == g.Glob }) {
			l.byGlob[own.Position], l.byGlob[own.State] = glob.Position, glob.State
		}
	}
	return l
}

// haveMoved reports whether a log has appeared in another of the places that its pattern file names.
func (l *logs) haveMoved() bool {
	return slices.ContainsFunc(l.groups, func(g offences.Group) bool {
		return slices.ContainsFunc(g.Files, func(file *patterns.File) bool {
			place := offences.Place(file)
			return place != g.Glob && intake.LogExists(place)
		})
	})
}

func checkpointNames(input string) intake.Names {
	sum := sha256.Sum256([]byte(input))
	return intake.Names{Position: fmt.Sprintf("nftfw/position/%.16x", sum), State: fmt.Sprintf("nftfw/once/%.16x", sum)}
}

// earlierNames are never stored. A logStore answers them with what the group inherits.
func earlierNames(g offences.Group) intake.Names { return checkpointNames("earlier " + g.Name()) }

func fileJournalNames(g offences.Group) intake.Names {
	return checkpointNames("journal of " + g.Files[0].Name)
}

func journalName(g offences.Group) string { return "journal: " + g.Journal.String() }

// input returns a group's input. With history, a first start reads what its log already holds.
func (l *logs) input(g offences.Group, history bool) intake.Input[ipdb.Offence] {
	input := g.Input(offences.Options{
		Samples: true, FromStart: history, JournalDir: l.f.config.JournalDir, Journal: &l.journal, Logger: l.f.log,
		OnRead: func(n int) { l.f.stats.logBytes.Add(uint64(n)) },
	})
	input.Checkpoints, input.Former = checkpointNames(g.Name()), earlierNames(g)
	return input
}

// scanInput is input for a scan, which reads the history of neither the journal
// nor the usual logs of the shipped patterns.
func (l *logs) scanInput(g offences.Group) intake.Input[ipdb.Offence] {
	input := l.input(g, g.Glob != "" && !slices.ContainsFunc(l.groups, func(other offences.Group) bool {
		return other.Glob == g.Glob && slices.ContainsFunc(other.Files, isShipped)
	}))
	if input.Fallback != nil {
		input.Fallback.Journal.FromStart = false
	}
	return input
}

// scanInputs returns the inputs that have a pattern file, or for nil all.
func (l *logs) scanInputs(chosen *patterns.File, report *Report) (inputs []intake.Input[ipdb.Offence]) {
	for _, g := range l.groups {
		if chosen == nil || slices.ContainsFunc(g.Files, func(file *patterns.File) bool { return file.Path == chosen.Path }) {
			inputs = append(inputs, l.scanInput(g))
			noteIfAbsent(g, inputs[len(inputs)-1], report)
		}
	}
	return inputs
}

// failed names an input and its first pattern file in an error from reading it.
func (l *logs) failed(input string, err error) error {
	i := slices.IndexFunc(l.groups, func(g offences.Group) bool { return g.Name() == input })
	if err == nil || i < 0 {
		return err
	}
	return Problem{File: l.groups[i].Files[0].Path, Cause: "cannot read " + input + ": " + err.Error()}
}

type batch = intake.Batch[ipdb.Offence]

// intake returns the intake from some of the inputs to a store. Exempt may be nil.
func (l *logs) intake(store logStore, exempt func(netip.Prefix) bool, onHealth func(input string, err error)) *intake.Intake[ipdb.Offence] {
	return intake.New(intake.Config[ipdb.Offence]{
		Inputs: store.inputs, Store: store, QueueCheckpoint: queueCheckpoint, Progress: l.f.opts.Progress, Meter: &l.f.stats.meter, Exempt: exempt, Logger: l.f.log,
		Queue:    offences.NewQueue(func(addr netip.Addr) bool { return l.f.bans.Has(l.f.mask(addr)) }),
		OnHealth: func(input string, err error) { onHealth(input, l.failed(input, err)) },
	})
}

// readOnce commits what the store's inputs hold now. Those that fail are reported.
func (l *logs) readOnce(ctx context.Context, store logStore, report *Report) error {
	return l.intake(store, nil, func(input string, err error) {
		if input != "" {
			report.problem(err)
		}
	}).Read(ctx)
}

// count commits offences and the checkpoints after them. The caller holds the lock.
func (l *logs) count(ctx context.Context, db *evidence.DB, found []ipdb.Offence, checkpoints []ipdb.Checkpoint) (_ evidence.Counted, err error) {
	b := evidence.Batch{Offences: found, Checkpoints: slices.Clone(checkpoints), Policy: l.policy, Prolonging: l.prolonging, FileDate: l.f.bans.Date}
	for _, c := range checkpoints {
		copies := l.byGlob
		if logtail.IsJournalPosition(c.Value) {
			copies = l.byFile
		}
		if name, ok := copies[c.Name]; ok {
			b.Checkpoints = append(b.Checkpoints, ipdb.Checkpoint{Name: name, Value: c.Value})
		}
	}
	if len(found) > 0 {
		if b.Exempt, err = l.f.exempt.current(); err != nil {
			return evidence.Counted{}, err
		}
	}
	counted, err := db.Count(ctx, b)
	l.f.stats.offences.Add(uint64(counted.Matches))
	l.f.stats.exempted.Add(uint64(counted.Exempted))
	return counted, err
}

// A logStore is the [intake.Store] for some inputs.
type logStore struct {
	logs   *logs
	inputs []intake.Input[ipdb.Offence]
	stored func(ctx context.Context, name string) ([]byte, error)
	commit func(context.Context, *batch) error
}

func (s logStore) Commit(ctx context.Context, b *batch) error { return s.commit(ctx, b) }

func (s logStore) Checkpoint(ctx context.Context, name string) ([]byte, error) {
	for _, input := range s.inputs {
		if name == input.Former.Position || name == input.Former.State {
			return s.inherited(ctx, input, name == input.Former.State)
		}
	}
	return s.stored(ctx, name)
}

// inherited returns where an input without a position goes on: from that of its log
// or its journal alone, as the first release kept them, from where its pattern file
// was in the journal, or else from the original's.
func (s logStore) inherited(ctx context.Context, input intake.Input[ipdb.Offence], wantState bool) ([]byte, error) {
	g := s.logs.groups[slices.IndexFunc(s.logs.groups, func(g offences.Group) bool { return g.Name() == input.Name })]
	if own, err := s.stored(ctx, input.Checkpoints.Position); err != nil || len(own) > 0 {
		return nil, err
	}
	onJournal := g.Glob == "" || input.Fallback != nil && !intake.LogExists(g.Glob)
	names := checkpointNames(g.Glob)
	if onJournal {
		names = checkpointNames(journalName(g))
	}
	if wantState {
		return s.stored(ctx, names.State)
	}
	position, err := s.stored(ctx, names.Position)
	if err == nil && len(position) == 0 && onJournal {
		return s.stored(ctx, fileJournalNames(g).Position)
	}
	files, isFiles := input.Source.(logtail.Files)
	if err != nil || len(position) > 0 || onJournal || !isFiles {
		return position, err
	}
	bookmarks, err := s.logs.f.records.Bookmarks(ctx)
	if err == nil && len(bookmarks) > 0 {
		position, err = files.Import(bookmarks)
	}
	if err != nil {
		s.logs.f.log.WarnContext(ctx, "the earlier log positions are lost", "log", input.Name, "error", err)
	}
	return position, nil
}
