//go:build linux

package install

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/google/nftables"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/internal/persist"
)

// A kernelFingerprint is how the kernel looked when it held a build.
type kernelFingerprint struct {
	versioned
	Boot string `json:"boot"`
	// Build is empty while a load is under way.
	Build digest `json:"build"`
	// Objects has a fingerprint of each table, chain and set, by table. Those that
	// other programs add to our tables later are not among them, and do no harm.
	Objects map[string]map[string]string `json:"objects"`
	// Counts has the sizes of interval sets, where the kernel tells them.
	Counts map[string]int `json:"counts"`
}

func (in *Installer) readFingerprint() (*kernelFingerprint, error) {
	return readRecord[kernelFingerprint](in.path(fingerprintFile))
}

// writeFingerprint overwrites the file in place, which needs no new block on a full
// disk. A torn or missing fingerprint costs one needless load, so failure stops nothing.
func (in *Installer) writeFingerprint(s *kernelFingerprint) {
	in.verified.Store(0)
	if s == nil {
		s = &kernelFingerprint{versioned: thisVersion}
	}
	data, _ := json.Marshal(s) // strings and numbers only
	f, err := os.OpenFile(in.path(fingerprintFile), os.O_WRONLY|os.O_CREATE, 0o644)
	if err == nil {
		_, err = f.Write(data)
		err = errors.Join(err, f.Truncate(int64(len(data))), f.Close())
	}
	if err != nil {
		in.log.Warn("cannot record the kernel's state", "error", errors.Join(err, remove(in.path(fingerprintFile))))
	}
}

// recordLoaded records that the kernel now holds b. After a partial load, base is the
// earlier fingerprint and only the given lists are read again: damage that another
// program did meanwhile to the rest must not become part of the record.
func (in *Installer) recordLoaded(ctx context.Context, b *build, base *kernelFingerprint, lists []firewall.Section) {
	s, err := in.observe(context.WithoutCancel(ctx), b)
	if err != nil {
		in.log.Warn("cannot read the loaded firewall back", "error", err)
	} else if base != nil {
		for table, objects := range s.Objects {
			s.Objects[table] = merged(base.Objects[table], objects, lists)
		}
	}
	in.writeFingerprint(s)
}

// merged returns old, with the lists' chains and sets as they are now.
func merged(old, now map[string]string, lists []firewall.Section) map[string]string {
	ofLists := func(object string) bool {
		return slices.ContainsFunc(lists, func(s firewall.Section) bool {
			return object == "chain "+s.String() || strings.HasPrefix(object, "set "+s.String()+"_")
		})
	}
	out := map[string]string{}
	for object, fingerprint := range old {
		if !ofLists(object) {
			out[object] = fingerprint
		}
	}
	for object, fingerprint := range now {
		if ofLists(object) {
			out[object] = fingerprint
		}
	}
	return out
}

func (in *Installer) observe(ctx context.Context, b *build) (*kernelFingerprint, error) {
	conn, err := in.kernel()
	if err != nil {
		return nil, err
	}
	s := &kernelFingerprint{thisVersion, persist.BootID(), b.id(), map[string]map[string]string{}, map[string]int{}}
	for _, table := range b.Tables {
		layout, err := conn.Layout(ctx, table.kernel())
		if err != nil {
			return nil, err
		}
		s.Objects[table.String()] = layout.Objects
	}
	for _, record := range b.setRecords() {
		if !record.Interval {
			continue
		}
		if set, err := conn.Set(record.table().kernel(), record.Name); err == nil {
			s.Counts[record.id().String()] = set.Count
		}
	}
	return s, nil
}

// rebased returns the fingerprint for next, which holds what old and its journal do.
func (s *kernelFingerprint) rebased(old, next *build) *kernelFingerprint {
	if s == nil || s.Build != old.id() || old.journal.finished() < old.journal.size {
		return nil
	}
	c := *s
	c.Build, c.Counts = next.id(), maps.Clone(s.Counts)
	for _, record := range old.setRecords() {
		if old.journal.of(record.id()) != nil {
			delete(c.Counts, record.id().String())
		}
	}
	return &c
}

func (id tableID) kernel() *nftables.Table {
	family, _ := nfnl.Family(id.Family)
	return &nftables.Table{Family: family, Name: id.Name}
}

func (r setRecord) table() tableID { return tableID{r.id().Family.String(), r.Table} }

func (b *build) setRecords() (records []setRecord) {
	for _, s := range allSections() {
		if p := b.part(s); p != nil {
			records = append(records, p.Sets...)
		}
	}
	return records
}

const interrupted = "a change was interrupted"

func drifted(reason string) error { return fmt.Errorf("%w: %s", ErrDrift, reason) }
