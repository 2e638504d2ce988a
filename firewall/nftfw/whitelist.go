//go:build linux

package nftfw

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/logins"
	"github.com/nftward/nftward/firewall/nftfw/internal/banfiles"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/internal/reserved"
)

// whitelistMark is an empty file, whose date is that of the last scan.
const whitelistMark = "whitelist_scan"

// Whitelist gives the global addresses that people have logged in from since the
// last scan an .auto file in whitelist.d, expires old ones, and loads what that
// changed. An address with a hand-made file gets none, which would open all ports.
func (f *Firewall) Whitelist(ctx context.Context) (result ScanResult, err error) {
	queued, err := f.submit(ctx, actionWhitelist, true, func(ctx context.Context) error { return f.whitelist(ctx, &result) })
	result.Queued = queued
	return result, err
}

func (f *Firewall) whitelist(ctx context.Context, result *ScanResult) error {
	if f.switchedOff(firewall.Whitelist, &result.Report) {
		return nil
	}
	start := f.now()
	err := f.scanLogins(ctx, start, result)
	result.problem(f.expireLogins(ctx, start, result))
	if result.Counted+len(result.Expired) > 0 {
		err = errors.Join(err, f.loadUnlessPaused(ctx, firewall.Whitelist, &result.Report))
	}
	return err
}

func (f *Firewall) scanLogins(ctx context.Context, start time.Time, result *ScanResult) error {
	since := start.Add(-f.config.WhitelistExpiry)
	if info, err := os.Stat(f.state(whitelistMark)); err == nil && info.ModTime().After(since) && !info.ModTime().After(start) {
		since = info.ModTime()
	}
	found, err := f.logins(ctx, since, &result.Report)
	if err != nil {
		return err
	}
	files, err := f.dir.ListFiles(firewall.Whitelist)
	if err != nil {
		return err
	}
	var entries []firewall.Entry
	for _, login := range found {
		addr := login.Addr.Unmap()
		if !isGlobal(addr) || slices.ContainsFunc(files, func(file ruledir.ListFile) bool { return !file.Auto && file.Prefix.Contains(addr) }) {
			continue
		}
		p := reserved.Mask(addr, 32, cmp.Or(f.config.WhitelistIPv6Mask, f.config.IPv6Mask))
		ports, exists := f.dir.Ports(firewall.Whitelist, ruledir.AutoName(p)) // someone may have narrowed it
		if entries = append(entries, firewall.Entry{Prefix: p, Ports: ports}); !exists && !slices.Contains(result.Added, p) {
			result.Added = append(result.Added, p)
			f.log.InfoContext(ctx, "whitelisted", "address", banfiles.Address(p))
		}
	}
	if result.Counted = len(entries); len(entries) > 0 {
		if err := f.dir.WriteAuto(firewall.Whitelist, entries...); err != nil {
			return err
		}
	}
	if err := os.WriteFile(f.state(whitelistMark), nil, 0o644); err != nil {
		return err
	}
	mark := start.Truncate(time.Second) // some records have whole seconds
	return os.Chtimes(f.state(whitelistMark), mark, mark)
}

func (f *Firewall) logins(ctx context.Context, since time.Time, report *Report) (found []logins.Login, err error) {
	if f.config.Logins != "" {
		found, err = logins.Load(ctx, f.config.Logins, since)
	} else if found, err = logins.System(ctx, since); errors.Is(err, fs.ErrNotExist) {
		report.Notes = append(report.Notes, Problem{Cause: "this host keeps no record of logins", Remedy: "install wtmpdb to have them whitelisted"})
		return nil, nil
	}
	problems, err := partial(err)
	report.add(Report{Problems: problems})
	return found, err
}

func isGlobal(addr netip.Addr) bool {
	return addr.IsGlobalUnicast() &&
		!slices.ContainsFunc(append(reserved.Always(), reserved.Private()...), func(p netip.Prefix) bool { return p.Contains(addr) })
}

func (f *Firewall) expireLogins(ctx context.Context, at time.Time, result *ScanResult) error {
	oldest := at.Add(-f.config.WhitelistExpiry)
	files, err := f.dir.ListFiles(firewall.Whitelist)
	if err != nil {
		return err
	}
	expired, err := f.dir.RemoveListed(firewall.Whitelist, slices.DeleteFunc(files, func(file ruledir.ListFile) bool { return !file.Modified.Before(oldest) }))
	for _, file := range expired {
		f.log.InfoContext(ctx, "no longer whitelisted", "address", banfiles.Address(file.Prefix))
		result.Expired = append(result.Expired, file.Prefix)
	}
	return err
}
