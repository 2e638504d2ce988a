package nfnl

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/backoff"
)

// Generation returns a number that every commit in the namespace changes, ours
// too. It takes microseconds, so it can be polled. It is never 0.
func (c *Conn) Generation() (generation uint32, err error) {
	err = c.query(context.Background(), header{kind: command(unix.NFT_MSG_GETGEN)}, nil, func(attrs wire) {
		generation = uint32(attrs.find(unix.NFTA_GEN_ID).number())
	})
	if errors.Is(err, unix.EINVAL) { // nfnetlink's answer for a subsystem that it lacks
		err = explain(unix.EOPNOTSUPP)
	}
	return generation, err
}

// A Set is a set in the kernel. Of its KeyType, only the magic and Bytes are filled in.
type Set struct {
	nftables.Set
	// Handle is new each time that a set is created in the same table.
	Handle uint64
	// Count is the number of elements, with expired ones not yet collected. It is
	// 0 on kernels that do not tell.
	Count int
}

// Holds reports whether the set's keys have this type.
func (s *Set) Holds(t nftables.SetDatatype) bool {
	return s.KeyType.GetNFTMagic() == t.GetNFTMagic() && s.KeyType.Bytes == t.Bytes
}

// Set describes a set, without reading its elements, or returns ErrNotFound.
func (c *Conn) Set(t *nftables.Table, name string) (*Set, error) {
	s := &Set{Set: nftables.Set{Table: t, Name: name}}
	h := header{kind: command(unix.NFT_MSG_GETSET), family: t.Family}
	err := c.query(context.Background(), h, inSet(&s.Set), func(attrs wire) {
		flags := attrs.find(unix.NFTA_SET_FLAGS).number()
		s.Constant = flags&unix.NFT_SET_CONSTANT != 0
		s.Interval = flags&unix.NFT_SET_INTERVAL != 0
		s.IsMap = flags&(unix.NFT_SET_MAP|unix.NFT_SET_OBJECT) != 0
		s.HasTimeout = flags&unix.NFT_SET_TIMEOUT != 0
		s.Dynamic = flags&unix.NFT_SET_EVAL != 0
		s.KeyType.SetNFTMagic(uint32(attrs.find(unix.NFTA_SET_KEY_TYPE).number()))
		s.KeyType.Bytes = uint32(attrs.find(unix.NFTA_SET_KEY_LEN).number())
		s.Timeout = duration(attrs.find(unix.NFTA_SET_TIMEOUT).number())
		s.Size = uint32(attrs.find(unix.NFTA_SET_DESC).find(unix.NFTA_SET_DESC_SIZE).number())
		s.Handle = attrs.find(attrSetHandle).number()
		s.Count = int(attrs.find(attrSetCount).number())
	})
	if err != nil {
		return nil, fmt.Errorf("%v: %w", subject{table: t, noun: "set", name: name}, err)
	}
	return s, nil
}

// Lookup returns the element with a key, or in an interval set the start of the
// range that has it. Its cost does not grow with the set. A missing set has nothing.
func (c *Conn) Lookup(s *nftables.Set, key []byte) (found Element, ok bool, err error) {
	h := header{kind: command(unix.NFT_MSG_GETSETELEM), family: s.Table.Family}
	request := inSet(s).nested(unix.NFTA_SET_ELEM_LIST_ELEMENTS, wire(nil).element(Element{Key: key}))
	err = c.query(context.Background(), h, request, func(attrs wire) {
		for e := range attrs.elements() {
			found, ok = e, !e.End
			found.Key = bytes.Clone(e.Key)
		}
	})
	if errors.Is(err, ErrNotFound) {
		err = nil
	}
	return found, ok, err
}

// Elements reads a whole set, sorted by key with an end before a start. The time
// grows with the square of its size. If the set keeps changing meanwhile, the
// result may lack some elements.
func (c *Conn) Elements(ctx context.Context, s *nftables.Set) ([]Element, error) {
	h := header{kind: command(unix.NFT_MSG_GETSETELEM), flags: unix.NLM_F_DUMP, family: s.Table.Family}
	const longestPause = time.Second
	for pause := time.Millisecond; ; pause *= 4 {
		var elems []Element
		err := c.query(ctx, h, inSet(s), func(attrs wire) {
			elems = slices.AppendSeq(elems, slices.Clone(attrs).elements())
		})
		if err != nil && !errors.Is(err, errInterrupted) {
			return nil, fmt.Errorf("%v: %w", subject{table: s.Table, noun: "set", name: s.Name}, err)
		}
		slices.SortFunc(elems, compareElements)
		read := len(elems)
		elems = slices.CompactFunc(elems, func(a, b Element) bool { return compareElements(a, b) == 0 })
		// While the kernel resizes a hash table, a dump repeats some elements in
		// place of others. A set that packets fill may never be still.
		if err == nil && len(elems) == read || s.Dynamic && pause > time.Millisecond || pause > longestPause {
			return elems, nil
		}
		if !backoff.Sleep(ctx, pause) {
			return nil, ctx.Err()
		}
	}
}

func compareElements(a, b Element) int {
	rank := func(e Element) int {
		if e.End {
			return 0
		}
		return 1
	}
	return cmp.Or(bytes.Compare(a.Key, b.Key), rank(a)-rank(b))
}
