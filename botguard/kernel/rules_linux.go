package kernel

import (
	"encoding/binary"
	"net"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/internal/nfnl"
)

const (
	// guardChain sees each packet to a guarded port. Its name also marks a table
	// as ours, and gives the version of the table's layout.
	guardChain       = guardChainPrefix + "1"
	guardChainPrefix = "botguard_v"
	crawlerChain     = "crawler" // sees the packets of allowed sources
	admitChain       = "admit"   // sees the new connections of the rest
	refuseChain      = "refuse"  // sees those that a throttle stops
	openedChain      = "opened"  // sees the others again, once their handshake is finished

	// priority is after connection tracking and DNAT, and before the usual filters.
	priority = -10

	// suspectTimeout only tidies up when nothing reads the suspects.
	suspectTimeout = time.Hour
	// excessTimeout is how long refused excess waits for its source's next handshake.
	excessTimeout = time.Minute

	// statusAssured is set on a connection whose handshake is finished.
	statusAssured = 1 << 2
)

// sampleLimit keeps one /64 from filling the suspect set with its addresses.
var sampleLimit = botguard.Limit{Rate: botguard.Rate{Count: 1, Per: time.Second}, Burst: 8}

// A rule is a list of expressions, or part of one.
type rule = []expr.Any

type chain struct {
	*nftables.Chain
	rules []rule
}

// chains returns our own table's chains, each after those that it refers to.
func (t *Table) chains(sets []setID) []chain {
	table := t.tables[0]
	hooked := func(name string, hook *nftables.ChainHook) *nftables.Chain {
		return &nftables.Chain{Table: table, Name: name, Hooknum: hook, Priority: nftables.ChainPriorityRef(priority), Policy: new(nftables.ChainPolicyAccept)}
	}
	const loopbackIndex = 1
	input := []rule{slices.Concat(nfnl.MetaIs(expr.MetaKeyIIF, binary.NativeEndian.AppendUint32(nil, loopbackIndex)...), accept())}
	var forward []rule
	for _, port := range t.opts.Ports {
		input = append(input, slices.Concat(toPort(port), goTo(guardChain)))
		forward = append(forward, slices.Concat(translatedFrom(port), goTo(guardChain)))
	}
	return []chain{
		{&nftables.Chain{Table: table, Name: crawlerChain}, t.crawlerRules(sets)},
		{&nftables.Chain{Table: table, Name: refuseChain}, t.refuseRules()},
		{&nftables.Chain{Table: table, Name: openedChain}, t.openedRules()},
		{&nftables.Chain{Table: table, Name: admitChain}, t.admitRules()},
		{&nftables.Chain{Table: table, Name: guardChain}, t.guardRules()},
		{hooked("input", nftables.ChainHookInput), slices.Concat(input, forward)},
		{hooked("forward", nftables.ChainHookForward), forward},
	}
}

func (t *Table) guardRules() (rules []rule) {
	for _, s := range hostShapes {
		rules = append(rules, slices.Concat(family(s), in(allow, s), goTo(crawlerChain)))
	}
	admitted, metered := t.labels()
	return slices.Concat(rules, forEach(allShapes, t.drop(), ban, emergency), []rule{
		slices.Concat(isNew(), goTo(admitChain)),
		slices.Concat(metered.has(), accept()),
		slices.Concat(admitted.has(), ctHas(expr.CtKeySTATUS, statusAssured), goTo(openedChain)),
	})
}

func (t *Table) admitRules() []rule {
	admitted, _ := t.labels()
	return append(forEach(allShapes, goTo(refuseChain), grey, pending), admitted.set())
}

// refuseRules charge the meter, so that a throttled source can still earn a ban.
// The source of a first packet may be forged, so they make nobody suspect: they
// note the excess for openedRules.
func (t *Table) refuseRules() (rules []rule) {
	for _, s := range allShapes {
		rules = append(rules, slices.Concat(t.charge(s), add(setID{role: excess, shape: s}, excessTimeout)))
	}
	return append(rules, t.drop())
}

// openedRules make a source suspect if this handshake is above the rate, or an
// attempt before it was. The first test alone would miss a flood whose admitted
// connections each come just as the meter has a token.
func (t *Table) openedRules() []rule {
	_, metered := t.labels()
	rules := []rule{metered.set()}
	for _, s := range allShapes {
		rules = append(rules, slices.Concat(t.charge(s), markSuspect(s)), slices.Concat(family(s), in(excess, s), markSuspect(s)))
	}
	return rules
}

// markSuspect adds the whole address to the suspects, also where its /64 is metered.
func markSuspect(s shape) rule {
	if s == net6 {
		return slices.Concat(notIn(suspect, host6), update(setID{role: sample, shape: net6}, sampleLimit, within), markSuspect(host6))
	}
	return add(setID{role: suspect, shape: s}, suspectTimeout)
}

// charge meters the sources of one shape, and matches those above the suspect rate.
func (t *Table) charge(s shape) rule {
	match := family(s)
	if s != host4 {
		match = slices.Concat(match, lookup(setID{role: split, shape: net6}, s == net6))
	}
	return slices.Concat(match, update(setID{role: meter, shape: s}, t.opts.Suspect, over))
}

func (t *Table) crawlerRules(sets []setID) []rule {
	notNew := ctHas(expr.CtKeySTATE, expr.CtStateBitINVALID|expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED|expr.CtStateBitUNTRACKED)
	rules := append([]rule{slices.Concat(notNew, accept())}, forEach(hostShapes, t.drop(), allowRate)...)
	for _, id := range sets {
		if id.role == allowMax {
			count := &expr.Dynset{
				SrcRegKey: 1, SetName: setID{conns, id.shape, id.maxConn}.name(false), Operation: unix.NFT_DYNSET_OP_ADD,
				Exprs: rule{&expr.Connlimit{Count: id.maxConn, Flags: expr.NFT_CONNLIMIT_F_INV}},
			}
			rules = append(rules, slices.Concat(family(id.shape), lookup(id, false), key(id.shape), rule{count}, t.drop()))
		}
	}
	return rules
}

// forEach acts on what the sets match. An element with a limit matches only the excess.
func forEach(shapes []shape, action rule, roles ...role) (rules []rule) {
	for _, r := range roles {
		for _, s := range shapes {
			rules = append(rules, slices.Concat(family(s), in(r, s), action))
		}
	}
	return rules
}

func (t *Table) drop() rule {
	if t.opts.DryRun {
		return append(rule{&expr.Counter{}}, accept()...)
	}
	return rule{&expr.Counter{}, &expr.Verdict{Kind: expr.VerdictDrop}}
}

// accept ends only this table's part: the host's firewall still has its say.
func accept() rule { return rule{&expr.Verdict{Kind: expr.VerdictAccept}} }

func goTo(chain string) rule { return rule{&expr.Verdict{Kind: expr.VerdictGoto, Chain: chain}} }

func family(s shape) rule { return nfnl.IsFamily(s != host4) }

func isNew() rule { return ctHas(expr.CtKeySTATE, expr.CtStateBitNEW) }

func ctHas(key expr.CtKey, bits uint32) rule {
	return rule{
		&expr.Ct{Key: key, Register: 1},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: binary.NativeEndian.AppendUint32(nil, bits), Xor: make([]byte, 4)},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: make([]byte, 4)},
	}
}

func portIs(port uint16) *expr.Cmp {
	return &expr.Cmp{Register: 1, Data: binary.BigEndian.AppendUint16(nil, port)}
}

func toPort(port uint16) rule {
	return append(nfnl.MetaIs(expr.MetaKeyL4PROTO, unix.IPPROTO_TCP),
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2}, portIs(port))
}

// translatedFrom matches a client that dialled the port and was sent elsewhere
// by DNAT, as to a container.
func translatedFrom(port uint16) rule {
	const statusDNAT, original = 1 << 5, 0
	return slices.Concat(ctHas(expr.CtKeySTATUS, statusDNAT), nfnl.MetaIs(expr.MetaKeyL4PROTO, unix.IPPROTO_TCP), rule{
		&expr.Ct{Key: expr.CtKeyDIRECTION, Register: 1}, &expr.Cmp{Register: 1, Data: []byte{original}},
		&expr.Ct{Key: expr.CtKeyPROTODST, Register: 1, Direction: original}, portIs(port),
	})
}

// key loads the packet's source.
func key(s shape) rule {
	if s == host4 {
		return rule{&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: 12, Len: 4}}
	}
	load := rule{&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: 8, Len: 16}}
	if s == net6 {
		load = append(load, &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 16, Mask: net.CIDRMask(netBits, 128), Xor: make([]byte, 16)})
	}
	return load
}

func lookup(id setID, invert bool) rule {
	return append(key(id.shape), &expr.Lookup{SourceRegister: 1, SetName: id.name(false), Invert: invert})
}

func in(r role, s shape) rule    { return lookup(setID{role: r, shape: s}, false) }
func notIn(r role, s shape) rule { return lookup(setID{role: r, shape: s}, true) }

// add puts the packet's source in a set, or renews it there.
func add(id setID, timeout time.Duration) rule {
	return append(key(id.shape), &expr.Dynset{SrcRegKey: 1, SetName: id.name(false), Operation: unix.NFT_DYNSET_OP_UPDATE, Timeout: timeout})
}

// update charges the packet to its source's bucket in a meter.
func update(id setID, l botguard.Limit, match func(botguard.Limit) *expr.Limit) rule {
	return append(key(id.shape), &expr.Dynset{
		SrcRegKey: 1, SetName: id.name(false), Operation: unix.NFT_DYNSET_OP_UPDATE, Timeout: refillTime(l), Exprs: rule{match(l)},
	})
}
