package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/google/nftables"

	"github.com/nftward/nftward/internal/nfnl"
)

// findNFTBan decides which families NFTBan's table is in, and checks its sets.
func (t *Table) findNFTBan() error {
	if _, err := t.kernel.Set(t.tables[0], setID{role: ban}.name(true)); errors.Is(err, nfnl.ErrNotFound) {
		t.tables = []*nftables.Table{
			{Family: nftables.TableFamilyIPv4, Name: t.opts.Table},
			{Family: nftables.TableFamilyIPv6, Name: t.opts.Table},
		}
	}
	_, err := t.nftbanSets()
	return err
}

// nftbanSets returns the sets as their owner has declared them.
func (t *Table) nftbanSets() (map[setID]*nftables.Set, error) {
	sets := map[setID]*nftables.Set{}
	for _, s := range hostShapes {
		for _, r := range []role{ban, emergency, grey, pending, allow, suspect} {
			id := setID{role: r, shape: s}
			want := t.describe(id)
			actual, err := t.kernel.Set(want.Table, want.Name)
			switch {
			case errors.Is(err, nfnl.ErrNotFound):
				return nil, fmt.Errorf("%w: load NFTBan's ruleset first, or let the bot guard make a table of its own", err)
			case err != nil:
				return nil, err
			case !actual.Holds(want.KeyType) || !actual.HasTimeout || actual.Interval || actual.IsMap:
				return nil, fmt.Errorf("set %s of table %s is of the wrong kind: declare it with \"type %s; flags timeout;\"", want.Name, t.opts.Table, want.KeyType.Name)
			}
			want.Size = actual.Size
			sets[id] = want
		}
	}
	return sets, nil
}

// assignRoom decides which members wait, where a set is too small. None that the kernel has does.
func (t *Table) assignRoom(sets map[setID]*nftables.Set) error {
	t.overfull = false
	for id, wanted := range t.wanted {
		room := int(sets[id].Size)
		short := room > 0 && len(wanted) > room
		t.overfull = t.overfull || short
		for addr, m := range wanted {
			if m.waiting = false; short {
				_, present, err := t.kernel.Lookup(sets[id], addr.AsSlice())
				if err != nil {
					return err
				}
				if m.waiting = !present; present {
					room--
				}
			}
			wanted[addr] = m
		}
		for addr, m := range wanted {
			if m.waiting && room > 0 {
				m.waiting, room = false, room-1
				wanted[addr] = m
			}
		}
	}
	return nil
}

func (t *Table) roomForWaiting() bool {
	if !t.overfull {
		return false
	}
	t.wanted.expire(time.Now())
	for id, wanted := range t.wanted {
		if inForce := wanted.inForce(); inForce < len(wanted) && inForce < int(t.sets[id].Size) {
			return true
		}
	}
	return false
}

func (set members) inForce() (n int) {
	for _, m := range set {
		if !m.waiting {
			n++
		}
	}
	return n
}

func (t *Table) waiting() (sources []netip.Prefix) {
	if !t.overfull {
		return nil
	}
	for id, wanted := range t.wanted {
		for addr, m := range wanted {
			if m.waiting {
				sources = append(sources, id.shape.source(addr))
			}
		}
	}
	return sources
}
