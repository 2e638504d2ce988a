//go:build linux

package nftfw

import (
	"context"
)

// Backup saves the kernel's whole ruleset as nftables.backup in the state directory.
func (f *Firewall) Backup(ctx context.Context) error { return f.locked(ctx, f.in.Backup) }

// Restore replaces the kernel's whole ruleset, and [Config.Conf], with the
// backup. A running service would undo that, so it is paused.
func (f *Firewall) Restore(ctx context.Context) error {
	return f.locked(ctx, func(ctx context.Context) error {
		if err := f.in.Restore(ctx); err != nil || !f.serviceRuns() {
			return err
		}
		f.log.WarnContext(ctx, "the service is paused, so that the restored rules stay; resume it when you have done")
		return f.pause(0)
	})
}

// RemoveBackup removes the backup, if there is one.
func (f *Firewall) RemoveBackup() error { return f.in.RemoveBackup() }

// RulesetJSON returns the kernel's ruleset with its counters, as "nft -j list
// ruleset" prints it, but without the sets' elements.
func (f *Firewall) RulesetJSON(ctx context.Context) ([]byte, error) { return f.in.RulesetJSON(ctx) }
