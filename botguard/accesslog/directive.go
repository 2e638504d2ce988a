package accesslog

import (
	"cmp"
	"errors"
	"regexp"
	"strings"

	"github.com/nftward/nftward/internal/textfile"
)

var (
	directiveStart = regexp.MustCompile(`(?i)^(?:log_format\s+\S+(?:\s+escape=(\w+))?|LogFormat)\s+`)
	quotedString   = regexp.MustCompile(`^\s*(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)')`)
	// afterStrings may follow them: nginx's semicolon, or the name that Apache gives the format.
	afterStrings = regexp.MustCompile(`^(?:\s*;|\s+[\w-]+)?\s*(?:#.*)?$`)

	nginxVariable   = regexp.MustCompile(`\$(?:(\w+)|\{(\w+)\})`)
	apacheDirective = regexp.MustCompile(`%[<>]?(?:!?\d{3}(?:,\d{3})*)?[<>]?(?:\{([^}]*)\})?[<>]?(\^t[io]|[a-zA-Z%])`)

	unescape = strings.NewReplacer(`\"`, `"`, `\'`, `'`, `\t`, "\t", `\\`, `\`)
)

// parsePieces takes a format apart. Its last piece is literal, and may be empty.
func parsePieces(text string) (pieces []piece, _ error) {
	text = textfile.Trim(text)
	if start := directiveStart.FindStringSubmatch(text); start != nil {
		if strings.EqualFold(start[1], "none") {
			return nil, errors.New("with escape=none a client can write any line to the log; remove that from nginx's log_format")
		}
		text = text[len(start[0]):]
	}
	text = unescape.Replace(withoutQuotes(text))
	variable, convert := nginxVariable, func(groups []string) []piece {
		return []piece{{variable: strings.ToLower(groups[1] + groups[2])}}
	}
	if len(apacheDirective.FindAllString(text, -1)) > len(nginxVariable.FindAllString(text, -1)) {
		variable, convert = apacheDirective, fromApache
	}
	for {
		at := variable.FindStringIndex(text)
		if at == nil {
			return joinTimes(append(pieces, piece{literal: text})), nil
		}
		pieces = append(append(pieces, piece{literal: text[:at[0]]}), convert(variable.FindStringSubmatch(text))...)
		text = text[at[1]:]
	}
}

// withoutQuotes joins the strings that text consists of. A bare format stays as it is,
// even if its fields are quoted: a directive's strings have several fields.
func withoutQuotes(text string) string {
	var joined strings.Builder
	rest, several := text, false
	for groups := quotedString.FindStringSubmatch(rest); groups != nil; groups = quotedString.FindStringSubmatch(rest) {
		joined.WriteString(groups[1] + groups[2])
		rest, several = rest[len(groups[0]):], several || strings.Count(groups[0], "$")+strings.Count(groups[0], "%") > 1
	}
	if !several || !afterStrings.MatchString(rest) {
		return text
	}
	return joined.String()
}

// apacheVariables has nginx's names for Apache's letters.
var apacheVariables = map[string]string{
	"a": "remote_addr", "h": "remote_addr", "A": "server_addr", "r": "request", "U": "uri", "m": "request_method", "s": "status",
	"H": "server_protocol", "v": "server_name", "V": "host",
	"b": "number", "B": "number", "D": "number", "I": "number", "k": "number", "O": "number", "p": "number", "P": "number",
	"S": "number", "T": "number", "X": "number",
}

func fromApache(groups []string) []piece {
	switch argument, letter := groups[1], groups[2]; {
	case letter == "%":
		return []piece{{literal: "%"}}
	case letter == "t" && argument == "":
		return []piece{{literal: "["}, {variable: "time_local"}, {literal: "]"}}
	case letter == "t":
		return []piece{{variable: "time"}}
	case letter == "i":
		return []piece{{variable: "http_" + strings.ToLower(strings.ReplaceAll(argument, "-", "_"))}}
	case letter == "a" && argument == "c":
		return []piece{{variable: "realip_remote_addr"}}
	default:
		return []piece{{variable: cmp.Or(apacheVariables[letter], "other")}}
	}
}

// joinTimes makes one variable of a time that Apache is given in parts.
func joinTimes(pieces []piece) (joined []piece) {
	for _, p := range pieces {
		if n := len(joined); p.variable == "time" && n >= 2 && joined[n-2].variable == "time" && strings.Trim(joined[n-1].literal, ". ") == "" {
			joined = joined[:n-1]
		} else {
			joined = append(joined, p)
		}
	}
	return joined
}
