// Package services translates between service names and port numbers, from a
// file in the format of /etc/services.
package services

import (
	"cmp"
	_ "embed" // for the built-in table
	"errors"
	"io"
	"io/fs"
	"strconv"
	"strings"

	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/internal/textfile"
)

// SystemFile is where the system keeps its table.
const SystemFile = "/etc/services"

//go:embed builtin.txt
var builtin string

// A Table holds services. In its methods, a protocol is a name such as "tcp",
// or empty for any. Letter case does not matter, and the first line that fits
// wins.
type Table struct {
	ports map[nameKey]uint16
	names map[portKey]string
}

type nameKey struct{ name, protocol string }

type portKey struct {
	port     uint16
	protocol string
}

// Load reads the file at path, or [SystemFile] if path is empty. Where there is
// no such file, as in many containers, it returns the built-in table.
func Load(path string) (*Table, error) {
	path = cmp.Or(path, SystemFile)
	f, err := regular.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return Builtin(), nil
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	return Read(path, f)
}

// Builtin returns a table of the common services.
func Builtin() *Table {
	t, _ := Read("built-in services", strings.NewReader(builtin)) // reading a short string cannot fail
	return t
}

// Read reads a table. Like the C library, it skips lines that make no sense.
func Read(name string, r io.Reader) (*Table, error) {
	t := &Table{ports: map[nameKey]uint16{}, names: map[portKey]string{}}
	lines := textfile.NewScanner(name, r)
	for lines.Scan() {
		t.add(textfile.Fields(strings.ToLower(textfile.CutComment(lines.Text(), "#"))))
	}
	if err := lines.Err(); err != nil {
		return nil, err
	}
	return t, nil
}

// add takes the fields of "name port/protocol alias...".
func (t *Table) add(fields []string) {
	if len(fields) < 2 {
		return
	}
	number, protocol, ok := strings.Cut(fields[1], "/")
	port, err := strconv.ParseUint(number, 10, 16)
	if !ok || err != nil {
		return
	}
	for _, protocol := range []string{protocol, ""} {
		keepFirst(t.names, portKey{uint16(port), protocol}, fields[0])
		keepFirst(t.ports, nameKey{fields[0], protocol}, uint16(port))
		for _, alias := range fields[2:] {
			keepFirst(t.ports, nameKey{alias, protocol}, uint16(port))
		}
	}
}

func keepFirst[K comparable, V uint16 | string](m map[K]V, key K, value V) {
	if _, ok := m[key]; !ok {
		m[key] = value
	}
}

// Port returns the port of a service's name or alias.
func (t *Table) Port(name, protocol string) (port uint16, ok bool) {
	port, ok = t.ports[nameKey{strings.ToLower(name), strings.ToLower(protocol)}]
	return port, ok
}

// TCPPort reads a number from 1 to 65535, or the name of a TCP service.
func (t *Table) TCPPort(text string) (port uint16, ok bool) {
	if n, err := strconv.ParseUint(text, 10, 16); err == nil && n > 0 {
		return uint16(n), true
	}
	return t.Port(text, "tcp")
}

// Name returns the name of the service on a port.
func (t *Table) Name(port uint16, protocol string) (name string, ok bool) {
	name, ok = t.names[portKey{port, strings.ToLower(protocol)}]
	return name, ok
}
