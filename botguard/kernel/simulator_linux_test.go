package kernel

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/botguard"
)

// A simulator runs a Table's rules on a clock that the test moves, so that a
// test can try more timings than real packets allow. It is the Guard's Enforcer
// and SuspectReader.
type simulator struct {
	now    time.Time
	chains map[string][]rule
	sets   map[string]map[netip.Addr]*simElement
}

type simElement struct {
	end   time.Time
	limit *expr.Limit
	full  time.Time // when the limit's bucket is full again
}

// matches charges the element's limit, if it has one, as nft_limit does.
func (e *simElement) matches(now time.Time) bool {
	if e.limit == nil {
		return true
	}
	cost := time.Duration(e.limit.Unit) * time.Second / time.Duration(e.limit.Rate)
	full := now.Add(max(e.full.Sub(now), 0) + cost)
	within := full.Sub(now) <= cost*time.Duration(e.limit.Burst)
	if within {
		e.full = full
	}
	return within != e.limit.Over
}

func newSimulator(opts Options) *simulator {
	t := &Table{opts: opts.withDefaults(), tables: []*nftables.Table{{}}}
	k := &simulator{now: time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), chains: map[string][]rule{}, sets: map[string]map[netip.Addr]*simElement{}}
	for _, c := range t.chains(nil) {
		k.chains[c.Name] = c.rules
	}
	for _, set := range t.ownSets() {
		k.sets[set.Name] = map[netip.Addr]*simElement{}
	}
	return k
}

func (k *simulator) Rebuild(context.Context, []botguard.Placement) error { return nil }

func (k *simulator) Move(_ context.Context, moves []botguard.Move) error {
	for _, m := range moves {
		addr := m.To.Source.Addr()
		s, _ := shapeOf(m.To.Source)
		delete(k.sets[setID{role: stateRoles[m.From.State], shape: s}.name(false)], addr)
		slots, err := slotsFor(m.To, false, k.now)
		if err != nil {
			return err
		}
		for _, slot := range slots {
			e := &simElement{end: slot.end}
			if slot.limit.Burst > 0 {
				e.limit = over(slot.limit)
			}
			k.sets[slot.set.name(false)][addr] = e
		}
	}
	return nil
}

func (k *simulator) Suspects(context.Context) (suspects []netip.Addr, _ error) {
	for _, s := range hostShapes {
		for addr := range k.sets[setID{role: suspect, shape: s}.name(false)] {
			suspects = append(suspects, addr)
		}
	}
	for id, set := range tracesOf(suspects) {
		for addr := range set {
			delete(k.sets[id.name(false)], addr)
		}
	}
	return suspects, nil
}

// A simPacket is a packet to a guarded port, with its connection's state.
type simPacket struct {
	from          netip.Addr
	state, status uint32
	labels        [labelBytes]byte
}

// connect sends a SYN and, if that passes, the ACK that finishes the handshake.
func (k *simulator) connect(from netip.Addr) {
	p := &simPacket{from: from, state: expr.CtStateBitNEW}
	if k.passes(guardChain, p) {
		p.state, p.status = expr.CtStateBitESTABLISHED, statusAssured
		k.passes(guardChain, p)
	}
}

func (k *simulator) passes(chain string, p *simPacket) bool {
	for _, r := range k.chains[chain] {
		switch v := k.evaluate(r, p); {
		case v == nil:
		case v.Kind == expr.VerdictGoto:
			return k.passes(v.Chain, p)
		default:
			return v.Kind == expr.VerdictAccept
		}
	}
	return true
}

func (k *simulator) find(set string, key []byte) (netip.Addr, *simElement) {
	addr, _ := netip.AddrFromSlice(key)
	if e := k.sets[set][addr]; e != nil && e.end.After(k.now) {
		return addr, e
	}
	return addr, nil
}

// evaluate returns the rule's verdict, or nil.
func (k *simulator) evaluate(r rule, p *simPacket) *expr.Verdict {
	var register []byte
	for _, e := range r {
		match := true
		switch e := e.(type) {
		case *expr.Meta: // the family
			if register = []byte{unix.NFPROTO_IPV6}; p.from.Is4() {
				register[0] = unix.NFPROTO_IPV4
			}
		case *expr.Payload: // the source
			register = p.from.AsSlice()
		case *expr.Immediate:
			register = e.Data
		case *expr.Ct:
			register = p.conntrack(e, register)
		case *expr.Bitwise:
			for i := range register {
				register[i] &= e.Mask[i]
			}
		case *expr.Cmp:
			match = bytes.Equal(register, e.Data) != (e.Op == expr.CmpOpNeq)
		case *expr.Lookup:
			_, found := k.find(e.SetName, register)
			match = (found != nil && found.matches(k.now)) != e.Invert
		case *expr.Dynset:
			match = k.dynset(e, register).matches(k.now)
		case *expr.Counter:
		case *expr.Verdict:
			return e
		default:
			panic(fmt.Sprintf("the simulator lacks %T", e))
		}
		if !match {
			break
		}
	}
	return nil
}

func (k *simulator) dynset(d *expr.Dynset, key []byte) *simElement {
	addr, e := k.find(d.SetName, key)
	if e == nil {
		e = &simElement{end: k.now.Add(d.Timeout)}
		if len(d.Exprs) > 0 {
			e.limit = d.Exprs[0].(*expr.Limit)
		}
		k.sets[d.SetName][addr] = e
	} else if d.Operation == unix.NFT_DYNSET_OP_UPDATE {
		e.end = k.now.Add(d.Timeout)
	}
	return e
}

func (p *simPacket) conntrack(ct *expr.Ct, register []byte) []byte {
	switch {
	case ct.Key == expr.CtKeySTATE:
		return binary.NativeEndian.AppendUint32(nil, p.state)
	case ct.Key == expr.CtKeySTATUS:
		return binary.NativeEndian.AppendUint32(nil, p.status)
	case ct.SourceRegister:
		for i, bits := range register {
			p.labels[i] |= bits
		}
	}
	return slices.Clone(p.labels[:])
}
