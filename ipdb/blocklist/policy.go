package blocklist

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
)

// PolicyOptions configure [NewPolicy].
type PolicyOptions struct {
	// NetNS is a descriptor of the network namespace whose interfaces the rules
	// name. It must stay open while the policy is in use. 0 is the process's own.
	NetNS int
	// OnHealth, if set, is told by [Policy.Run] why it cannot follow the interfaces,
	// and nil when it can.
	OnHealth func(error)
}

// A Policy is an [ipdb.Policy] that judges offences by their [ipdb.Socket] and a
// [Config]. It is safe for concurrent use, and judging takes no lock.
type Policy struct {
	opts   PolicyOptions
	mu     sync.Mutex // held to replace tables
	tables atomic.Pointer[tables]
}

type tables struct {
	config                *Config
	local, remote, spared *index
}

var _ ipdb.Policy = (*Policy)(nil)

// NewPolicy returns a policy for the interfaces' present addresses. To follow
// their changes, call [Policy.Run].
func NewPolicy(config *Config, opts PolicyOptions) (*Policy, error) {
	p := &Policy{opts: opts}
	if err := p.SetConfig(config); err != nil {
		return nil, err
	}
	return p, nil
}

// SetConfig replaces the rules, all at once. After an error the old ones stay.
func (p *Policy) SetConfig(config *Config) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	spared := slices.DeleteFunc(slices.Clone(config.remote), func(r *rule) bool { return !r.spares() })
	return p.publish(tables{config: config, remote: newIndex(config.remote, nil), spared: newIndex(spared, nil)})
}

// publish completes the tables with the interfaces' addresses, and puts them to use.
func (p *Policy) publish(t tables) error {
	interfaces, err := listInterfaces(p.opts.NetNS)
	if err != nil {
		return err
	}
	t.local = newIndex(t.config.local, interfaces)
	p.tables.Store(&t)
	return nil
}

// Run follows the interfaces and their addresses until ctx ends. It fails only if it
// cannot begin. Later the last addresses stay in use while it tries again.
func (p *Policy) Run(ctx context.Context) error {
	tell := func(err error) {
		if p.opts.OnHealth != nil {
			p.opts.OnHealth(err)
		}
	}
	return watchInterfaces(ctx, p.opts.NetNS, func() {
		delay := backoff.Delay{Max: 2 * time.Second}
		for {
			err := p.refresh()
			tell(err)
			if err == nil || !delay.Wait(ctx) {
				return
			}
		}
	})
}

func (p *Policy) refresh() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.publish(*p.tables.Load())
}

// A Match is the rule for an offence, and where it comes from.
type Match struct {
	// Local and Remote are the lines that matched: several, if lines of different
	// files were merged. Remote may be empty.
	Local, Remote []Line

	// Key is what is counted and banned. Its prefix is longer than the name's
	// mask asks where that would take in the address of a remote line that never bans,
	// or a NAT64 or Teredo address.
	Key     ipdb.Key
	Limit   int           // nfail; 0 never bans
	Disable time.Duration // may be [ipdb.Forever]
}

// Explain returns the rule that [Policy.Judge] applies to an offence, or false
// if no local line matches it.
func (p *Policy) Explain(o ipdb.Offence) (Match, bool) {
	m, ok := p.match(&o)
	m.Local, m.Remote = slices.Clone(m.Local), slices.Clone(m.Remote)
	return m, ok
}

// TCPPorts returns the ports of the local lines that can ban a TCP client. 0 stands for every port.
func (p *Policy) TCPPorts() (ports []uint16) {
	const stream = 1 // SOCK_STREAM
	for _, r := range p.tables.Load().config.local {
		if (r.protocol == 0 || r.protocol == ipdb.TCP) && (r.sockType == 0 || r.sockType == stream) && r.resolve(action{}).nfail > 0 {
			ports = append(ports, r.port)
		}
	}
	slices.Sort(ports)
	return slices.Compact(ports)
}

// Spares reports whether a ban could cut off somebody whom a remote line never
// bans. Use it on bans that this policy did not make, such as other nodes'.
func (p *Policy) Spares(key ipdb.Key) bool {
	spared := p.tables.Load().spared
	return spared.cutAround(key) || spared.cutInside(key)
}

func plain(addr netip.Addr) netip.Addr { return addr.Unmap().WithZone("") }

func (p *Policy) match(o *ipdb.Offence) (m Match, ok bool) {
	t, socket, peer := p.tables.Load(), &o.Socket, plain(o.Addr)
	local := plain(socket.Addr.Addr())
	if peer.Is4() && local.IsUnspecified() {
		local = netip.IPv4Unspecified()
	}
	r := t.local.match(local, socket, familyOf(peer))
	if r == nil || !peer.IsValid() {
		return Match{}, false
	}
	a := r.resolve(action{})
	m.Local = r.lines
	if r = t.remote.match(peer, socket, familyOf(peer)); r != nil {
		a, m.Remote = r.resolve(a), r.lines
	}

	scope := ipdb.Scope{Rule: a.name, Protocol: socket.Protocol, Port: socket.Addr.Port()}
	m.Key = ipdb.Key{Prefix: netip.PrefixFrom(peer, peer.BitLen()), Scope: scope}
	if a.bits != star && a.bits < peer.BitLen() {
		// This cannot fail, since nothing is inside a single address.
		m.Key.Prefix, _ = reserved.Narrow(reserved.Mask(peer, a.bits, a.bits), peer, func(p netip.Prefix) bool {
			return t.spared.cutInside(ipdb.Key{Prefix: p, Scope: scope})
		})
	}
	m.Limit, m.Disable = max(a.nfail, 0), a.disable
	return m, true
}

// Judge implements [ipdb.Policy]. A ban covers the socket's protocol and port,
// so an offence without them is banned from all.
func (p *Policy) Judge(o ipdb.Offence) (ipdb.Verdict, bool) {
	m, ok := p.match(&o)
	if !ok {
		return ipdb.Verdict{}, false
	}
	v := ipdb.Verdict{
		Key:    m.Key,
		Time:   o.Time,
		Weight: max(o.Count, 1),
		Terms:  ipdb.Terms{Limit: m.Limit, Window: m.Disable, Ban: m.Disable},
		Label:  o.Label,
		Sample: o.Sample,
	}
	switch {
	case o.Kind == ipdb.Success:
		v.Action = ipdb.ActionForgive
	case m.Limit == 0:
		v.Terms.Ban = 0
	case o.Kind == ipdb.Abuse:
		v.Action, v.Weight = ipdb.ActionBan, m.Limit
	}
	return v, true
}
