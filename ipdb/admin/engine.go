package admin

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/health"
	"github.com/nftward/nftward/ipdb"
)

// EngineOptions adjust [ForEngine].
type EngineOptions struct {
	// Describe, if set, completes a ban whose key does not say all. The Rule that it gives
	// may depend only on the one that it gets.
	Describe func(*Ban)
	// Keys returns the keys under which an address's offences count, so that Why can show counts
	// without a ban. The default asks the engine's policy.
	Keys func(netip.Addr) []ipdb.Key
	// Spares, if set, says in words which of the policy's own lists of friends overlap a prefix.
	Spares func(netip.Prefix) []string
}

// ForEngine returns the service of an engine, which must be running. It asks the kernel through an
// enforcer that has the methods Blocks and Repairs, as those of package enforce do.
func ForEngine(engine *ipdb.Engine, opts EngineOptions) Service {
	s := &engineService{engine: engine, opts: opts}
	s.kernel, _ = engine.Enforcer().(inspector)
	return s
}

type inspector interface {
	Blocks(context.Context, netip.Addr, ipdb.Scope) (bool, error)
	Repairs() uint64
}

type engineService struct {
	engine *ipdb.Engine
	kernel inspector // may be nil
	opts   EngineOptions
}

func (s *engineService) Status(context.Context) (status Status, _ error) {
	status.Add(s.engine.Stats().Err)
	for _, key := range s.engine.StillOffending() {
		if b := s.banOf(&ipdb.BanInfo{Prefix: key.Prefix, Rule: key.Rule}); !b.External {
			status.Add(health.GoesOnOffending(key.Prefix))
			break
		}
	}
	if s.kernel != nil {
		status.Repairs = s.kernel.Repairs()
	}
	return status, nil
}

func (s *engineService) banOf(info *ipdb.BanInfo) *Ban {
	b := &Ban{Prefix: info.Prefix, Rule: info.Rule, Count: info.Count, Until: info.Until, Node: info.Node, Note: info.Note}
	if b.ByHand = info.Rule == ipdb.ManualRule; b.ByHand {
		b.Rule = RuleManual
	}
	if traffic := (Traffic{info.Protocol, info.Port, info.Port}); traffic != (Traffic{}) {
		b.Blocks = []Traffic{traffic}
	}
	if s.opts.Describe != nil {
		s.opts.Describe(b)
	}
	return b
}

// Bans describes only the bans of the page. Of the others, it needs the rule's name for a search.
func (s *engineService) Bans(ctx context.Context, q Query) (BanPage, error) {
	names := memo[string]{find: func(rule string) string { return s.banOf(&ipdb.BanInfo{Rule: rule}).Rule }}
	page := q.Select(func(yield func(*Ban) bool) {
		var b Ban
		for info := range s.engine.InForce(q.Within) {
			b.Prefix, b.Rule, b.Count, b.Until = info.Prefix, names.of(info.Rule), info.Count, info.Until
			if b.scope.Rule, b.scope.Protocol, b.scope.Port = info.Rule, info.Protocol, info.Port; !yield(&b) {
				return
			}
		}
	})
	for i, b := range page.Bans {
		info := ipdb.BanInfo{Prefix: b.Prefix, Rule: b.scope.Rule, Protocol: b.scope.Protocol, Port: b.scope.Port, Count: b.Count, Until: b.Until}
		// A store that fails must not hide the bans. The status has its error.
		record, _ := s.engine.Store().Get(ctx, info.Key())
		page.Bans[i] = *s.banOf(&info)
		page.Bans[i].complete(&record)
	}
	return page, ctx.Err()
}

// complete adds what only the store knows.
func (b *Ban) complete(r *ipdb.Record) {
	t := r.BanningTally()
	if t.BanAt.IsZero() {
		return
	}
	b.Node = t.Node
	b.takeTerms(t.Terms)
	if n := len(t.Samples); n > 0 && r.Key.Rule == ipdb.ManualRule {
		b.Note = t.Samples[n-1]
	}
}

// takeTerms corrects a ban under a rate, which has used its count up. One without a limit is a person's.
func (b *Ban) takeTerms(t ipdb.Terms) {
	if t.Rate.Step != 0 {
		b.Count, b.ByHand = t.Limit, t.Limit == 0
	}
}

// maxReasons bounds an answer for a network, or for an address that is banned port by port.
const maxReasons = 100

func (s *engineService) Why(ctx context.Context, prefix netip.Prefix, port uint16) (Answer, error) {
	answer := Answer{Kernel: KernelUnchecked, Reasons: s.protections(prefix)}
	var banned []ipdb.Key
	enforced, blocked := false, false
	for info := range s.engine.InForce(prefix) {
		if len(banned) >= maxReasons && blocked {
			break
		}
		b := s.banOf(info)
		if len(banned) >= maxReasons && !b.Covers(port) {
			continue
		}
		banned, blocked = append(banned, info.Key()), blocked || b.Covers(port)
		record, _ := s.engine.Store().Get(ctx, info.Key()) // as in Bans
		b.complete(&record)
		reason := Reason{Kind: ReasonBan, Blocks: b.Covers(port), Ban: b, Evidence: evidenceIn(&record)}
		if b.ByHand && b.Prefix.Bits() < prefix.Bits() {
			reason.Remedy = "unban " + b.Prefix.String() + " as a whole"
		}
		answer.Reasons = append(answer.Reasons, reason)
		if !b.External && prefix.IsSingleIP() {
			enforced = true
			s.compare(ctx, &answer, prefix.Addr(), info.Key(), true)
		}
	}
	if !prefix.IsSingleIP() {
		return answer, ctx.Err()
	} else if !enforced {
		s.compare(ctx, &answer, prefix.Addr(), ipdb.Key{Prefix: prefix, Scope: ipdb.Scope{Protocol: ipdb.TCP, Port: port}}, false)
	}
	for _, key := range s.keysOf(prefix.Addr(), port) {
		record, _ := s.engine.Store().Get(ctx, key) // as in Bans
		if count := record.Count(time.Now()); count > 0 && !slices.Contains(banned, key) {
			answer.Reasons = append(answer.Reasons, s.countReason(&record, count))
		}
	}
	return answer, ctx.Err()
}

func (s *engineService) protections(prefix netip.Prefix) (reasons []Reason) {
	if s.engine.Exempts(prefix) {
		reasons = append(reasons, Reason{Kind: ReasonExempt})
	}
	if s.opts.Spares != nil {
		for _, text := range s.opts.Spares(prefix) {
			reasons = append(reasons, Reason{Kind: ReasonList, Text: text})
		}
	}
	return reasons
}

func (s *engineService) compare(ctx context.Context, a *Answer, addr netip.Addr, key ipdb.Key, should bool) {
	if s.kernel == nil {
		return
	}
	if holds, err := s.kernel.Blocks(ctx, addr, key.Scope); !errors.Is(err, errors.ErrUnsupported) {
		a.AddKernelCheck(key.Prefix, should, holds, err)
	}
}

func (s *engineService) keysOf(addr netip.Addr, port uint16) []ipdb.Key {
	if s.opts.Keys != nil {
		return s.opts.Keys(addr)
	}
	if policy := s.engine.Policy(); policy != nil {
		const stream = 1 // SOCK_STREAM
		socket := ipdb.Socket{Addr: netip.AddrPortFrom(netip.IPv6Unspecified(), port), Protocol: ipdb.TCP, Type: stream}
		if v, matters := policy.Judge(ipdb.Offence{Addr: addr, Count: 1, Time: time.Now(), Socket: socket}); matters {
			return []ipdb.Key{v.Key}
		}
	}
	return nil
}

func (s *engineService) countReason(r *ipdb.Record, count int) Reason {
	text := fmt.Sprintf("its count is %d", count)
	if limit := r.Own.Terms.Limit; limit > 0 {
		text += fmt.Sprintf(" of the %d that ban", limit)
	}
	if rule := s.banOf(&ipdb.BanInfo{Prefix: r.Key.Prefix, Rule: r.Key.Rule}).Rule; rule != "" {
		text += ", rule " + rule
	}
	return Reason{Kind: ReasonCount, Text: text, Evidence: evidenceIn(r)}
}

func evidenceIn(r *ipdb.Record) (evidence []string) {
	if r.Key.Rule == ipdb.ManualRule {
		return nil
	}
	for _, sample := range r.Own.Samples {
		evidence = append(evidence, lineOf(sample))
	}
	for _, t := range append([]ipdb.Tally{r.Own}, r.Peers...) {
		if t.Last.IsZero() || t.Node == "" && len(t.Samples) > 0 {
			continue
		}
		text := "last offence at " + t.Last.UTC().Format(time.RFC3339)
		if t.Node != "" {
			text += " on node " + t.Node
		}
		if len(t.Labels) > 0 {
			text += ": " + strings.Join(t.Labels, ", ")
		}
		evidence = append(evidence, text)
	}
	return evidence
}

// lineOf returns a sample's last line, since a jail keeps a filter's fields before it.
func lineOf(sample string) string {
	sample = strings.TrimRight(sample, "\r\n")
	return sample[strings.LastIndexByte(sample, '\n')+1:]
}

func (s *engineService) Ban(ctx context.Context, r BanRequest) error {
	if err := s.engine.Ban(ctx, r.Prefix, r.For, r.Note); err != nil {
		return err
	}
	err := s.engine.Sync(ctx)
	if err == nil {
		return nil
	}
	if s.kernel != nil { // the error may be about something else
		if holds, _ := s.kernel.Blocks(ctx, r.Prefix.Addr(), ipdb.Scope{}); holds {
			return nil
		}
	}
	return fmt.Errorf("the ban is stored, but may not be in force: %w", err)
}

func (s *engineService) Unban(ctx context.Context, prefix netip.Prefix) (cleared []netip.Prefix, _ error) {
	var batch ipdb.Batch
	now := time.Now()
	for r, err := range ipdb.Records(ctx, s.engine.Store(), 0) {
		if err != nil {
			return nil, err
		} else if !r.Key.Prefix.Overlaps(prefix) {
			continue
		}
		b, banned := Ban{ByHand: r.Key.Rule == ipdb.ManualRule}, r.Banned(now)
		if b.complete(&r); b.ByHand && r.Key.Prefix.Bits() < prefix.Bits() {
			continue
		}
		// A ban that has ended is cleared too, since it makes the next one longer.
		if banned || r.Count(now) > 0 {
			cleared = append(cleared, r.Key.Prefix)
		} else if !r.BanningTally().BanAt.After(r.Own.Reset) {
			continue
		}
		batch.Verdicts = append(batch.Verdicts, ipdb.Verdict{Key: r.Key, Action: ipdb.ActionClear})
	}
	if len(batch.Verdicts) > 0 { // or a store that cannot be written would fail it
		if _, err := s.engine.Apply(ctx, batch); err != nil {
			return nil, err
		}
	}
	_ = s.engine.Sync(ctx) // Why shows a kernel that has not followed
	return cleared, nil
}

func (s *engineService) Watch(ctx context.Context, notify func(Event)) {
	events := s.engine.Events(ctx)
	go func() {
		for e := range events {
			if e.Kind != ipdb.EventExtended {
				notify(s.eventOf(&e))
			}
		}
	}()
}

func (s *engineService) eventOf(e *ipdb.Event) Event {
	if e.Kind == ipdb.EventMissed {
		return Event{Kind: EventMissed, Missed: e.Missed}
	}
	event := Event{Kind: EventExpired, Ban: s.banOf(&e.BanInfo)}
	switch e.Kind {
	case ipdb.EventBegan:
		event.Kind, event.Evidence = EventBanned, lineOf(e.Sample)
		event.Ban.takeTerms(e.Terms)
	case ipdb.EventLifted:
		event.Kind, event.Ban.Node = EventLifted, ""
		event.By = map[ipdb.Lifter]string{
			ipdb.LiftedByCommand: ByCommand, ipdb.LiftedByExemption: ByExemption, ipdb.LiftedBySuccess: "a successful login", ipdb.LiftedByPeer: "node " + e.Node,
		}[e.Lifter]
	default:
	}
	return event
}
