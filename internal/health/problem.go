package health

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
)

// A Kind sorts problems, for programs. Package admin describes the values.
type Kind string

// The kinds that are found below package admin.
const (
	Fault          Kind = "fault"
	LogMissing     Kind = "log-missing"
	LogStale       Kind = "log-stale"
	LogBehind      Kind = "log-behind"
	LogUnreadable  Kind = "log-unreadable"
	ProxyOffenders Kind = "proxy-offenders"
	FeedStale      Kind = "feed-stale"
	StillOffending Kind = "still-offending"
)

// A Problem is one reason why a service protects less than it should.
type Problem struct {
	Kind Kind `json:"kind"`
	// Cause stays the same for as long as the problem lasts.
	Cause  string `json:"cause"`
	Remedy string `json:"remedy"`
	// Evidence is a log line or an address that shows it. It is hostile text.
	Evidence string `json:"evidence,omitempty"`
}

// Error returns "cause; remedy", safe to print on a terminal.
func (p Problem) Error() string { return diag.Problem{Cause: p.Cause, Remedy: p.Remedy}.Error() }

// GoesOnOffending returns the problem of an offender whom its ban does not stop.
func GoesOnOffending(example netip.Prefix) Problem {
	return Problem{
		Kind: StillOffending, Cause: "an address goes on offending while it is banned", Evidence: example.String(),
		Remedy: "ban the port that the daemon listens on, and forwarded traffic if it is in a container; behind a proxy, ban at the proxy",
	}
}

// Problems makes a problem of each line of an error. It keeps the kind and the remedy
// of a [Problem] that the error wraps, and the remedy of a diag.Problem.
func Problems(err error) (problems []Problem) {
	if err == nil {
		return nil
	}
	known := wrapped(nil, err)
	for line := range strings.SplitSeq(strings.TrimSpace(err.Error()), "\n") {
		p := Problem{Kind: Fault, Cause: diag.Escape(line)}
		if i := slices.IndexFunc(known, func(k Problem) bool { return strings.HasSuffix(line, k.Error()) }); i >= 0 {
			p = known[i]
			p.Cause = diag.Escape(strings.TrimSuffix(line, p.Error()) + p.Cause)
		}
		if i := strings.LastIndex(p.Cause, "; "); p.Remedy == "" && i > 0 {
			p.Cause, p.Remedy = p.Cause[:i], p.Cause[i+2:]
		} else if p.Remedy == "" {
			p.Remedy = "correct that; the service's log may say more"
		}
		problems = append(problems, p)
	}
	return problems
}

func wrapped(found []Problem, err error) []Problem {
	switch e := err.(type) { //nolint:errorlint // this is the walk that errors.As would make, but to every leaf
	case Problem:
		return append(found, e)
	case diag.Problem:
		remedy := e.Remedy
		e.Remedy = ""
		return append(found, Problem{Kind: Fault, Cause: e.Error(), Remedy: remedy})
	case interface{ Unwrap() error }:
		return wrapped(found, e.Unwrap())
	case interface{ Unwrap() []error }:
		for _, cause := range e.Unwrap() {
			found = wrapped(found, cause)
		}
	}
	return found
}
