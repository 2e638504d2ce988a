//go:build linux

package nftfw

import (
	"cmp"
	"context"
	"errors"

	"github.com/nftward/nftward/internal/clockjump"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
)

// RunOptions are the optional settings of [Firewall.Run].
type RunOptions struct {
	// Ready is called once, when the firewall is loaded and every line that is
	// written from then on will count.
	Ready func()
	// Admin, if set, is called once just before Ready, with the service for an [admin.Server].
	// Run then keeps the bans in memory, at 100 to 200 bytes each. A ban's rule is its patterns.
	Admin func(admin.Service)
	// Reload asks for the rules, the template and the configuration to be read again.
	Reload <-chan struct{}
	// Reconfigure returns the configuration at each reload. After an error the
	// earlier one stays. The state directory cannot change.
	Reconfigure func() (Config, error)
	// Reloaded is called after each reload, with whatever kept a part of it out.
	Reloaded func(error)
	// Share runs until its context ends, as package fleet does, and is started
	// again after a reload. The bans and lifts that it applies to the engine take
	// effect in blacklist.d at once, unless they are exempt here.
	Share func(context.Context, *ipdb.Engine) error
	// FreeMemory is called a few seconds after work that has left much garbage, which
	// an idle process would keep for minutes. A program can pass debug.FreeOSMemory.
	FreeMemory func()
}

// Run loads the firewall and keeps it so until ctx ends, and then leaves it in
// place. It bans from logs as they are written, loads changes to the lists,
// repairs what other programs remove, fetches feeds, and whitelists, expires and
// tidies on time. Changes to the rules and the template wait for [Firewall.Load]
// or a reload. A log that was never read is followed from its end.
//
// It fails only at the start, if there is no firewall that it can load, or with
// [ErrRunning] or [ErrClaimed]. Other failures are logged, shown by
// [Firewall.Status] and retried.
func (f *Firewall) Run(ctx context.Context, opts RunOptions) error {
	status := newStatusFile(f.state(serviceFile), f.log, &f.stats.problems)
	if err := cmp.Or(f.makeStateDir(), status.open()); err != nil {
		return err
	}
	defer status.close()
	claim := &tableClaim{netNS: f.opts.NetNS, log: f.log}
	defer claim.close()
	f.reserve.resize(reserveSize)
	defer f.reserve.resize(0)
	forAdmin := new(adminService)
	if opts.Admin != nil {
		f.stats.index.Enable()
	}
	current := f
	defer func() { f.release(current) }()
	for why, clock := starting, new(clockjump.Watch); ; {
		s := &service{f: current, opts: opts, status: status, admin: forAdmin, why: why, clock: clock, kernel: newKernelSync(current, status, claim), behind: make(chan struct{}, 1)}
		err := s.run(ctx)
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, errReload):
			why = reloading
			next, err := current.reconfigured(opts.Reconfigure)
			status.set(ctx, topicConfig, err)
			if next != current {
				f.release(current)
				current = next
			}
		case !errors.Is(err, errRestart):
			return err
		case s.isUp:
			why = restarting
		}
	}
}

// release closes a Firewall that f opened for a new configuration.
func (f *Firewall) release(other *Firewall) {
	if other != f {
		_ = other.Close() // all its work is committed
	}
}

// reconfigured returns a Firewall for the new configuration, or else f.
func (f *Firewall) reconfigured(reconfigure func() (Config, error)) (*Firewall, error) {
	if reconfigure == nil {
		return f, nil
	}
	config, err := reconfigure()
	if err != nil {
		return f, err
	}
	next, err := open(config, f.opts, f.stats, f.reserve)
	if err != nil {
		return f, err
	} else if next.config.StateDir != f.config.StateDir {
		return f, errors.Join(Problem{Cause: "the state directory has changed", Remedy: "restart the service"}, next.Close())
	}
	return next, nil
}
