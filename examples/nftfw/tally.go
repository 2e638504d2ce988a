//go:build linux

package main

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"strconv"
)

// A tally counts matches by address. Counting would otherwise take as long as
// matching, so the keys are the plain bits, which maps hash fastest.
type tally struct {
	v4 map[uint32]int
	v6 map[[16]byte]int
	// slots count in front of v4. Each belongs to the first address whose hash picks it.
	slots [1 << slotBits]struct{ key, count uint32 }
}

const slotBits = 15

type addressCount struct {
	Address netip.Addr `json:"addr"`
	Count   int        `json:"count"`
}

func (t *tally) add(addr netip.Addr, n int) {
	if t.v4 == nil {
		t.v4, t.v6 = make(map[uint32]int), make(map[[16]byte]int)
	}
	if addr.Is4() {
		bits := addr.As4()
		key := binary.BigEndian.Uint32(bits[:])
		slot := &t.slots[key*0x9e3779b1>>(32-slotBits)]
		if slot.count == 0 || slot.key == key && slot.count < 1<<31 {
			slot.key, slot.count = key, slot.count+uint32(n)
		} else {
			t.v4[key] += n
		}
	} else {
		t.v6[addr.As16()] += n
	}
}

// sorted puts most matches first, and equal counts in order of address.
func (t *tally) sorted() []addressCount {
	for _, slot := range &t.slots {
		if slot.count > 0 {
			t.v4[slot.key] += int(slot.count)
		}
	}
	clear(t.slots[:])
	counts := make([]addressCount, 0, len(t.v4)+len(t.v6))
	for key, n := range t.v4 {
		var bits [4]byte
		binary.BigEndian.PutUint32(bits[:], key)
		counts = append(counts, addressCount{netip.AddrFrom4(bits), n})
	}
	for bits, n := range t.v6 {
		counts = append(counts, addressCount{netip.AddrFrom16(bits), n})
	}
	slices.SortFunc(counts, func(a, b addressCount) int {
		if a.Count != b.Count {
			return cmp.Compare(b.Count, a.Count)
		}
		return a.Address.Compare(b.Address)
	})
	return counts
}

// write leaves any error for w's Flush.
func (t *tally) write(w *bufio.Writer) {
	var line []byte
	for _, c := range t.sorted() {
		line = append(c.Address.AppendTo(line[:0]), '\t')
		line = append(strconv.AppendInt(line, int64(c.Count), 10), '\n')
		_, _ = w.Write(line)
	}
}
