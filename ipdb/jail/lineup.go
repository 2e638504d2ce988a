package jail

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/enforce"
)

const (
	maxName      = 64
	maxKeepLines = 100
)

// A lineup is the jails of one configuration.
type lineup struct {
	all    []*running
	byName map[string]*running
}

// running is a jail with its defaults filled in, and its parts made.
type running struct {
	Jail
	*lasting
	rule       string
	blocks     []admin.Traffic // Block, as package admin has it
	guardsSSH  func() bool
	exemptions *exemptions
	input      *intake.Input[ipdb.Offence] // nil without a detector
	reader     *reader
	presence   intake.Presence
}

// lasting is what a jail keeps across a reload.
type lasting struct {
	failures, bans, timeouts atomic.Uint64
	evidence                 evidence
}

// Check returns the error that [Open] would find in a jail, without asking the kernel or reading the log.
func (j Jail) Check() error {
	_, err := (&Group{opts: Options{Logger: slog.New(slog.DiscardHandler)}}).prepare(j, new(running))
	return err
}

// newLineup makes the parts of each jail. Those of the same name take over from old.
func (g *Group) newLineup(jails []Jail, old *lineup) (*lineup, error) {
	l := &lineup{byName: map[string]*running{}}
	var errs []error
	for _, j := range jails {
		r, err := g.prepare(j, cmp.Or(old.byName[j.Name], new(running)))
		if l.byName[j.Name] != nil {
			err = errors.New("there is another of that name")
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("jail %s: %w", diag.Quote(j.Name), err))
			continue
		}
		l.all, l.byName[j.Name] = append(l.all, r), r
	}
	return l, errors.Join(errs...)
}

func (g *Group) prepare(j Jail, old *running) (*running, error) {
	switch {
	case j.Name == "" || len(j.Name) > maxName || strings.ContainsFunc(j.Name, func(r rune) bool { return !unicode.IsGraphic(r) || unicode.IsSpace(r) }):
		return nil, fmt.Errorf("a name must have 1 to %d bytes, and no space", maxName)
	case j.Limit < 0 || j.Limit > 1<<30 || min(j.Window, j.Ban, j.Recall) < 0:
		return nil, errors.New("the limit or a time is out of range; for a ban without end give ipdb.Forever")
	}
	j.Limit, j.Window, j.Ban = cmp.Or(j.Limit, 5), cmp.Or(j.Window, 10*time.Minute), cmp.Or(j.Ban, time.Hour)
	j.Recall, j.IPv6Bits = cmp.Or(j.Recall, 24*time.Hour), cmp.Or(j.IPv6Bits, 64)
	j.KeepLines = min(cmp.Or(max(j.KeepLines, 0), j.Limit), maxKeepLines)
	if len(j.Block) == 0 {
		j.Block = []enforce.Traffic{{}}
	}
	r := &running{Jail: j, lasting: cmp.Or(old.lasting, new(lasting)), rule: rulePrefix + j.Name}
	r.blocks, r.guardsSSH = adminTraffic(j.Block), sync.OnceValue(r.findsSSH)
	var err error
	if r.exemptions, err = newExemptions(j.Exempt, j.ExemptNames, old.exemptions); err != nil {
		return nil, err
	}
	return r, g.addInput(r)
}

// rules returns what each jail's bans block, and those that a person makes outside any jail.
func (l *lineup) rules() map[string][]enforce.Traffic {
	rules := map[string][]enforce.Traffic{ipdb.ManualRule: {{}}} // which keeps them from containers too
	for _, j := range l.all {
		if !j.NoBlock {
			rules[j.rule] = slices.Clone(j.Block)
		}
	}
	return rules
}
