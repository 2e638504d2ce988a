package accesslog

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/nftward/nftward/internal/diag"
)

// maxDepth is that of the deepest key in fieldNames.
const maxDepth = 3

func (f *fields) readJSON(line []byte) error {
	if err := f.readObject(line, "", 1); err != nil {
		return fmt.Errorf("bad JSON, as when nginx's log_format lacks escape=json: %s", diag.Quote(err.Error()))
	}
	if f.text[rolePeer] == "" || f.text[roleTime] == "" || f.text[roleStatus] == "" {
		return errors.New("the JSON lacks a client, a time or a status, such as remote_addr, time_iso8601 and status")
	}
	return nil
}

func (f *fields) readObject(text []byte, prefix string, depth int) error {
	var object map[string]json.RawMessage
	if err := json.Unmarshal(text, &object); err != nil {
		return err
	}
	if prefix == "request/headers/" { // Caddy logs all that the client sent
		f.logged[roleAgent] = true
	}
	for key, value := range object {
		name := prefix + plainName(key)
		m, known := meanings[name]
		switch {
		case isTraefikHeader(key) && m.role != roleAgent, strings.Contains(key, "/"):
		case value[0] == '{' && depth < maxDepth:
			_ = f.readObject(value, name+"/", depth+1) // it is valid
		case known:
			f.offer(m, scalarOf(value))
		}
	}
	return nil
}

// isTraefikHeader reports whether the client chose a key, as it did "request_Path".
func isTraefikHeader(key string) bool {
	name, ok := strings.CutPrefix(key, "request_")
	return ok && name != "" && 'A' <= name[0] && name[0] <= 'Z'
}

// scalarOf returns a string or a number as text. A list is the lines of a header.
func scalarOf(value json.RawMessage) (text string) {
	switch value[0] {
	case '"':
		_ = json.Unmarshal(value, &text)
	case '[':
		var lines []string
		_ = json.Unmarshal(value, &lines)
		text = strings.Join(lines, ", ")
	case '{', 'n':
	default:
		text = string(value)
	}
	return text
}
