package nfnl

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

// A Layout is what a table holds, short of its sets' elements.
type Layout struct {
	// Fingerprint changes when the table is deleted, replaced, flushed or made
	// dormant, and when a chain, rule or set is added, removed or altered. Traffic
	// and elements leave it alone, so to notice a flushed set, look up one of its
	// elements. It can be stored for a later process. A missing table's is "".
	Fingerprint string
	// Objects has a fingerprint of each part, under "table", "chain NAME" and
	// "set NAME". A chain's covers its rules. It is nil for a missing table.
	Objects map[string]string
	// Chains and Sets are names. Anonymous ones, which belong to a rule, are left out.
	Chains, Sets []string
	// LookedUp has the names of the sets in which a rule looks something up.
	LookedUp map[string]bool
	// Rules is the number of rules in all chains.
	Rules int
}

// dumpAttempts is how often a dump is begun again while other programs commit.
const dumpAttempts = 100

// Layout reads a table's layout. Its cost does not grow with the sets.
func (c *Conn) Layout(ctx context.Context, t *nftables.Table) (Layout, error) {
	for attempt := 1; ; attempt++ {
		layout, err := c.readLayout(ctx, t)
		switch {
		case err == nil:
			return layout, nil
		case errors.Is(err, ErrNotFound):
			return Layout{}, nil
		case !errors.Is(err, errInterrupted) || attempt == dumpAttempts:
			return Layout{}, fmt.Errorf("%v: %w", subject{table: t, noun: "table"}, err)
		}
	}
}

func (c *Conn) readLayout(ctx context.Context, t *nftables.Table) (Layout, error) {
	layout := Layout{LookedUp: map[string]bool{}}
	all, objects := sha256.New(), map[string]hash.Hash{}
	object := func(name string) digest {
		if objects[name] == nil {
			objects[name] = sha256.New()
		}
		return digest{io.MultiWriter(all, objects[name])}
	}
	parts := []struct {
		msg, flags uint16
		each       func(attrs wire)
	}{
		{unix.NFT_MSG_GETTABLE, 0, func(attrs wire) { object("table").add(attrs, attrTableHandle, unix.NFTA_TABLE_FLAGS) }},
		{unix.NFT_MSG_GETCHAIN, unix.NLM_F_DUMP, func(attrs wire) {
			name := attrs.find(unix.NFTA_CHAIN_NAME).text()
			object("chain "+name).add(attrs, unix.NFTA_CHAIN_HANDLE, unix.NFTA_CHAIN_NAME, unix.NFTA_CHAIN_HOOK, unix.NFTA_CHAIN_POLICY)
			if attrs.find(attrChainFlags).number()&chainBinding == 0 {
				layout.Chains = append(layout.Chains, name)
			}
		}},
		{unix.NFT_MSG_GETSET, unix.NLM_F_DUMP, func(attrs wire) {
			name, sum := attrs.find(unix.NFTA_SET_NAME).text(), digest{all}
			if attrs.find(unix.NFTA_SET_FLAGS).number()&unix.NFT_SET_ANONYMOUS == 0 {
				layout.Sets, sum = append(layout.Sets, name), object("set "+name)
			}
			sum.add(attrs, attrSetHandle, unix.NFTA_SET_NAME, unix.NFTA_SET_FLAGS, unix.NFTA_SET_TIMEOUT)
		}},
		{unix.NFT_MSG_GETRULE, unix.NLM_F_DUMP, func(attrs wire) {
			object("chain " + attrs.find(unix.NFTA_RULE_CHAIN).text()).addRule(attrs)
			layout.Rules++
			for _, e := range attrs.find(unix.NFTA_RULE_EXPRESSIONS).attrs() {
				if e.find(unix.NFTA_EXPR_NAME).text() == "lookup" {
					layout.LookedUp[e.find(unix.NFTA_EXPR_DATA).find(unix.NFTA_LOOKUP_SET).text()] = true
				}
			}
		}},
	}
	for _, part := range parts {
		h := header{kind: command(part.msg), flags: part.flags, family: t.Family}
		err := c.query(ctx, h, inTable(t), func(attrs wire) {
			// A dump of chains has those of every table.
			if attrs.find(unix.NFTA_TABLE_NAME).text() == t.Name {
				part.each(attrs)
			}
		})
		if err != nil {
			return Layout{}, err
		}
	}
	layout.Fingerprint, layout.Objects = fingerprint(all), make(map[string]string, len(objects))
	for name, sum := range objects {
		layout.Objects[name] = fingerprint(sum)
	}
	return layout, nil
}

func fingerprint(sum hash.Hash) string { return hex.EncodeToString(sum.Sum(nil)[:16]) }

type digest struct{ io.Writer }

// add hashes some of an object's attributes.
func (d digest) add(attrs wire, kinds ...uint16) {
	for _, kind := range kinds {
		_, _ = d.Write(wire(nil).attr(kind, attrs.find(kind)))
	}
}

// addRule hashes the expressions too, because a replaced rule can keep its handle.
func (d digest) addRule(attrs wire) {
	d.add(attrs, unix.NFTA_RULE_CHAIN, unix.NFTA_RULE_HANDLE)
	for _, e := range attrs.find(unix.NFTA_RULE_EXPRESSIONS).attrs() {
		d.add(e, unix.NFTA_EXPR_NAME)
		switch e.find(unix.NFTA_EXPR_NAME).text() {
		case "counter", "quota", "last", "match", "target": // their data can change with traffic
		default:
			d.add(e, unix.NFTA_EXPR_DATA)
		}
	}
}
