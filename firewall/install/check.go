//go:build linux

package install

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/internal/persist"
)

// Check returns an error that wraps [ErrDrift], and says why, if the kernel no
// longer holds what was loaded. It compares every table, chain and rule, and
// samples the sets. While nothing in the kernel changes, a repeated call takes
// microseconds. A load in another process looks like drift while it lasts.
func (in *Installer) Check(ctx context.Context) error {
	conn, err := in.kernel()
	if err != nil {
		return err
	}
	generation, err := conn.Generation()
	if err != nil {
		return err
	} else if in.verified.Load() == generation && in.hasManifest() {
		return nil
	}
	st, err := in.readState()
	if err != nil {
		return err
	} else if st.active == nil {
		return ErrNotLoaded
	}
	reason, err := in.drift(ctx, st)
	if err != nil {
		return err
	} else if reason != "" {
		return drifted(reason)
	}
	in.verified.Store(generation)
	return nil
}

// drift says how the kernel differs from the active build, or returns "".
func (in *Installer) drift(ctx context.Context, st *state) (string, error) {
	conn, err := in.kernel()
	b, s := st.active, st.fingerprint
	switch {
	case err != nil:
		return "", err
	case b == nil:
		return "nothing was loaded before", nil
	case s == nil || s.Build != b.id() || b.journal.finished() < b.journal.size:
		return interrupted, nil
	case s.Boot != persist.BootID():
		return "the system has restarted", nil
	}
	for _, table := range b.Tables {
		layout, err := conn.Layout(ctx, table.kernel())
		if err != nil {
			return "", err
		}
		if reason := compareObjects(table, s.Objects[table.String()], layout.Objects); reason != "" {
			return reason, nil
		}
	}
	for _, record := range b.setRecords() {
		if ok, err := holds(conn, record, b.journal.of(record.id()), s); err != nil {
			return "", err
		} else if !ok {
			return fmt.Sprintf("the elements of set %v have changed", record.id()), nil
		}
	}
	return "", nil
}

func compareObjects(table tableID, want, got map[string]string) string {
	if got == nil {
		return fmt.Sprintf("table %v is gone", table)
	} else if want["table"] != got["table"] {
		return fmt.Sprintf("table %v was replaced or switched off", table)
	}
	for _, object := range slices.Sorted(maps.Keys(want)) {
		if got[object] != want[object] {
			return fmt.Sprintf("%s of table %v has changed", object, table)
		}
	}
	return ""
}

// holds tests a set without reading it: by its size, and by a few elements.
func holds(conn *nfnl.Conn, record setRecord, edited outcomes, s *kernelFingerprint) (bool, error) {
	set, err := conn.Set(record.table().kernel(), record.Name)
	if errors.Is(err, nfnl.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	samples := slices.Clone(record.Samples)
	var fresh []netip.Addr
	least, most := record.Count, record.Count
	for r, present := range edited {
		if present {
			most++
			if len(fresh) < samplesPerSet {
				fresh = append(fresh, r.From())
			}
		} else {
			least--
			samples = slices.DeleteFunc(samples, r.Contains)
		}
	}
	recordedCount, counted := s.Counts[record.id().String()]
	switch {
	case set.Count == 0: // empty, or the kernel does not tell
	case !record.Interval && (set.Count < least || set.Count > most):
		return false, nil
	case counted && edited == nil && set.Count != recordedCount:
		// The kernel's count of intervals is only good for comparing with itself.
		return false, nil
	}
	for _, addr := range append(samples, fresh...) {
		if _, ok, err := conn.Lookup(&set.Set, addr.AsSlice()); !ok {
			return false, err
		}
	}
	return true, nil
}
