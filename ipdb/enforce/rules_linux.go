package enforce

import (
	"encoding/binary"
	"net"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/nfnl"
)

const (
	// dropChain is where the packets of banned sources go. Its name also marks a
	// table as ours, and gives the version of the table's layout.
	dropChain       = dropChainPrefix + "1"
	dropChainPrefix = "nftward_drop_v"

	// priority is after connection tracking and DNAT, and before the usual filters.
	priority = -10
)

// A rule is a list of expressions, or part of one.
type rule = []expr.Any

// A chain is a chain with its rules.
type chain struct {
	*nftables.Chain
	rules []rule
}

// chainsFor returns the chains that stop what is in the sets. None leads to a later one.
func chainsFor(table *nftables.Table, sets []ownSet, opts *Options) []chain {
	plain := func(name string, rules []rule) chain { return chain{&nftables.Chain{Table: table, Name: name}, rules} }
	answers := []Answer{Drop}
	var sorting, hooked []chain
	hook := func(name string, number *nftables.ChainHook, plainSets bool) {
		var lookups []rule
		for _, s := range sets {
			if s.rule == "" && plainSets {
				lookups = append(lookups, s.rules(&expr.Verdict{Kind: expr.VerdictGoto, Chain: dropChain})...)
			} else if s.rule != "" {
				lookups = append(lookups, s.rules(&expr.Verdict{Kind: expr.VerdictJump, Chain: trafficChain(name, s.rule)})...)
			}
			if s.rule == "" || slices.ContainsFunc(sorting, func(c chain) bool { return c.Name == trafficChain(name, s.rule) }) {
				continue
			}
			var rules []rule
			for _, traffic := range opts.Rules[s.rule] {
				rules, answers = append(rules, traffic.rules(name == "forward")...), append(answers, traffic.Answer)
			}
			sorting = append(sorting, plain(trafficChain(name, s.rule), rules))
		}
		c, policy := plain(name, lookups), nftables.ChainPolicyAccept
		c.Hooknum, c.Priority, c.Policy = number, nftables.ChainPriorityRef(priority), &policy
		hooked = append(hooked, c)
	}
	hook("input", nftables.ChainHookInput, true)
	if opts.Forward || len(opts.Rules) > 0 {
		hook("forward", nftables.ChainHookForward, opts.Forward)
	}
	var chains []chain
	slices.Sort(answers)
	for _, a := range slices.Compact(answers) {
		chains = append(chains, plain(answerChain(a), sparingRules(answerRules(a))))
	}
	return slices.Concat(chains, sorting, hooked)
}

// sparingRules give an answer to all but what the host itself depends on. They come
// after the lookups so that other packets do not pay for them.
func sparingRules(answer []rule) []rule {
	const (
		loopbackIndex  = 1
		replyDirection = 1
		firstEphemeral = 32768
		// Neighbour discovery is the ICMPv6 types between these.
		routerSolicitation, redirect = 133, 137
	)
	accept := rule{&expr.Verdict{Kind: expr.VerdictAccept}}
	dhcp := func(v6 bool, low uint16) rule {
		return slices.Concat(nfnl.IsFamily(v6), isProtocol(unix.IPPROTO_UDP), portIn(sourcePort, low, low+1), portIn(destinationPort, low, low+1), accept)
	}
	// The first rule of every answer takes any TCP packet.
	toTCP := slices.Concat(isProtocol(unix.IPPROTO_TCP), portIn(sourcePort, firstEphemeral, 65535), portIn(destinationPort, 0, firstEphemeral-1), answer[0])
	return append([]rule{
		slices.Concat(nfnl.MetaIs(expr.MetaKeyIIF, binary.NativeEndian.AppendUint32(nil, loopbackIndex)...), accept),
		// A connection older than its conntrack entry counts as opened by whichever
		// side spoke next. So one from a client's port to a service's is never a reply.
		toTCP,
		slices.Concat(rule{&expr.Ct{Key: expr.CtKeyDIRECTION, Register: 1}, &expr.Cmp{Register: 1, Data: []byte{replyDirection}}}, accept),
		slices.Concat(nfnl.IsFamily(true), isProtocol(unix.IPPROTO_ICMPV6), transportIn(0, []byte{routerSolicitation}, []byte{redirect}), accept),
		dhcp(false, 67),
		dhcp(true, 546),
	}, answer...)
}

// rules give a verdict on the packets that the set matches.
func (s ownSet) rules(verdict *expr.Verdict) []rule {
	// The key is laid out in consecutive 4-byte registers, from the start of register 1.
	addrLen := uint32(s.shape.addrLen())
	register := unix.NFT_REG32_00 + addrLen/4
	offset := uint32(12)
	if s.shape.v6 {
		offset = 8
	}
	lookup := rule{&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: addrLen}}
	if bits := int(s.shape.bits); !s.list && bits < 8*int(addrLen) {
		mask := net.CIDRMask(bits, 8*int(addrLen))
		lookup = append(lookup, &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: addrLen, Mask: mask, Xor: make([]byte, addrLen)})
	}
	if s.shape.protocol {
		lookup = append(lookup, &expr.Meta{Key: expr.MetaKeyL4PROTO, Register: register})
		register++
	}
	if s.shape.port {
		lookup = append(lookup, &expr.Payload{DestRegister: register, Base: expr.PayloadBaseTransportHeader, Offset: destinationPort, Len: 2})
	}
	lookup = append(lookup, &expr.Lookup{SourceRegister: 1, SetName: s.Name}, verdict)

	family := nfnl.IsFamily(s.shape.v6)
	if s.shape.port && !s.shape.protocol {
		return []rule{slices.Concat(family, isProtocol(unix.IPPROTO_TCP), lookup), slices.Concat(family, isProtocol(unix.IPPROTO_UDP), lookup)}
	}
	return []rule{slices.Concat(family, lookup)}
}

func isProtocol(protocol byte) rule { return nfnl.MetaIs(expr.MetaKeyL4PROTO, protocol) }

// Offsets in the headers of TCP, UDP and their like.
const sourcePort, destinationPort = 0, 2

func portIn(offset uint32, low, high uint16) rule {
	return transportIn(offset, binary.BigEndian.AppendUint16(nil, low), binary.BigEndian.AppendUint16(nil, high))
}

func transportIn(offset uint32, low, high []byte) rule {
	return rule{
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: uint32(len(low))},
		&expr.Cmp{Op: expr.CmpOpGte, Register: 1, Data: low},
		&expr.Cmp{Op: expr.CmpOpLte, Register: 1, Data: high},
	}
}
