package fail2ban

import (
	"maps"
	"slices"
	"strings"

	"github.com/nftward/nftward/patterns/internal/linear"
	"github.com/nftward/nftward/patterns/internal/syntax"
)

// A field is the index of a capture's name among those of a filter.
type field int

// The fields that mean something to a detector. A session remembers those from fieldID on.
const (
	fieldSession field = iota
	fieldContent
	fieldSkipped
	fieldNoFail
	fieldForget
	fieldGained
	fieldID
	fieldIP4
	fieldIP6
	fieldDNS
	fieldCIDR
	fieldUser
)

// fieldNames are in the order of the constants.
var fieldNames = []string{"mlfid", "content", "skiplines", "nofail", "mlfforget", "mlfgained", "fid", "ip4", "ip6", "dns", "cidr", "user"}

// A capture says what a group of an expression does to its field.
type capture struct {
	field field
	how   captureKind
}

type captureKind uint8

const (
	sets    captureKind = iota
	fillsIn             // F-ALT_X: only if the field is empty
	extends             // F-TUPLE_X
)

// An expression is an Expr that is ready to run.
type expression struct {
	Expr
	tree *syntax.Node
	re   *linear.Capturing
	// closes means that a match ends its session and is no failure.
	closes   bool
	captures []capture // of the groups that re reports; one more is the whole match, if that is wanted
}

// A compiler makes the expressions of one filter.
type compiler struct {
	linear    linear.Compiler
	hosts     Hosts
	multiline bool
	names     []string // by field
}

func (c *compiler) compile(e Expr) (*expression, error) {
	tree, groups, bad := syntax.ParsePlain(replaceTags(e.Text, c.hosts), c.multiline)
	if bad != nil {
		// The column is one of the text without its tags.
		_, cause, hasColumn := strings.Cut(bad.Cause, ": ")
		if !hasColumn || !strings.Contains(e.Text, "<") {
			cause = bad.Cause
		}
		return nil, e.problem(cause, bad.Remedy)
	}
	x := &expression{Expr: e, tree: tree}
	always := func(name string) bool { return alwaysCaptures(tree, groups.Named[name]) }
	x.closes = always("mlfforget") && (always("nofail") || always("mlfgained")) && groups.Named["mlfid"] == 0
	var reported []int
	for _, how := range []captureKind{sets, fillsIn, extends} {
		for _, name := range slices.Sorted(maps.Keys(groups.Named)) {
			if capture := c.captureOf(name); capture.how == how {
				x.captures, reported = append(x.captures, capture), append(reported, groups.Named[name])
			}
		}
	}
	if c.multiline {
		tree = &syntax.Node{Op: syntax.Capture, Group: groups.Count + 1, Subs: []*syntax.Node{tree}}
		reported = append(reported, tree.Group)
	}
	x.re = c.linear.CompileCapturing(tree, reported)
	return x, nil
}

// alwaysCaptures reports whether every match of n has some text in a group.
func alwaysCaptures(n *syntax.Node, group int) bool {
	if n.Op == syntax.Capture && n.Group == group {
		return !n.MatchesEmpty()
	}
	return (n.Op == syntax.Concat || n.Op == syntax.Capture) &&
		slices.ContainsFunc(n.Subs, func(sub *syntax.Node) bool { return alwaysCaptures(sub, group) })
}

func (c *compiler) captureOf(group string) capture {
	name, _, _ := strings.Cut(group, copySuffix)
	how := sets
	if rest, ok := strings.CutPrefix(name, "alt_"); ok {
		name, how = rest, fillsIn
	} else if rest, ok := strings.CutPrefix(name, "tuple_"); ok {
		name, how = rest, extends
	}
	if how != sets {
		name = strings.TrimRight(name, "0123456789_")
	}
	switch {
	case how != sets && (name == "id" || name == "port"):
		name = "f" + name
	case name == "host": // from before there were tags
		name = "dns"
	}
	if !slices.Contains(c.names, name) {
		c.names = append(c.names, name)
	}
	return capture{field(slices.Index(c.names, name)), how}
}

// has reports whether an expression has a group for any of the fields.
func (x *expression) has(fields ...field) bool {
	return x != nil && slices.ContainsFunc(x.captures, func(c capture) bool { return slices.Contains(fields, c.field) })
}

func sieveOf(all ...*expression) *linear.Sieve {
	trees := make([]*syntax.Node, len(all))
	for i, x := range all {
		trees[i] = x.tree
	}
	return linear.NewSieve(trees)
}

// values holds each field's text, or nil.
type values [][]byte

// take adds the groups of the last match in text.
func (v values) take(x *expression, s *linear.Searcher, text []byte) {
	for i, c := range x.captures {
		start, end, ok := s.Group(i)
		switch {
		case !ok:
		case c.how == sets, c.how == fillsIn && len(v[c.field]) == 0 && end > start:
			v[c.field] = text[start:end:end]
		case c.how == extends:
			v[c.field] = appendToTuple(v[c.field], text[start:end], i > 0 && x.captures[i-1] == c)
		}
	}
}

// appendToTuple writes as Python prints one, since actions get that text.
func appendToTuple(old, item []byte, isTuple bool) []byte {
	if isTuple && len(old) > 0 {
		return slices.Concat(old[:len(old)-1], []byte(", '"), item, []byte("')"))
	}
	return slices.Concat([]byte("('"), old, []byte("', '"), item, []byte("')"))
}

func (v values) namesOffender() bool {
	return len(v[fieldID])+len(v[fieldIP4])+len(v[fieldIP6])+len(v[fieldDNS]) > 0
}
