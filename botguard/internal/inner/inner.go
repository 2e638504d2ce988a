// Package inner is the part of a botguard.Guard that its sub-packages need and
// that is no promise to anyone else.
package inner

import (
	"context"
	"net/netip"
	"time"

	"github.com/nftward/nftward/internal/clientaddr"
)

// Of returns the inner side of a *botguard.Guard. That package sets it once,
// since this one cannot import it.
var Of func(guard any) Guard

// A Guard is the inner side of a botguard.Guard.
type Guard interface {
	// Settle does at once what Run would do in the background: the queued
	// lookups, the Enforcer's moves, the events and the state file.
	Settle(ctx context.Context) error
	// Identify checks a user agent's claim without waiting for DNS. A new claim
	// is Unsettled while it is looked up, so ask again later. A genuine crawler
	// is allowed or, if it is denied, banned. An impostor is left to the caller.
	Identify(addr netip.Addr, userAgent string) Identity
	// Verify is Identify for a client that claims nothing. It never gives Impostor.
	Verify(addr netip.Addr) Identity
	// Now returns the time by the Guard's clock.
	Now() time.Time
	// SignalLine applies one line of a signal file, or counts it and says why it
	// is invalid. A blank line is no error.
	SignalLine(line []byte) error
	// Proxies returns the Guard's, which only it may set.
	Proxies() *clientaddr.Proxies
	// Advance runs apply, and keeps a reader's positions by name. An empty one is
	// deleted. The state file gets all or nothing, so apply must not call what saves it.
	Advance(positions map[string][]byte, apply func())
	// Position returns what Advance last kept under name, or nil.
	Position(name string) []byte
	// Claim returns the name of the listed crawler that a user agent claims to be, or "".
	Claim(userAgent string) string
	// IsBudgeted reports whether a budget applies to addr, unless it is a verified crawler.
	IsBudgeted(addr netip.Addr) bool
	// Trial returns an unused copy of the Guard's budget. It must have one.
	Trial() Trial

	// Blocked yields the sources in Ban or Emergency with their reasons, in no order.
	Blocked(yield func(netip.Prefix, string) bool)
	// Exempts reports whether a prefix has an address that is never limited.
	Exempts(netip.Prefix) bool
	// WatchFeeder has check called by CheckFeeders, until ctx ends. It returns why a log or a
	// published list is of no use, although nothing fails.
	WatchFeeder(ctx context.Context, check func(context.Context) error)
	CheckFeeders(ctx context.Context) error
}

// A Trial is a site's budget, apart from the limits of each source.
type Trial interface {
	// Cost returns what a request takes from it, in pages.
	Cost(method, uri string) float64
	// Charge reports whether there is room for a request without a pass, and takes it.
	Charge(addr netip.Addr, cost float64, at time.Time) bool
}

// Without an AS, a network is a prefix of these lengths.
const (
	Network4 = 16
	Network6 = 32
)

// MaxAgent is how much of a user agent is examined.
const MaxAgent = 512

// An Identity says whether a client is the crawler that its user agent names.
type Identity uint8

// The identities.
const (
	NoClaim   Identity = iota // it names no listed crawler, or its address is exempt
	Unsettled                 // it names one, and there is no answer yet
	Genuine                   // it is a listed crawler, whatever it names
	Impostor                  // it names one, and is none
)

// IsTooWide reports whether a published range is wider than one operator's could
// be: /8 in IPv4, or /24 in IPv6.
func IsTooWide(p netip.Prefix) bool { return p.Bits() < 8 || p.Addr().Is6() && p.Bits() < 24 }
