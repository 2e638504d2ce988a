package firewall

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"unicode/utf8"

	"go4.org/netipx"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/internal/textfile"
)

// ErrNewerFormat means that a later release wrote a ruleset's JSON. Every
// package's ErrNewerFormat is the same value.
var ErrNewerFormat = persist.ErrNewer

// formatVersion is that of a ruleset's JSON. Version 1 has no key for it, and
// lacks the template and the bulk addresses.
const formatVersion = 2

// maxJSON leaves room for several million entries.
const maxJSON = 512 << 20

// ReadRuleset reads what json.Marshal wrote for a [Ruleset], and gives the same
// values back. Unlike json.Unmarshal it refuses an unknown key, since a misspelt
// condition would widen a rule. The name appears in errors.
func ReadRuleset(name string, r io.Reader) (*Ruleset, error) {
	const remedy = "correct it, or restore the file"
	data, err := io.ReadAll(io.LimitReader(textfile.Decode(r), maxJSON+1))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	} else if len(data) > maxJSON {
		return nil, Problem{File: name, Cause: "the file is larger than 512 MiB", Remedy: "check that this is the right file"}
	}
	// The version is read alone, since a newer format's other fields may not decode.
	var head *struct{ Version jsonVersion }
	if err = json.Unmarshal(data, &head); errors.Is(err, ErrNewerFormat) {
		return nil, fmt.Errorf("%s: %w", name, err)
	} else if err == nil && head == nil {
		err = errors.New("it holds no ruleset")
	}
	rs := new(Ruleset)
	if err == nil {
		err = decodeStrictly(data, rs)
	}
	if err == nil {
		return rs, nil
	}
	p := Problem{File: name, Cause: diag.Escape(err.Error()), Remedy: remedy}
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		p.Line = 1 + bytes.Count(data[:min(int(syntax.Offset), len(data))], []byte{'\n'})
	}
	return nil, p
}

func decodeStrictly[T any](data []byte, into *T) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	return decoder.Decode(into)
}

// jsonVersion is a field, where methods on Ruleset would take over the JSON of
// every struct that embeds one.
type jsonVersion struct{}

func (jsonVersion) MarshalJSON() ([]byte, error) { return json.Marshal(formatVersion) }

func (*jsonVersion) UnmarshalJSON(data []byte) error {
	var version int
	if err := json.Unmarshal(data, &version); err != nil {
		return err
	}
	return persist.CheckVersion(version, formatVersion)
}

// UnmarshalJSON reads [Action.String], or the number.
func (a *Action) UnmarshalJSON(data []byte) error {
	return unmarshalName(data, a, Continue, "an action")
}

// UnmarshalJSON reads [Family.String], or the number.
func (f *Family) UnmarshalJSON(data []byte) error { return unmarshalName(data, f, IPv6, "a family") }

func unmarshalName[T interface {
	~uint8
	fmt.Stringer
}](data []byte, into *T, last T, what string) error {
	for value := range last + 1 {
		if text := string(data); text == strconv.Quote(value.String()) || text == strconv.Itoa(int(value)) {
			*into = value
			return nil
		}
	}
	if string(data) == "null" {
		return nil
	}
	return fmt.Errorf("%s is not %s", diag.Quote(data), what)
}

type templateJSON struct {
	Path  string `json:",omitzero"`
	Table string `json:",omitzero"`
	Text  string `json:",omitzero"`
	// Bytes stands for a text that is not UTF-8, which a JSON string would alter.
	Bytes []byte `json:",omitzero"`
}

// MarshalJSON returns the path, the table and the text. The zero value is {}.
func (t Template) MarshalJSON() ([]byte, error) {
	j := templateJSON{Path: t.path, Table: t.table, Text: t.text}
	if !utf8.ValidString(t.text) {
		j.Text, j.Bytes = "", []byte(t.text)
	}
	return json.Marshal(j)
}

// UnmarshalJSON reads [Template.MarshalJSON].
func (t *Template) UnmarshalJSON(data []byte) error {
	var j templateJSON
	if err := decodeStrictly(data, &j); err != nil {
		return err
	} else if j.Table != "" && !isIdentifier(j.Table) {
		return fmt.Errorf("%s cannot name a table", diag.Quote(j.Table))
	}
	*t = Template{path: j.Path, table: j.Table, text: cmp.Or(j.Text, string(j.Bytes))}
	return nil
}

type addressesJSON struct {
	Prefixes []netip.Prefix `json:",omitzero"`
	Named    *string        `json:",omitzero"`
	Not      bool           `json:",omitzero"`
}

// MarshalJSON returns an object with Prefixes or Named, and with Not.
func (a Addresses) MarshalJSON() ([]byte, error) {
	j := addressesJSON{Prefixes: a.prefixes, Not: a.negated}
	if a.isNamed() {
		j.Named = &a.name
	}
	return json.Marshal(j)
}

// UnmarshalJSON reads [Addresses.MarshalJSON]. Prefixes that are null match nothing.
func (a *Addresses) UnmarshalJSON(data []byte) error {
	var j addressesJSON
	var given struct{ Prefixes, Named json.RawMessage }
	if err := cmp.Or(decodeStrictly(data, &j), json.Unmarshal(data, &given)); err != nil {
		return err
	}
	switch {
	case given.Prefixes != nil && given.Named != nil:
		return errors.New("addresses have both Prefixes and Named")
	case j.Named != nil:
		*a = InNamedSet(*j.Named)
	case given.Prefixes != nil || given.Named != nil:
		*a = InPrefixes(j.Prefixes...)
	default:
		*a = Addresses{}
	}
	a.negated = j.Not
	return nil
}

// An ipSetJSON is an IPSet in JSON: an object, as it was when it held nothing.
type ipSetJSON struct{ Ranges []netipx.IPRange }

func toJSON(set *netipx.IPSet) *ipSetJSON {
	if set == nil {
		return nil
	}
	return &ipSetJSON{set.Ranges()}
}

func (j *ipSetJSON) set() (*netipx.IPSet, error) {
	if j == nil {
		return nil, nil
	}
	var b netipx.IPSetBuilder
	for _, r := range j.Ranges {
		b.AddRange(r)
	}
	return b.IPSet()
}

type listFields List // without the methods

type listJSON struct {
	listFields
	Bulk *ipSetJSON
}

// MarshalJSON returns the fields, with the ranges of Bulk.
func (l List) MarshalJSON() ([]byte, error) {
	return json.Marshal(listJSON{listFields(l), toJSON(l.Bulk)})
}

// UnmarshalJSON reads [List.MarshalJSON].
func (l *List) UnmarshalJSON(data []byte) error {
	j := listJSON{listFields(*l), toJSON(l.Bulk)}
	err := decodeStrictly(data, &j)
	if err == nil {
		j.listFields.Bulk, err = j.Bulk.set()
	}
	if err == nil {
		*l = List(j.listFields)
	}
	return err
}

// MarshalJSON returns each set's ranges.
func (sets AddressSets) MarshalJSON() ([]byte, error) {
	j := map[string]*ipSetJSON{}
	for name, set := range sets {
		j[name] = toJSON(set)
	}
	return json.Marshal(j)
}

// UnmarshalJSON reads [AddressSets.MarshalJSON].
func (sets *AddressSets) UnmarshalJSON(data []byte) error {
	var j map[string]*ipSetJSON
	if err := decodeStrictly(data, &j); err != nil || j == nil {
		return err
	}
	read := AddressSets{}
	for name, ranges := range j {
		var err error
		if read[name], err = ranges.set(); err != nil {
			return err
		}
	}
	*sets = read
	return nil
}
