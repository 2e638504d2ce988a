package control

import (
	"context"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"iter"
	"net/netip"

	"github.com/nftward/nftward/ipdb"
)

// A ruleList is the rules that the program may have. It is kept in a store's
// checkpoints, spread over pages so that a change rewrites little.
type ruleList struct {
	store ipdb.Store
	boot  string
	pages [pageCount]map[ipdb.Key]entry
	dirty map[int]bool
}

const (
	pageFormat = 1
	pageCount  = 256
)

// An entry is a rule that was added, or for which add may have been called.
type entry struct {
	Added bool   `json:"added,omitempty"`
	ID    string `json:"id,omitempty"`
}

// A page is a checkpoint's value. Only the first has Boot.
type page struct {
	Format int          `json:"format"`
	Boot   string       `json:"boot,omitempty"`
	Rules  []storedRule `json:"rules"`
}

type storedRule struct {
	Prefix   netip.Prefix  `json:"prefix"`
	Name     []byte        `json:"name"` // another node's need not be UTF-8
	Protocol ipdb.Protocol `json:"protocol"`
	Port     uint16        `json:"port"`
	entry
}

func pageName(i int) string { return fmt.Sprintf("blocklist/control/%02x", i) }

func pageOf(key ipdb.Key) int { return int(crc32.ChecksumIEEE([]byte(key.String())) % pageCount) }

// IDs returns what the program answered for each ban that it has added, from the
// store that its [Enforcer] was given. An ID may be empty.
func IDs(ctx context.Context, store ipdb.Store) (map[ipdb.Key]string, error) {
	l, err := readRules(ctx, store)
	if err != nil {
		return nil, err
	}
	ids := map[ipdb.Key]string{}
	for key, e := range l.all() {
		if e.Added {
			ids[key] = e.ID
		}
	}
	return ids, nil
}

func readRules(ctx context.Context, store ipdb.Store) (*ruleList, error) {
	l := &ruleList{store: store, dirty: map[int]bool{}}
	for i := range l.pages {
		l.pages[i] = map[ipdb.Key]entry{}
		value, err := store.Checkpoint(ctx, pageName(i))
		if err != nil {
			return nil, err
		} else if len(value) == 0 {
			continue
		}
		var p page
		if err := json.Unmarshal(value, &p); p.Format > pageFormat {
			return nil, fmt.Errorf("the control program's rules: %w", ipdb.ErrNewerFormat)
		} else if err != nil {
			return nil, fmt.Errorf("the control program's rules: %w: %w", ipdb.ErrDamaged, err)
		}
		if i == 0 {
			l.boot = p.Boot
		}
		for _, r := range p.Rules {
			l.pages[i][ipdb.Key{Prefix: r.Prefix, Scope: ipdb.Scope{Rule: string(r.Name), Protocol: r.Protocol, Port: r.Port}}] = r.entry
		}
	}
	return l, nil
}

func (l *ruleList) setBoot(boot string) { l.boot, l.dirty[0] = boot, true }

func (l *ruleList) get(key ipdb.Key) (entry, bool) {
	e, found := l.pages[pageOf(key)][key]
	return e, found
}

func (l *ruleList) put(key ipdb.Key, e entry) {
	i := pageOf(key)
	l.pages[i][key], l.dirty[i] = e, true
}

func (l *ruleList) remove(key ipdb.Key) {
	i := pageOf(key)
	delete(l.pages[i], key)
	l.dirty[i] = true
}

func (l *ruleList) all() iter.Seq2[ipdb.Key, entry] {
	return func(yield func(ipdb.Key, entry) bool) {
		for _, entries := range &l.pages {
			for key, e := range entries {
				if !yield(key, e) {
					return
				}
			}
		}
	}
}

func (l *ruleList) save(ctx context.Context) error {
	if len(l.dirty) == 0 {
		return nil
	}
	var batch ipdb.Batch
	for i := range l.dirty {
		p := page{Format: pageFormat}
		if i == 0 {
			p.Boot = l.boot
		}
		for key, e := range l.pages[i] {
			p.Rules = append(p.Rules, storedRule{key.Prefix, []byte(key.Rule), key.Protocol, key.Port, e})
		}
		value, err := json.Marshal(p)
		if err != nil {
			return err
		}
		batch.Checkpoints = append(batch.Checkpoints, ipdb.Checkpoint{Name: pageName(i), Value: value})
	}
	if _, err := l.store.Apply(ctx, batch); err != nil {
		return fmt.Errorf("note the control program's rules: %w", err)
	}
	clear(l.dirty)
	return nil
}
