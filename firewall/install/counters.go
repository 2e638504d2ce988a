//go:build linux

package install

import (
	"bytes"
	"context"
	"fmt"
	"regexp"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/nfnl"
)

// A Counter is what one rule, port forward or redirect has matched, in both families.
type Counter struct {
	// Origin is the value's own, or else names it as [firewall.Decision] does:
	// "incoming rule 1" for the first of those, or "PortForwards[0]".
	Origin  firewall.Origin `json:"origin"`
	Packets uint64          `json:"packets"`
	Bytes   uint64          `json:"bytes"`
}

// Counters returns those of the installed rules that have Counter set, in their
// order. The lists' rules are not among them.
//
// A counter goes on through loads, repairs and rollbacks for as long as its rule
// stays loaded and unchanged, wherever that moves. It misses what passes while nft runs, and
// restarts at boot and when another program deletes the table.
func (in *Installer) Counters(ctx context.Context) ([]Counter, error) {
	st, err := in.readState()
	if err != nil {
		return nil, err
	} else if st.active == nil {
		return nil, ErrNotLoaded
	}
	counts, err := in.counts(ctx, st.active.Table)
	if err != nil {
		return nil, err
	}
	var all []Counter
	seen := map[string]bool{}
	for _, s := range []firewall.Section{firewall.Incoming, firewall.Outgoing} {
		p := st.active.part(s)
		if p == nil {
			continue
		}
		rules, number := p.Rules.text(), 0
		for line := range bytes.Lines(rules.data) {
			number++
			if _, name := declaredCounter(line); name != "" && !seen[name] {
				v4, v6 := counts["ip"][name], counts["ip6"][name]
				all, seen[name] = append(all, Counter{rules.origin(number), v4.Packets + v6.Packets, v4.Bytes + v6.Bytes}), true
			}
		}
	}
	return all, nil
}

// counterValues are by family and name.
type counterValues map[string]map[string]nfnl.Count

func (in *Installer) counts(ctx context.Context, table string) (counterValues, error) {
	conn, err := in.kernel()
	values := counterValues{}
	for _, family := range []string{"ip", "ip6"} {
		if err == nil {
			values[family], err = conn.Counters(ctx, tableID{family, table}.kernel())
		}
	}
	return values, err
}

// countsToKeep is for a load, which must not fail for the sake of its counters.
func (in *Installer) countsToKeep(ctx context.Context, b *build) counterValues {
	values, err := in.counts(ctx, b.Table)
	if err != nil {
		in.log.Warn("the counters cannot be read, so they restart", "error", err)
	}
	return values
}

var counterDeclaration = regexp.MustCompile(`^add counter (ip6?) \S+ (\w+_[0-9a-f]{16}_\d+)\n$`)

// declaredCounter returns the rule's counter that a line declares, if any.
func declaredCounter(line []byte) (family, name string) {
	if m := counterDeclaration.FindSubmatch(line); m != nil {
		return string(m[1]), string(m[2])
	}
	return "", ""
}

// startingAt returns rules whose counters start at these values.
func startingAt(rules *text, values counterValues) *text {
	if len(values["ip"])+len(values["ip6"]) == 0 {
		return rules
	}
	out := &text{lines: rules.lines, spans: rules.spans}
	for line := range bytes.Lines(rules.data) {
		family, name := declaredCounter(line)
		if count, ok := values[family][name]; ok {
			line = fmt.Appendf(nil, "%s { packets %d bytes %d; }\n", bytes.TrimSpace(line), count.Packets, count.Bytes)
		}
		out.data = append(out.data, line...)
	}
	return out
}
