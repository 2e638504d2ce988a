package nfnl

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/backoff"
)

// A Claim makes one process the writer of a table or set, so that two services
// cannot undo each other's work. Reading needs none. It is not safe for
// concurrent use.
//
// The claim is a few NFLOG groups, whose numbers are hashes of the name, bound to
// a socket. The kernel gives a group to one socket in a network namespace, only
// with CAP_NET_ADMIN, and frees it when the process dies. Groups are no part of
// the ruleset, so flushing, listing and loading that neither see nor touch them.
type Claim struct {
	name    string
	process string
	logger  *slog.Logger
	conn    *Conn // used for nothing else, since a failed dump closes its socket

	held  bool
	bound map[string]uint16 // the groups, by role
}

// The roles of a claim's groups. Releases must agree on them, and on the hash.
const (
	roleLock    = "lock"    // whoever binds it has the claim
	roleConfirm = "confirm" // tells the holder from a stranger with the same number
	roleProcess = "process" // names the holder's process
	roleKey     = "key"     // names what the holder shares the claim by
)

// thisProcess stands for the process id, which containers on one network can have in common.
var thisProcess = rand.Text()

// claimWait gives a holder the time to bind all its groups, or to finish exiting.
const claimWait = time.Second

// NewClaim returns a claim that is not taken yet. The name is as nft writes it:
// "table inet filter", or "set inet filter banned". The logger must not be nil.
func NewClaim(netNS int, name string, logger *slog.Logger) *Claim {
	return &Claim{name: name, process: thisProcess, logger: logger, conn: newConn(netNS), bound: map[string]uint16{}}
}

// Held reports whether this claim is the holder, and not just let in by it.
func (c *Claim) Held() bool { return c.held }

// Take returns nil if the caller may write, and otherwise, after a second,
// [ErrClaimed]. It costs the holder nothing, so call it before every write.
//
// A claim of the holder's own process is let in beside it, as a reload needs. So is
// one whose key, unless that is nil or empty, is what the holder gave to Share.
// Either becomes the holder at its first Take after the holder has gone.
func (c *Claim) Take(ctx context.Context, key func() string) error {
	if c.held {
		return nil
	}
	err := c.take(ctx, key)
	if errors.Is(err, unix.EINVAL) { // nfnetlink's answer for a subsystem that it lacks
		c.logger.WarnContext(ctx, "cannot keep a second process from writing the "+c.name+"; load the module nfnetlink_log")
		c.held, err = true, nil
	}
	if err != nil {
		return fmt.Errorf("%s: %w", c.name, err)
	}
	return nil
}

func (c *Claim) take(ctx context.Context, key func() string) error {
	// A missing capability and a group in use both give EPERM.
	if _, err := c.conn.Generation(); err != nil {
		return err
	}
	delay := backoff.Delay{Min: 2 * time.Millisecond, Max: 100 * time.Millisecond}
	for start := time.Now(); time.Since(start) < claimWait; {
		err := c.bind(roleLock, "")
		if err == nil {
			_ = c.bind(roleConfirm, "") // a stranger's binding serves as well
			c.hold()
			return nil
		}
		if !errors.Is(err, ErrPermission) {
			return err
		}
		if c.inUse(roleProcess, c.process) || key != nil && c.inUse(roleKey, key()) {
			return nil
		}
		if !delay.Wait(ctx) {
			return ctx.Err()
		}
	}
	if c.bind(roleConfirm, "") != nil {
		return fmt.Errorf("%w: stop that process, or give each service a table or sets of its own", ErrClaimed)
	}
	c.hold() // the lock's number is a stranger's
	return nil
}

func (c *Claim) hold() {
	c.held = true
	_ = c.bind(roleProcess, c.process)
}

// Share makes the holder let in other processes with this key, in place of the
// last one. The empty key lets in none.
func (c *Claim) Share(key string) {
	if !c.held || key != "" && c.bound[roleKey] == c.group(roleKey, key) {
		return
	}
	c.unbind(roleKey)
	if key != "" {
		_ = c.bind(roleKey, key)
	}
}

// Close gives the claim up.
func (c *Claim) Close() error {
	// Closing is not enough while a child between fork and exec has the socket too.
	for _, role := range []string{roleKey, roleProcess, roleConfirm, roleLock} {
		c.unbind(role)
	}
	c.held = false
	return c.conn.Close()
}

// group returns a number far from the small ones that people choose for logging.
func (c *Claim) group(role, value string) uint16 {
	const first, count = 33_000, 32_000
	sum := sha256.Sum256([]byte("nftward claim\x00" + c.name + "\x00" + role + "\x00" + value))
	return uint16(first + network.Uint32(sum[:])%count)
}

// From linux/netfilter/nfnetlink_log.h.
const (
	logMsgConfig   = unix.NFNL_SUBSYS_ULOG<<8 | 1
	logAttrCommand = 1
	logBind        = 1
	logUnbind      = 2
)

func (c *Claim) configure(group uint16, attrs wire) error {
	return c.conn.query(context.Background(), header{kind: logMsgConfig, resource: group}, attrs, func(wire) {})
}

// bind returns ErrPermission if another socket has the group.
func (c *Claim) bind(role, value string) error {
	group := c.group(role, value)
	err := c.configure(group, wire(nil).attr(logAttrCommand, []byte{logBind}))
	if err == nil {
		c.bound[role] = group
	}
	return err
}

func (c *Claim) unbind(role string) {
	if group, ok := c.bound[role]; ok {
		_ = c.configure(group, wire(nil).attr(logAttrCommand, []byte{logUnbind}))
		delete(c.bound, role)
	}
}

// inUse reports whether another socket has the group for a value. A request with
// no command changes nothing.
func (c *Claim) inUse(role, value string) bool {
	return value != "" && errors.Is(c.configure(c.group(role, value), nil), ErrPermission)
}
