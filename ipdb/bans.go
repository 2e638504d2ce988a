package ipdb

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"time"
)

// ManualRule is the Rule of the bans that [Engine.Ban] makes. It keeps them apart from
// a policy's, so no [Success] lifts them, on any node. A policy must not use it.
const ManualRule = "nftward:manual"

// BanInfo describes a ban, for listings and events.
type BanInfo struct {
	Prefix   netip.Prefix `json:"prefix,omitzero"`
	Rule     string       `json:"rule,omitempty"`
	Protocol Protocol     `json:"protocol,omitempty"` // 0 means all
	Port     uint16       `json:"port,omitempty"`     // 0 means all
	Count    int          `json:"count"`              // the offences that stand against it, on all nodes
	Until    time.Time    `json:"until,omitzero"`     // zero means for ever
	Node     string       `json:"node,omitempty"`     // the other node that last imposed it; empty for this one
	Note     string       `json:"note,omitempty"`     // as given to Engine.Ban
}

// Key returns the key of the ban's record.
func (b BanInfo) Key() Key { return Key{b.Prefix, Scope{b.Rule, b.Protocol, b.Port}} }

func newBanInfo(ban Ban, count int) BanInfo {
	k := ban.Key
	return BanInfo{Prefix: k.Prefix, Rule: k.Rule, Protocol: k.Protocol, Port: k.Port, Count: count, Until: ban.Until}
}

// BanningTally returns the tally that imposed the latest ban, or else the record's own.
func (r *Record) BanningTally() *Tally {
	latest := &r.Own
	for i := range r.Peers {
		if r.Peers[i].BanAt.After(latest.BanAt) {
			latest = &r.Peers[i]
		}
	}
	return latest
}

func (r *Record) banInfo(ban Ban, now time.Time) BanInfo {
	latest := r.BanningTally()
	info := newBanInfo(ban, r.Count(now))
	info.Node = latest.Node
	if n := len(latest.Samples); n > 0 && r.Key.Rule == ManualRule {
		info.Note = latest.Samples[n-1]
	}
	return info
}

// Banned reports whether a ban in any scope covers an address. It answers from memory,
// without a lock or an allocation, so it can be asked for every request.
//
// It knows at once what this engine has committed. Other processes' bans and changes to
// the never-ban list reach it through [Engine.Run] or [Engine.Sync]. If neither has read
// the store yet, the first call does, and waits for that.
func (e *Engine) Banned(addr netip.Addr) bool { return e.view.clock.inForce(e.latestEnd(addr)) }

// BannedUntil is [Engine.Banned], and also returns when the last of the bans that cover
// the address ends. That is the zero time for a ban that never does.
func (e *Engine) BannedUntil(addr netip.Addr) (time.Time, bool) {
	if end := e.latestEnd(addr); e.view.clock.inForce(end) {
		return untilOf(end), true
	}
	return time.Time{}, false
}

func (e *Engine) latestEnd(addr netip.Addr) instant {
	if !addr.IsValid() {
		return notBanned
	}
	if !e.view.loaded.Load() {
		e.view.load(context.Background())
	}
	return e.view.table.Load().latestEnd(addr)
}

// Ban bans a prefix from all ports, for a duration that may be [Forever]. The note, of up
// to 512 bytes, is for [Engine.Bans] and [Engine.Events]. Host bits in the prefix are ignored.
//
// Only [Engine.Unban] ends such a ban early. To ban the prefix again replaces the note and
// can extend the ban, but does not shorten it. A prefix that overlaps an exempt address is
// refused with [ErrExempt], and other bad arguments with [ErrInvalid].
func (e *Engine) Ban(ctx context.Context, prefix netip.Prefix, duration time.Duration, note string) error {
	switch {
	case !prefix.IsValid():
		return fmt.Errorf("%w: there is no prefix to ban", ErrInvalid)
	case duration <= 0:
		return fmt.Errorf("%w: cannot ban %v for %v; give a positive duration, or Forever", ErrInvalid, prefix, duration)
	case len(note) > maxSampleLen:
		return fmt.Errorf("%w: the note for %v is longer than %d bytes", ErrInvalid, prefix, maxSampleLen)
	}
	key := Key{Prefix: plainPrefix(prefix), Scope: Scope{Rule: ManualRule}}
	changes, err := e.Apply(ctx, Batch{Verdicts: []Verdict{{Key: key, Action: ActionBan, Terms: Terms{Ban: duration}, Sample: note}}})
	if err == nil && len(changes) == 0 {
		return fmt.Errorf("cannot ban %v: the store is full", key.Prefix)
	}
	return err
}

// plainPrefix returns a prefix as keys hold it.
func plainPrefix(p netip.Prefix) netip.Prefix {
	if addr := p.Addr(); addr.Is4In6() && p.Bits() >= 96 {
		p = netip.PrefixFrom(addr.Unmap(), p.Bits()-96)
	}
	return p.Masked()
}

// Unban clears the counts and bans of every record that overlaps the prefix,
// in every scope. It reads the whole store to find them.
func (e *Engine) Unban(ctx context.Context, prefix netip.Prefix) ([]Change, error) {
	prefix = plainPrefix(prefix)
	now, jump := e.opts.Now(), e.view.currentJump()
	var batch Batch
	for r, err := range Records(ctx, e.store, 0) {
		if err != nil {
			return nil, err
		}
		if !r.Key.Prefix.Overlaps(prefix) {
			continue
		}
		if _, banned := r.banDespite(jump, now); banned || r.Count(now) > 0 {
			batch.Verdicts = append(batch.Verdicts, Verdict{Key: r.Key, Action: ActionClear, Time: now})
		}
	}
	return e.commit(ctx, batch, now)
}

// Bans returns the bans in force, whoever made them, sorted by prefix and scope. It reads
// the whole store, and leaves out the bans that overlap an exempt address.
func (e *Engine) Bans(ctx context.Context) ([]BanInfo, error) {
	now, jump := e.opts.Now(), e.view.currentJump()
	byKey := map[Key]*BanInfo{} // a record that changes while the store is read comes twice
	for r, err := range Records(ctx, e.store, 0) {
		if err != nil {
			return nil, fmt.Errorf("read the bans: %w", err)
		}
		if ban, banned := r.banDespite(jump, now); banned && !e.exempt.Overlaps(r.Key.Prefix) {
			byKey[r.Key] = new(r.banInfo(ban, now))
		} else {
			delete(byKey, r.Key)
		}
	}
	bans := make([]BanInfo, 0, len(byKey))
	for _, info := range byKey {
		bans = append(bans, *info)
	}
	slices.SortFunc(bans, func(a, b BanInfo) int {
		if order := a.Prefix.Compare(b.Prefix); order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(a.Rule, b.Rule), cmp.Compare(a.Protocol, b.Protocol), cmp.Compare(a.Port, b.Port))
	})
	return bans, nil
}

// InForce yields the bans that overlap a prefix, or for the zero prefix all, in no order.
// Unlike [Engine.Bans] it answers from memory, as [Engine.Banned] does, and holds up no ban
// meanwhile. It leaves out Node and Note. The value is valid until the next one.
func (e *Engine) InForce(within netip.Prefix) iter.Seq[*BanInfo] {
	return func(yield func(*BanInfo) bool) {
		e.view.load(context.Background())
		entries, scopes, now := e.view.snapshot()
		all, wanted := !within.IsValid(), network{}
		if !all {
			wanted = networkOf(plainPrefix(within))
		}
		// The blocks are shuffled, so that no order of banning is the worst for a caller that sorts.
		const blockSize = 1024
		var info BanInfo
		for _, block := range rand.Perm((len(entries) + blockSize - 1) / blockSize) {
			runtime.Gosched() // or a ban could wait 10 ms for its turn on this processor
			for i := block * blockSize; i < min((block+1)*blockSize, len(entries)); i++ {
				entry := &entries[i]
				end := entry.end.Load()
				if end <= now || !all && !wanted.overlaps(entry.network()) {
					continue
				}
				scope := &scopes[entry.scope]
				info.Prefix, info.Rule, info.Protocol, info.Port = entry.prefix(), scope.Rule, scope.Protocol, scope.Port
				info.Count, info.Until = int(entry.count.Load()), untilOf(end)
				if !yield(&info) {
					return
				}
			}
		}
	}
}
