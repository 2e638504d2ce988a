package ipdb

import "context"

// An Enforcer puts bans into force, and ends each at its time. The engine
// never calls it concurrently, and calls Replace first.
//
// An error that wraps [ErrPartial] is reported, and work goes on. After any
// other, the engine trusts nothing, and calls Replace until that succeeds.
type Enforcer interface {
	// Replace makes these bans, in no order and each key once, the only ones.
	// One that was in force before stays in force throughout.
	Replace(ctx context.Context, bans []Ban) error

	// Update adds bans, or moves their ends either way, and ends the lifted
	// ones. A key comes once a call. Either list may hold keys that are as asked
	// already. Keys that differ only in Rule, or whose prefixes nest, are
	// separate bans: ending one leaves the other. A ban that ends at its time
	// need not come as lifted.
	Update(ctx context.Context, bans []Ban, lifted []Key) error

	// Maintain is called at every [Options.Interval], so it must be cheap. It
	// ends the bans whose time has come, unless the kernel does that. It returns
	// an error if what was written is gone, which gets it rebuilt at once, and
	// [ErrPartial] for as long as bans are left out.
	Maintain(ctx context.Context) error
}
