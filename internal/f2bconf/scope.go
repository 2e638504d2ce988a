package f2bconf

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
)

// Limits on the expansion of one value.
const (
	maxExpanded = 4 << 20
	maxLookups  = 100_000
)

// A Scope says where the keys of a jail, filter or action are looked for.
type Scope struct {
	Config *Config
	// Args come first.
	Args map[string]Value
	// Sections follow, in order, and then [DEFAULT].
	Sections []string
	// Known, if set, gives %(known/KEY)s where no earlier file has the key in Sections.
	Known func(key string) (Value, bool, error)
	// Missing, if set, gives what stands for a reference to a key that nothing has.
	Missing func(key string) (string, bool)
	// Tag says which <tags> name keys. Nil is none.
	Tag func(name string) bool
}

// Has reports whether a key has a value.
func (s Scope) Has(key string) bool {
	_, ok := s.find(key)
	return ok
}

// Get returns a key's value with its references and tags replaced. Without a value, only Key is set.
func (s Scope) Get(key string) (Value, bool, error) {
	v, ok := s.find(key)
	if !ok {
		return Value{Key: key}, false, nil
	}
	x := expansion{}
	text, err := x.expand(s, v)
	v.Text = text
	return v, true, err
}

func (s Scope) find(key string) (Value, bool) {
	if v, ok := s.findOwn(key, anyOrder); ok {
		return v, true
	}
	return s.Config.latest(Default, key, anyOrder)
}

// findOwn returns the value, not of [DEFAULT], that stood before a file was read.
func (s Scope) findOwn(key string, before int) (Value, bool) {
	if v, ok := s.Args[key]; ok && before > argOrder {
		v.order = argOrder
		return v, true
	}
	for _, section := range s.Sections {
		if v, ok := s.Config.latest(section, key, before); ok {
			return v, true
		}
	}
	return Value{}, false
}

// argOrder puts arguments after every file.
const argOrder = anyOrder - 1

// An expansion is the work on one value.
type expansion struct {
	open    []Value // the values that are being expanded
	lookups int
}

func (x *expansion) expand(s Scope, v Value) (string, error) {
	if slices.ContainsFunc(x.open, func(o Value) bool { return o.Key == v.Key && o.order == v.order && o.Line == v.Line }) {
		return "", x.problem(diag.Quote(v.Key)+" refers to itself", "for its earlier value write %(known/"+v.Key+")s")
	}
	x.open = append(x.open, v)
	defer func() { x.open = x.open[:len(x.open)-1] }()

	var out []byte
	var tags []int // where each "<" is in out that may still begin a tag
	for rest := v.Text; rest != ""; {
		var err error
		c := rest[0]
		rest = rest[1:]
		switch {
		case c == '%' && v.order != argOrder: // an argument has been through the jail's references
			out, rest, err = x.appendReference(out, rest, s, v)
		case c == '<' && s.Tag != nil:
			out, tags = append(out, c), append(tags, len(out))
		case c == '>' && len(tags) > 0:
			start := tags[len(tags)-1]
			tags = tags[:len(tags)-1]
			out, err = x.replaceTag(out, start, s, v)
		default:
			out = append(out, c)
		}
		if err == nil && (len(out) > maxExpanded || x.lookups > maxLookups) {
			err = x.problem(diag.Quote(v.Key)+" grows too large", "let it refer to fewer keys")
		}
		if err != nil {
			return "", err
		}
	}
	return string(out), nil
}

// problem blames the innermost value that a file has.
func (x *expansion) problem(cause, remedy string) error {
	for _, v := range slices.Backward(x.open) {
		if v.File != "" {
			return v.Problem(cause, remedy)
		}
	}
	return diag.Problem{Cause: cause, Remedy: remedy}
}

// appendReference takes what follows a percent sign off rest.
func (x *expansion) appendReference(out []byte, rest string, s Scope, from Value) ([]byte, string, error) {
	if after, ok := strings.CutPrefix(rest, "%"); ok {
		return append(out, '%'), after, nil
	}
	name, after, closed := strings.Cut(rest, ")")
	if !strings.HasPrefix(name, "(") || !closed || !strings.HasPrefix(after, "s") {
		return nil, "", x.problem(fmt.Sprintf("%s has a %% that begins no %%(reference)s", diag.Quote(from.Key)), "write %% for the sign itself")
	}
	text, found, err := x.lookUp(s, name[1:], from, false)
	if !found && s.Missing != nil {
		text, found = s.Missing(name[1:])
	}
	if err == nil && !found {
		err = x.problem(fmt.Sprintf("%s refers to %s, which is not set", diag.Quote(from.Key), diag.Quote(name[1:])), "set it, or correct the name")
	}
	return append(out, text...), after[1:], err
}

// replaceTag ends the tag that begins at out[start]. One that names no key stays.
func (x *expansion) replaceTag(out []byte, start int, s Scope, from Value) ([]byte, error) {
	name := string(out[start+1:])
	if name == "" || strings.ContainsAny(name, " <>") || !s.Tag(name) {
		return append(out, '>'), nil
	}
	text, found, err := x.lookUp(s, name, from, true)
	if !found {
		return append(out, '>'), err
	}
	return append(out[:start], text...), err
}

// lookUp returns the expanded value of KEY or SECTION/KEY.
func (x *expansion) lookUp(s Scope, name string, from Value, isTag bool) (text string, found bool, err error) {
	x.lookups++
	section, key, crosses := strings.Cut(name, "/")
	if !crosses {
		key = name
	}
	key = strings.ToLower(key)
	var v Value
	switch {
	case key == "__name__":
		return s.Sections[len(s.Sections)-1], true, nil
	case !crosses:
		v, found = s.find(key)
	case strings.EqualFold(section, Default):
		v, found = s.Config.latest(Default, key, anyOrder)
	case section == "known":
		if v, found = s.findOwn(key, from.order); !found && s.Known != nil {
			if v, found, err = s.Known(key); found {
				return v.Text, true, err
			}
		}
		if !found {
			v, found = knownDefault(s.Config, key, from)
		}
	case s.Config.sections[section] != nil:
		v, found = Scope{Config: s.Config, Sections: []string{section}}.find(key)
		if isTag { // its own references then look in that section first
			s.Sections = slices.Concat([]string{section}, s.Sections)
		}
	}
	if found {
		text, err = x.expand(s, v)
	}
	return text, found, err
}

// knownDefault returns the value of [DEFAULT], or the one before if that is the one that asks.
func knownDefault(c *Config, key string, from Value) (Value, bool) {
	before := anyOrder
	if slices.ContainsFunc(c.Values(Default)[key], func(v Value) bool { return v.order == from.order && v.Line == from.Line }) {
		before = from.order
	}
	return c.latest(Default, key, before)
}
