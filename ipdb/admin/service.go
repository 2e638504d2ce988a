package admin

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/nftward/nftward/ipdb"
)

// A Service is something that bans. It is safe for concurrent use, and no call holds up a ban for long.
// A [Server] has checked the arguments, and made addresses plain: unmapped, and without host bits.
type Service interface {
	// Status fills in what the service knows: Problems, Logs, Repairs and SSH. It is called
	// every two seconds, so it must be cheap.
	Status(ctx context.Context) (Status, error)
	// Bans returns a page of the bans in force. [Query.Select] does the paging.
	Bans(ctx context.Context, q Query) (BanPage, error)
	// Why says what touches an address. Port 0 asks about every port. For a network it gives the
	// exemptions, the lists and some of the bans that overlap it.
	Why(ctx context.Context, prefix netip.Prefix, port uint16) (Answer, error)
	// Ban returns once the ban is in force, on all the ports that the service guards.
	Ban(ctx context.Context, r BanRequest) error
	// Unban clears the bans and counts that overlap a prefix, and returns the prefixes that
	// had any. It leaves a wider ban that a person made, and lists.
	Unban(ctx context.Context, prefix netip.Prefix) ([]netip.Prefix, error)
	// Watch returns at once. Until ctx ends, it has notify called for each ban that begins or
	// ends, with the event's Kind and Ban, and By and Evidence if they are known. Notify never blocks.
	Watch(ctx context.Context, notify func(Event))
}

// A BanRequest is a ban that a person asks for.
type BanRequest struct {
	Prefix netip.Prefix
	For    time.Duration // positive; may be [ipdb.Forever]
	Note   string        // up to 512 bytes
	By     string        // who asks, for the history; up to 128 bytes
}

// Errors for [errors.Is]. They pass from a [Service] through a [Server] to a [Client].
// So does [errors.ErrUnsupported], for a ban that a service cannot make.
var (
	// ErrInvalid means that a request is malformed.
	ErrInvalid = errors.New("invalid request")
	// ErrExempt is [ipdb.ErrExempt].
	ErrExempt = ipdb.ErrExempt
)
