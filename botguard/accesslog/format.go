package accesslog

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
)

// A Format is a compiled log format. It is safe for concurrent use.
type Format struct {
	line     *regexp.Regexp
	meanings []meaning // of its groups
}

// A piece is a variable under nginx's name for it, or if that is empty some literal text.
type piece struct{ variable, literal string }

// ParseFormat compiles nginx's log_format or Apache's LogFormat, given as the whole
// directive or as its string alone. It must have the client, the time, the status,
// and the request or its path.
//
// If it has no peer's address but a forwarded header, that header's last address is
// believed: nobody but the proxy may then reach the server.
func ParseFormat(text string) (*Format, error) {
	const longest = 8 << 10
	if len(text) > longest {
		return nil, errors.New("the log format is longer than 8 KiB")
	}
	pieces, err := parsePieces(strings.ReplaceAll(text, "\u00a0", " ")) // as pasted from a web page
	if err != nil {
		return nil, err
	}
	f, client := new(Format), clientPiece(pieces)
	var has [roles]bool
	var expr strings.Builder
	for i, p := range pieces {
		m, known := meanings[plainName(p.variable)]
		if i == client {
			m = meaning{role: rolePeer}
		}
		switch {
		case p.variable == "":
			expr.WriteString(regexp.QuoteMeta(p.literal))
		case known && (m.role != rolePeer || i == client):
			expr.WriteString("(" + variableExpr(pieces, i, client) + ")")
			f.meanings, has[m.role] = append(f.meanings, m), true
		default:
			expr.WriteString(variableExpr(pieces, i, client))
		}
	}
	for _, need := range []struct {
		has          bool
		what, remedy string
	}{
		{has[rolePeer], "client", "$remote_addr or %a"}, {has[roleTime], "time", "$time_local or %t"},
		{has[roleStatus], "status", "$status or %>s"}, {has[roleRequest] || has[roleTarget], "path", "$request or %r"},
	} {
		if !need.has {
			return nil, fmt.Errorf("the log format has no %s; add %s", need.what, need.remedy)
		}
	}
	if f.line, err = regexp.Compile("^" + strings.TrimSpace(expr.String()) + "$"); err != nil {
		return nil, errors.New("the log format is not UTF-8, or has too many fields")
	}
	return f, nil
}

func (f *Format) read(to *fields, line string) error {
	groups := f.line.FindStringSubmatch(line)
	if groups == nil {
		return fmt.Errorf("%s is not in the given format", diag.Quote(line))
	}
	for i, m := range f.meanings {
		to.offer(m, groups[i+1])
	}
	return nil
}

// clientPiece returns the index of the variable that has the client, or -1.
func clientPiece(pieces []piece) int {
	client, best := -1, meaning{role: roleForwarded + 1}
	for i, p := range pieces {
		if m, known := meanings[plainName(p.variable)]; known && (m.role < best.role || m.role == best.role && m.rank < best.rank && client >= 0) {
			client, best = i, m
		}
	}
	return client
}

// serversOwn has the expressions for the variables in which a client has no say.
var serversOwn = []struct {
	names *regexp.Regexp
	expr  string
}{
	{regexp.MustCompile(`^status$`), `\d{3}`},
	{regexp.MustCompile(`^time_local$`), `\d\d/\w{3}/\d{4}:[\d:]{8} [+-]\d{4}`},
	{regexp.MustCompile(`^time$`), `[\w/:.,+-]+(?: [\w/:.,+-]+)*?`},
	{regexp.MustCompile(`^upstream_(?:addr|status|\w+_(?:time|length)|bytes_\w+)$`), `[^ "]*(?:(?:,| :) [^ "]+)*`},
	{regexp.MustCompile(`^(?:\w+_(?:addr|port|time|length|sent)|time_iso8601|msec|scheme|pid|connection\w*|ssl_protocol|ssl_cipher|number)$`), `[\w.:%+-]*`},
}

// withoutSpaces has the variables that a client can fill, but not with spaces.
var withoutSpaces = regexp.MustCompile(`^(?:host|http_host|server_name|request_method|server_protocol)$`)

func ownExpr(variable string) string {
	for _, own := range serversOwn {
		if own.names.MatchString(variable) && !strings.HasPrefix(variable, "http_") {
			return own.expr
		}
	}
	return ""
}

// variableExpr returns the expression for pieces[i].
func variableExpr(pieces []piece, i, client int) string {
	if own := ownExpr(pieces[i].variable); own != "" {
		return own
	}
	excluded := excludedFrom(pieces, i, client)
	word, rest := `(?:[^ "\\`+excluded+`]|\\.)*`, `(?:[^"\\`+excluded+`]|\\.)*?`
	switch {
	case withoutSpaces.MatchString(pieces[i].variable):
		return word
	case i == client && excluded != "" && !strings.Contains(excluded, `\x2c`):
		return word + `(?:, ` + word + `)*`
	}
	return word + rest
}

// excludedFrom returns the bytes that pieces[i] must not have. Servers escape a client's
// quotes, so only the fields between the same two quotes as its address could shift it.
// With a client's text on both sides, a line with extra separators has two readings,
// and one of them blames a stranger.
func excludedFrom(pieces []piece, i, client int) string {
	if client < 0 {
		return ""
	}
	start, end := betweenQuotes(pieces, client)
	if i < start || i >= end || !slices.ContainsFunc(pieces[client+1:end], piece.hasClientsText) || !canShift(pieces[start:client+2]) {
		return ""
	}
	return separatorsIn(pieces[start:min(end+1, len(pieces))])
}

func (p piece) hasClientsText() bool { return p.variable != "" && ownExpr(p.variable) == "" }

// betweenQuotes returns the pieces around pieces[i] that have no quote.
func betweenQuotes(pieces []piece, i int) (start, end int) {
	for start = i; start > 0 && !strings.Contains(pieces[start-1].literal, `"`); {
		start--
	}
	for end = i; end < len(pieces) && !strings.Contains(pieces[end].literal, `"`); {
		end++
	}
	return start, end
}

// canShift reports whether a client can add separators to one of the pieces before the last.
func canShift(pieces []piece) bool {
	for i, p := range pieces[:len(pieces)-1] {
		endsAtSpace := withoutSpaces.MatchString(p.variable) && slices.ContainsFunc(pieces[i:], func(p piece) bool { return strings.Contains(p.literal, " ") })
		if p.hasClientsText() && !endsAtSpace {
			return true
		}
	}
	return false
}

// separatorsIn returns the bytes that stand between fields, for a set in an expression.
func separatorsIn(pieces []piece) (set string) {
	for _, c := range []byte(" \t|,;#~^[]()<>") {
		if slices.ContainsFunc(pieces, func(p piece) bool { return strings.IndexByte(p.literal, c) >= 0 }) {
			set += fmt.Sprintf(`\x%02x`, c)
		}
	}
	return set
}
