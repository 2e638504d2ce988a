package admin

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
)

// The bodies of requests and answers that have no exported type. openapi.json describes them.
type (
	banBody struct {
		Prefix  string `json:"prefix"`
		Seconds int64  `json:"seconds,omitempty"`
		Forever bool   `json:"forever,omitempty"`
		Note    string `json:"note,omitempty"`
		By      string `json:"by,omitempty"`
	}
	unbanBody struct {
		Prefix string `json:"prefix"`
		By     string `json:"by,omitempty"`
	}
	clearedBody struct {
		Cleared []netip.Prefix `json:"cleared"`
	}
	errorBody struct {
		Code    string `json:"code"`
		Message string `json:"error"`
	}
)

// errorCodes carry errors over the wire. Any other is "failed", with status 500.
var errorCodes = []struct {
	err    error
	code   string
	status int
}{
	{ErrInvalid, "invalid", http.StatusBadRequest},
	{ErrExempt, "exempt", http.StatusConflict},
	{errors.ErrUnsupported, "unsupported", http.StatusNotImplemented},
}

func (e *errorBody) Error() string { return e.Message }

func (e *errorBody) Unwrap() error {
	for _, known := range errorCodes {
		if known.code == e.Code {
			return known.err
		}
	}
	return nil
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

// ParsePrefix reads an address or a prefix as people write it, and returns it plain. It refuses
// one whose host bits look like a slip, such as 192.0.2.7/2. Its error wraps [ErrInvalid].
func ParsePrefix(text string) (netip.Prefix, error) {
	addrs, err := entry.ParseAllowed(strings.TrimSpace(text))
	if err != nil {
		return netip.Prefix{}, invalid("%v", err)
	}
	p, ok := addrs.Prefix()
	if !ok {
		return p, invalid("%s is a range that no prefix equals; give an address or a prefix", diag.Quote(text))
	}
	return p, nil
}

// params reads a query string, and keeps the first mistake.
type params struct {
	values url.Values
	err    error
}

func paramsOf(r *http.Request) *params {
	values, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil { // to pass over a damaged filter would choose everything
		err = invalid("%v", err)
	}
	return &params{values, err}
}

func param[T any](p *params, name string, parse func(string) (T, error)) (value T) {
	text := p.values.Get(name)
	delete(p.values, name)
	if text == "" || p.err != nil {
		return value
	}
	value, err := parse(text)
	if err != nil {
		p.err = invalid("%s is no value for %s", diag.Quote(text), name)
	}
	return value
}

func (p *params) text(name string) string {
	return param(p, name, func(text string) (string, error) { return text, nil })
}

func (p *params) prefix(name string) netip.Prefix { return param(p, name, ParsePrefix) }

func (p *params) time(name string) time.Time {
	return param(p, name, func(text string) (time.Time, error) { return time.Parse(time.RFC3339, text) })
}

func (p *params) number(name string, most uint64) uint64 {
	return param(p, name, func(text string) (uint64, error) {
		n, err := strconv.ParseUint(text, 10, 63)
		if n > most {
			return 0, strconv.ErrRange
		}
		return n, err
	})
}

// done refuses an unknown name, since a misspelt filter would choose everything.
func (p *params) done() error {
	for name := range p.values {
		return errors.Join(p.err, invalid("there is no parameter %s", diag.Quote(name)))
	}
	return p.err
}
