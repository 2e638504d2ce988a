package enforce

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/ipdb"
)

// groups numbers the rules whose bans have sets of their own. Number 0 is all the others.
type groups struct {
	rules   []string // from number 1
	numbers map[string]uint16
}

// Limits on Options.Rules. A rule's name goes into those of its sets and chains.
const (
	maxGroups  = 10_000
	maxRuleTag = 200
)

func newGroups(rules map[string][]Traffic) (*groups, error) {
	if len(rules) > maxGroups {
		return nil, fmt.Errorf("%w: more than %d rules have traffic of their own", ipdb.ErrInvalid, maxGroups)
	}
	g := &groups{numbers: map[string]uint16{}}
	for _, rule := range slices.Sorted(maps.Keys(rules)) {
		if rule == "" || len(ruleTag(rule)) > maxRuleTag {
			return nil, fmt.Errorf("%w: the rule name %q is empty or too long", ipdb.ErrInvalid, rule)
		}
		if slices.ContainsFunc(rules[rule], func(t Traffic) bool { return t.Answer > Reset || !slices.Contains([]int{0, 4, 6}, t.IPVersion) }) {
			return nil, fmt.Errorf("%w: rule %q has an unknown answer or IP version", ipdb.ErrInvalid, rule)
		}
		g.number(rule)
	}
	return g, nil
}

// number adds a rule if it is new, as one of an earlier process's sets may be.
func (g *groups) number(rule string) uint16 {
	if rule != "" && g.numbers[rule] == 0 {
		g.rules = append(g.rules, rule)
		g.numbers[rule] = uint16(len(g.rules))
	}
	return g.numbers[rule]
}

// ruleTag spells a rule's name with the characters that nft takes in its own names.
func ruleTag(rule string) string {
	var tag strings.Builder
	for _, c := range []byte(rule) {
		if c == '-' || c == '_' || '0' <= c && c <= '9' || 'a' <= c|' ' && c|' ' <= 'z' {
			tag.WriteByte(c)
		} else {
			fmt.Fprintf(&tag, "/%02x", c)
		}
	}
	return tag.String()
}

func ruleOfTag(tag string) (string, error) {
	return url.PathUnescape(strings.ReplaceAll(tag, "/", "%"))
}

// trafficChain names the chain that sorts a rule's banned packets at a hook.
func trafficChain(hook, rule string) string { return hook + "_" + ruleTag(rule) }

// answerChain names the chain that gives an answer.
func answerChain(a Answer) string {
	if a == Drop {
		return dropChain
	}
	return "reject_" + a.String()
}

// answerRules end a packet's way.
func answerRules(a Answer) []rule {
	icmp := func(code uint8) rule {
		return rule{&expr.Counter{}, &expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH, Code: code}}
	}
	switch a {
	case Drop:
		return []rule{{&expr.Counter{}, &expr.Verdict{Kind: expr.VerdictDrop}}}
	case HostUnreachable:
		return []rule{icmp(unix.NFT_REJECT_ICMPX_HOST_UNREACH)}
	case NoRoute:
		return []rule{icmp(unix.NFT_REJECT_ICMPX_NO_ROUTE)}
	case Prohibited:
		return []rule{icmp(unix.NFT_REJECT_ICMPX_ADMIN_PROHIBITED)}
	case Reset:
		reset := rule{&expr.Counter{}, &expr.Reject{Type: unix.NFT_REJECT_TCP_RST}}
		return []rule{slices.Concat(isProtocol(unix.IPPROTO_TCP), reset), icmp(unix.NFT_REJECT_ICMPX_PORT_UNREACH)}
	}
	return []rule{icmp(unix.NFT_REJECT_ICMPX_PORT_UNREACH)}
}

// rules send the traffic's packets to its answer.
func (t Traffic) rules(forwarded bool) (rules []rule) {
	var common rule
	if t.IPVersion != 0 {
		common = nfnl.IsFamily(t.IPVersion == 6)
	}
	if forwarded && !t.Routed {
		common = slices.Concat(common, isTranslated())
	}
	answer := rule{&expr.Verdict{Kind: expr.VerdictGoto, Chain: answerChain(t.Answer)}}
	protocols := []ipdb.Protocol{t.Protocol}
	if t.Protocol == 0 && len(t.Ports) == 0 {
		return []rule{slices.Concat(common, answer)}
	} else if t.Protocol == 0 {
		protocols = []ipdb.Protocol{ipdb.TCP, ipdb.UDP}
	}
	for _, protocol := range protocols {
		start := slices.Concat(common, isProtocol(byte(protocol)))
		if len(t.Ports) == 0 {
			rules = append(rules, slices.Concat(start, answer))
		}
		for _, r := range t.Ports {
			port := portIn(destinationPort, r.Low, max(r.Low, r.High))
			asked := slices.Concat(rule{&expr.Ct{Key: expr.CtKeyPROTODST, Register: 1}}, port[1:])
			rules = append(rules, slices.Concat(start, port, answer), slices.Concat(start, asked, answer))
		}
	}
	return rules
}

// isTranslated matches the connections that DNAT has sent elsewhere.
func isTranslated() rule {
	const dstNAT = 1 << 5 // IPS_DST_NAT
	zero := make([]byte, 4)
	return rule{
		&expr.Ct{Key: expr.CtKeySTATUS, Register: 1},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: binary.NativeEndian.AppendUint32(nil, dstNAT), Xor: zero},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: zero},
	}
}
