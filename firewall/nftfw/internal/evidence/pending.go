package evidence

import (
	"context"
	"net/netip"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/banfiles"
	"github.com/nftward/nftward/ipdb"
)

// maxLag is how many changes without a ban or a lift the next process may have to read again.
const maxLag = 10_000

// Enforce gives apply what the changes to the records call for, whichever process or
// node made them. Until apply succeeds, each call gives it those again. After that no
// call on this DB does. Once apply reports that all its work is on disk, no call in any
// process does, so a file that someone then deletes or ages stays so.
func (db *DB) Enforce(ctx context.Context, apply func([]banfiles.Ban, []banfiles.Lift) (onDisk bool, _ error)) error {
	stored, err := db.number(ctx, enforcedCheckpoint)
	if err != nil {
		return err
	}
	if !db.unsaved { // or else another process may have lifted a ban that is still to be written here
		db.enforced = max(db.enforced, stored)
	}
	bans, lifts, cursor, err := db.changesAfter(ctx, db.enforced)
	if err != nil {
		return err
	}
	db.unsaved = db.unsaved || len(bans)+len(lifts) > 0
	onDisk, err := apply(bans, lifts)
	if err != nil {
		return err
	}
	db.enforced = cursor
	if onDisk && (db.unsaved || cursor > stored+maxLag) {
		err = db.setNumber(ctx, enforcedCheckpoint, cursor)
		db.unsaved = err != nil
	}
	return err
}

func (db *DB) changesAfter(ctx context.Context, cursor uint64) (bans []banfiles.Ban, lifts []banfiles.Lift, _ uint64, _ error) {
	now := db.opts.Now()
	var own []netip.Prefix // bans without a scope, whose ports are in their rows
	var dates []time.Time
	for record, err := range ipdb.Records(ctx, db.store, cursor) {
		if err != nil {
			return nil, nil, 0, err
		}
		cursor = record.Seq
		key, date := record.Key, now
		ban, banned := record.Ban(now)
		if !ban.Until.IsZero() {
			date = ban.Until.Add(-db.opts.Terms.Ban)
		}
		switch lifted := latest(&record, liftedAt); {
		case !banned && lifted.After(record.Own.Lifted):
			// The lift may be that of another service's ban, beside which ours stands.
			if ours, err := db.store.Get(ctx, ipdb.Key{Prefix: key.Prefix}); err != nil {
				return nil, nil, 0, err
			} else if !ours.Banned(now) {
				lifts = append(lifts, banfiles.Lift{Prefix: key.Prefix, Date: lifted})
			}
		case !banned && !lifted.IsZero() && key.Scope == ipdb.Scope{}:
			// Our own lift has removed the file, but another process may still mean to write it.
			lifts = append(lifts, banfiles.Lift{Prefix: key.Prefix})
		case !banned:
		case key.Scope == ipdb.Scope{}:
			own, dates = append(own, key.Prefix), append(dates, date)
		case key.Protocol != 0 && key.Protocol != ipdb.TCP && key.Protocol != ipdb.UDP: // a file cannot say that
		case key.Port != 0:
			bans = append(bans, banfiles.Ban{Prefix: key.Prefix, Ports: firewall.Port(key.Port), Date: date})
		default:
			bans = append(bans, banfiles.Ban{Prefix: key.Prefix, Date: date})
		}
	}
	rows, err := db.Rows(ctx, own)
	lines := make(map[netip.Prefix]string, len(own))
	for i := 0; i < len(db.lastLines) && len(own) > 0; i++ {
		lines[db.lastLines[i].Key.Prefix] = db.lastLines[i].Sample
	}
	db.lastLines = nil
	for i, p := range own {
		b := banfiles.Ban{Prefix: p, Date: dates[i], Line: lines[p]}
		if r := rows[p]; r != nil {
			b.Ports, b.Patterns, b.Matches = r.BanPorts(), r.PatternList(), r.Matches
		}
		bans = append(bans, b)
	}
	return bans, lifts, cursor, err
}

// SyncCheckDue counts a scan, and reports whether that makes so many since [DB.SyncChecked].
func (db *DB) SyncCheckDue(ctx context.Context, every int) (bool, error) {
	scans, err := db.number(ctx, scansCheckpoint)
	if err != nil || scans+1 >= uint64(every) {
		return err == nil, err
	}
	return false, db.setNumber(ctx, scansCheckpoint, scans+1)
}

// SyncChecked starts that count again.
func (db *DB) SyncChecked(ctx context.Context) error { return db.setNumber(ctx, scansCheckpoint, 0) }

// Standing returns the bans that these rows call for now. It reads them again.
func (db *DB) Standing(ctx context.Context, rows []Row) (bans []banfiles.Ban, _ error) {
	rows, err := queryRows(ctx, db.store.DB(), ipInList, ipList(rows, func(r Row) string { return r.ip }))
	if err != nil {
		return nil, err
	}
	for _, r := range rows {
		record, err := db.store.Get(ctx, ipdb.Key{Prefix: r.Prefix})
		if err != nil {
			return nil, err
		}
		// An update alone starts no ban, and a lift lasts until an offence bans again.
		counts := record.Seq == 0 || record.Own.Terms.Limit != 0 && !latest(&record, liftedAt).After(latest(&record, resetAt))
		date := r.Last
		ban, banned := record.Ban(db.opts.Now())
		if banned && db.isTimed(&record) && !ban.Until.IsZero() {
			date = ban.Until.Add(-db.opts.Terms.Ban)
		}
		if banned || counts && r.Matches >= db.opts.Terms.Limit {
			bans = append(bans, banfiles.Ban{Prefix: r.Prefix, Ports: r.BanPorts(), Date: date, Patterns: r.PatternList(), Matches: r.Matches})
		}
	}
	return bans, nil
}
