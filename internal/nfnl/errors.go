package nfnl

import "errors"

// The errors that callers act on. Package nftset exports and documents them.
var (
	ErrPermission = errors.New("no permission to use nftables")
	ErrNotFound   = errors.New("not found")
	ErrFull       = errors.New("the set is full")
	ErrOverlap    = errors.New("overlaps a range in the set")
	ErrTooLarge   = errors.New("the change is too large for one transaction")
)

// ErrStale means that the ruleset was no longer at a batch's IfGeneration.
var ErrStale = errors.New("the ruleset changed meanwhile")

// ErrClaimed means that another process has the [Claim] on a table or set.
var ErrClaimed = errors.New("another running process writes it")
