package enforce

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/google/nftables"
)

// An ownSet is a set in a [Table]: the bans of one shape, or the block list of
// one family. Its name says which, so that a later process can tell.
type ownSet struct {
	*nftables.Set
	shape shape
	list  bool
	rule  string // that of the shape's group
}

// newOwnSet describes a set with a name that is not taken. Names end in a number
// because a set is filled beside the one that it replaces.
func (t *Table) newOwnSet(s shape, list bool, taken []string) ownSet {
	family, fields := "4", []nftables.SetDatatype{nftables.TypeIPAddr}
	if s.v6 {
		family, fields[0] = "6", nftables.TypeIP6Addr
	}
	stem := fmt.Sprintf("ban%s_%d", family, s.bits)
	if s.protocol {
		stem, fields = stem+"_proto", append(fields, nftables.TypeInetProto)
	}
	if s.port {
		stem, fields = stem+"_port", append(fields, nftables.TypeInetService)
	}
	var rule string
	if s.group > 0 {
		rule = t.groups.rules[s.group-1]
		stem += "_of_" + ruleTag(rule)
	}
	if list {
		stem = "list" + family
	}
	set := &nftables.Set{Table: t.table, KeyType: nftables.MustConcatSetType(fields...), Interval: list, HasTimeout: !list}
	for n := 1; set.Name == "" || slices.Contains(taken, set.Name); n++ {
		set.Name = stem + "." + strconv.Itoa(n)
	}
	return ownSet{set, s, list, rule}
}

var ownSetName = regexp.MustCompile(`^(?:list([46])|ban([46])_(\d{1,3})(_proto)?(_port)?(?:_of_([\w/-]+))?)\.\d+$`)

// parseOwnSets describes those of the named sets that have names like ours.
func (t *Table) parseOwnSets(names []string) (sets []ownSet) {
	for _, name := range names {
		m := ownSetName.FindStringSubmatch(name)
		if m == nil {
			continue
		}
		bits, _ := strconv.Atoi(m[3])
		s := shape{v6: m[1]+m[2] == "6", bits: uint8(bits), protocol: m[4] != "", port: m[5] != ""}
		if rule, err := ruleOfTag(m[6]); bits <= 8*s.addrLen() && err == nil {
			s.group = t.groups.number(rule)
			set := t.newOwnSet(s, strings.HasPrefix(name, "list"), nil)
			set.Name = name
			sets = append(sets, set)
		}
	}
	return sets
}
