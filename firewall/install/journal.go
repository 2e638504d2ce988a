//go:build linux

package install

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"go4.org/netipx"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftset"
	"github.com/nftward/nftward/internal/regular"
)

// journalFile has a line for each call of Edit, as in "@ip/nftfw/blacklist_22
// -192.0.2.1 +192.0.2.2". The line is written before the commit and its ending
// after, so an unfinished line means that the kernel's state is unknown. It is
// never synced, because the kernel does not outlive a power cut either.
const journalFile = "edits"

// Edit changes elements of the installed lists through netlink, in one
// transaction, at a cost that does not grow with a hash set. Get the edits from
// a [firewall.Index]. After an error nothing has changed: load the list instead.
//
// The edits go into a journal, which every process takes into account, so
// [Installer.Repair] keeps them. They reach [Options.Conf] with the next
// [Installer.Save] or [Installer.Load].
func (in *Installer) Edit(ctx context.Context, edits ...firewall.Edit) error {
	if edits = slices.DeleteFunc(slices.Clone(edits), isEmpty); len(edits) == 0 {
		return nil
	}
	dir, _, err := in.activeDir()
	if err != nil {
		return err
	}
	b, err := readRecord[build](filepath.Join(dir, manifestFile))
	if err != nil {
		return err
	} else if b == nil {
		return ErrNotLoaded
	}
	line, err := b.journalLine(edits)
	if err != nil {
		return err
	}
	f, err := os.OpenFile(filepath.Join(dir, journalFile), os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	defer f.Close()
	end, err := finishedLength(f)
	if err != nil {
		return err
	}
	// The space reserves room for the line's ending, which then cannot fail on a full disk.
	if _, err = f.WriteAt(append(line, ' '), end); err == nil {
		err = in.commitEdits(ctx, edits)
	}
	if err != nil {
		return errors.Join(err, f.Truncate(end))
	}
	_, err = f.WriteAt([]byte{'\n'}, end+int64(len(line)))
	return err
}

func (in *Installer) commitEdits(ctx context.Context, edits []firewall.Edit) error {
	conn, err := in.setWriter()
	if err != nil {
		return err
	}
	var tx nftset.Tx
	for _, e := range edits {
		set := kernelSet(e.Set)
		for _, r := range e.Delete {
			tx.Delete(set, nftset.Element{Range: r})
		}
		for _, r := range e.Add {
			tx.Add(set, nftset.Element{Range: r})
		}
	}
	return conn.Commit(ctx, &tx)
}

func kernelSet(id firewall.SetID) nftset.Set {
	return nftset.Set{Family: nftset.Family(id.Family.String()), Table: id.Table, Name: id.Name}
}

func finishedLength(f *os.File) (int64, error) {
	info, err := f.Stat()
	if err != nil || info.Size() == 0 {
		return 0, err
	}
	var last [1]byte
	if _, err := f.ReadAt(last[:], info.Size()-1); err != nil {
		return 0, err
	} else if last[0] != '\n' {
		return 0, drifted(interrupted)
	}
	return info.Size(), nil
}

func (b *build) journalLine(edits []firewall.Edit) (line []byte, _ error) {
	for _, e := range edits {
		if !b.hasSet(e.Set) {
			return nil, fmt.Errorf("%w with the set %v: load its list", ErrNotLoaded, e.Set)
		}
		line = append(line, " "+journalKey(e.Set)...)
		for i, r := range slices.Concat(e.Delete, e.Add) {
			if !fits(e.Set, r) {
				return nil, fmt.Errorf("set %v cannot hold %q", e.Set, r)
			}
			sign := " +"
			if i < len(e.Delete) {
				sign = " -"
			}
			line = appendRange(append(line, sign...), r)
		}
	}
	return line[1:], nil
}

func (b *build) hasSet(id firewall.SetID) bool {
	for _, p := range b.Parts {
		if p != nil && slices.ContainsFunc(p.Sets, func(r setRecord) bool { return r.id() == id }) {
			return true
		}
	}
	return false
}

func journalKey(id firewall.SetID) string {
	return "@" + id.Family.String() + "/" + id.Table + "/" + id.Name
}

// A journal is the net effect of the edits since a build was stored.
// Its lines are parsed only for a caller that needs them. The zero value is empty.
type journal struct {
	size  int
	parse func() (sets editedSets, finished int) // finished is the length of its whole, readable lines
}

type editedSets map[string]outcomes

// outcomes says of each edited element whether it is now in its set.
type outcomes map[netipx.IPRange]bool

func readJournal(dir string) (journal, error) {
	data, err := regular.ReadFile(filepath.Join(dir, journalFile), regular.MaxRuleset)
	return parseJournal(string(data)), unlessMissing(err)
}

func parseJournal(data string) journal {
	return journal{len(data), sync.OnceValues(func() (_ editedSets, finished int) {
		sets := editedSets{}
		for line := range strings.Lines(data) {
			if !strings.HasSuffix(line, "\n") || !sets.addLine(line) {
				break
			}
			finished += len(line)
		}
		return sets, finished
	})}
}

func (j journal) finished() (length int) {
	if j.size > 0 {
		_, length = j.parse()
	}
	return length
}

func (sets editedSets) addLine(line string) bool {
	var set outcomes
	for word := range strings.FieldsSeq(line) {
		if word[0] == '@' {
			if set = sets[word]; set == nil {
				set = outcomes{}
				sets[word] = set
			}
			continue
		}
		r, err := parseRange(word[1:])
		if err != nil || set == nil || word[0] != '+' && word[0] != '-' {
			return false
		}
		set[r] = word[0] == '+'
	}
	return true
}

func (j journal) of(id firewall.SetID) outcomes {
	if j.size == 0 {
		return nil
	}
	sets, _ := j.parse()
	return sets[journalKey(id)]
}

func (j journal) touches(p *part) bool {
	return slices.ContainsFunc(p.Sets, func(r setRecord) bool { return j.of(r.id()) != nil })
}

func (j journal) applyTo(sets []firewall.Set) []firewall.Set {
	sets = slices.Clone(sets)
	for i, set := range sets {
		edited := j.of(set.SetID)
		if edited == nil {
			continue
		}
		elements := slices.DeleteFunc(slices.Clone(set.Elements), func(r netipx.IPRange) bool {
			_, ok := edited[r]
			return ok
		})
		for r, present := range edited {
			if present && fits(set.SetID, r) {
				elements = append(elements, r)
			}
		}
		slices.SortFunc(elements, compareRanges)
		sets[i].Elements = elements
	}
	return sets
}

// dropUnfinishedEdit is for when the kernel has been loaded without that edit.
func (b *build) dropUnfinishedEdit() error {
	if b.journal.finished() == b.journal.size {
		return nil
	}
	return os.Truncate(filepath.Join(b.dir, journalFile), int64(b.journal.finished()))
}
