package jail

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns/logtail"
)

// maxSkew is how far the date of a line that has just been written may be off.
const maxSkew = time.Minute

// A reader turns a jail's lines into the offences that count. It is an intake.Detector.
type reader struct {
	group  *Group
	jail   *running
	finder finder

	live     bool      // the lines are written as they are read
	caughtUp time.Time // when the backlog was last read to its end
	findings []finding
	offences []ipdb.Offence
	named    []netip.Addr // by the findings, before any is dropped
}

// setBacklog ignores a backlog that can only be moments old.
func (r *reader) setBacklog(backlog bool) { r.live = !backlog || time.Since(r.caughtUp) < maxSkew }

// Detect implements intake.Detector.
func (r *reader) Detect(ctx context.Context, chunk logtail.Chunk) (_ []ipdb.Offence, err error) {
	// The journal's times are its own, and need no correcting.
	backlog := !r.live || logtail.IsJournalPosition(chunk.Position)
	if r.findings, err = r.finder.find(ctx, chunk, r.findings[:0], backlog); err != nil {
		return nil, err
	}
	defer clear(r.findings)
	r.named = r.named[:0]
	for _, f := range r.findings[max(len(r.findings)-maxNamed, 0):] {
		r.named = append(r.named, f.Offender.Prefix.Addr())
	}
	now, kept := r.group.opts.Now(), r.findings[:0]
	for _, f := range r.findings {
		switch age := now.Sub(f.Time); {
		case f.Time.IsZero(), age < 0, !backlog && age > maxSkew:
			f.Time = now.Truncate(time.Millisecond)
		case backlog && age > r.jail.Window:
			continue
		}
		kept = append(kept, f)
	}
	r.offences = r.offences[:0]
	for _, f := range r.resolveNames(ctx, kept) {
		r.offences = r.group.admit(ctx, r.jail, f, r.offences)
	}
	return r.offences, ctx.Err()
}

// maxNamed is more than the intake asks for.
const maxNamed = 64

// Offenders implements intake.Accuser.
func (r *reader) Offenders(addrs []netip.Addr) []netip.Addr {
	return append(addrs, r.named[max(len(r.named)-cap(addrs), 0):]...)
}

// resolveNames replaces each finding that names a host by one for each of its addresses.
func (r *reader) resolveNames(ctx context.Context, findings []finding) []finding {
	var names []string
	for i := range findings {
		if findings[i].name != "" {
			names = append(names, findings[i].name)
		}
	}
	if len(names) == 0 {
		return findings
	}
	answers := r.group.names.lookUp(ctx, names)
	for name, a := range answers {
		if a.err != nil && ctx.Err() == nil {
			r.group.opts.Logger.WarnContext(ctx, "a failure does not count, because its host has no address", "jail", r.jail.Name, "host", name, "error", a.err)
		}
	}
	var resolved []finding
	for _, f := range findings {
		if f.name == "" {
			resolved = append(resolved, f)
		}
		for _, addr := range answers[f.name].addrs {
			f.Offender = offenderAt(addr)
			resolved = append(resolved, f)
		}
	}
	return resolved
}

// admit appends a finding's offence, unless the jail ignores it.
func (g *Group) admit(ctx context.Context, j *running, f finding, offences []ipdb.Offence) []ipdb.Offence {
	event := Event{Kind: EventFound, Jail: j.Name, Offender: f.Offender, Time: f.Time, Reason: g.reasonToIgnore(ctx, j, &f)}
	if event.Reason != "" {
		event.Kind = EventIgnored
		g.opts.OnEvent(event)
		return offences
	}
	for range f.count {
		g.opts.OnEvent(event)
	}
	j.failures.Add(uint64(f.count))
	prefix, label := f.Offender.stored()
	if !prefix.IsSingleIP() {
		label = prefix.String()
	}
	o := ipdb.Offence{Addr: prefix.Addr(), Kind: f.kind, Count: f.count, Time: f.Time, Label: label, Origin: j.Name}
	if len(f.Lines) > 0 {
		o.Sample = sample(f.Lines[len(f.Lines)-1], f.Fields)
	}
	if len(j.Actions) > 0 && len(f.Lines) > 0 {
		key, _ := j.keyOf(&o)
		j.evidence.add(key, f.Failure, j.KeepLines, j.Window)
	}
	return append(offences, o)
}

func (g *Group) reasonToIgnore(ctx context.Context, j *running, f *finding) string {
	if p := f.Offender.Prefix; p.IsValid() {
		// A network is narrowed around what is exempt, later.
		first := offenderAt(p.Addr()).Prefix
		if reason := j.exemptions.reason(first); reason != "" {
			return reason
		}
		if g.opts.NeverBan.Overlaps(first) {
			return "never-ban list"
		}
	}
	if j.Ignore == nil {
		return ""
	}
	ignored, err := j.Ignore(ctx, f.Failure)
	if ctx.Err() == nil {
		g.setHealth(j.Name, "ignoring", err)
	}
	if ignored && err == nil {
		return "command"
	}
	return ""
}

// stateVersion is the first byte of a reader's state. The second says what kind of finder wrote the rest.
const stateVersion = 1

func (r *reader) kind() byte {
	switch {
	case r.jail.Filter != nil:
		return 'f'
	case r.jail.Detector != nil:
		return 'd'
	}
	return 'p'
}

// MarshalBinary implements intake.Stateful.
func (r *reader) MarshalBinary() ([]byte, error) {
	state, err := r.finder.MarshalBinary()
	return slices.Concat([]byte{stateVersion, r.kind()}, state), err
}

// UnmarshalBinary implements intake.Stateful.
func (r *reader) UnmarshalBinary(data []byte) error {
	if len(data) > 0 {
		if err := persist.CheckVersion(int(data[0]), stateVersion); err != nil {
			return fmt.Errorf("the state of jail %s: %w", r.jail.Name, err)
		}
	}
	if len(data) < 2 || data[1] != r.kind() {
		return r.finder.UnmarshalBinary(nil)
	}
	return r.finder.UnmarshalBinary(data[2:])
}
