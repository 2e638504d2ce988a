package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/internal/textfile"
	"github.com/nftward/nftward/internal/unpack"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/neverban"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/stock"
)

// The whole log counts as having happened just now.
var policy = ipdb.Threshold{Limit: 5, Window: time.Hour, Ban: time.Hour}

// findings are what the scene's log and block list amount to.
type findings struct {
	engine      *ipdb.Engine
	list        *blacknets.Set
	hasStandIns bool // the log mentions an address that we meant to play
}

// gather reads the block list, and reports the log's failed logins to an engine.
func gather(ctx context.Context, s scene, enforcer ipdb.Enforcer) (findings, error) {
	exempt, err := neverban.New(neverban.Options{File: os.DevNull})
	if err != nil {
		return findings{}, err
	}
	list, err := blacknets.Read("the block list", strings.NewReader(s.blockList))
	if err != nil {
		return findings{}, err
	}
	engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), policy, exempt, ipdb.Options{Enforcer: enforcer})
	if err != nil {
		return findings{}, err
	}
	watch := watcher{text: []byte(standIns)}
	failures, err := report(ctx, engine, s.log, &watch)
	if err != nil {
		return findings{}, fmt.Errorf("%s: %w", s.logName, err)
	}

	fmt.Printf("The block list comes to %v.\n", slices.Collect(list.Prefixes()))
	fmt.Printf("Failed logins in %s: %d. A source is banned at %d.\n", s.logName, failures, policy.Limit)
	if failures == 0 {
		fmt.Println("A line must be sshd's, such as: date host sshd[pid]: Failed password for root from ADDRESS port 4711 ssh2")
	}
	if n := engine.Stats().Exempted; n > 0 {
		fmt.Printf("Lines passed over for a private or local source: %d.\n", n)
	}
	return findings{engine, list.Subtract(exempt.Set()), watch.seen}, nil
}

func report(ctx context.Context, engine *ipdb.Engine, log io.Reader, tee io.Writer) (failures int, err error) {
	file, err := stock.Load("openssh")
	if err != nil {
		return 0, err
	}
	matcher, err := patterns.New([]*patterns.File{file}, patterns.Options{})
	if err != nil {
		return 0, err
	}
	progress := cli.StartProgress(os.Stderr, "reading the log", 0)
	defer progress.Stop()
	if log, err = unpack.Reader(progress.Reader(log), math.MaxInt64); err != nil {
		return 0, err
	}
	var once stock.Once
	for m, err := range matcher.ScanReader(ctx, io.TeeReader(textfile.Decode(log), tee)) {
		if errors.Is(err, patterns.ErrLongLine) {
			fmt.Fprintln(os.Stderr, "quickstart:", err)
			continue
		} else if err != nil {
			return 0, err
		}
		if once.Counts(m) {
			failures += m.Count
			if err := engine.Report(ctx, []ipdb.Offence{{Addr: m.Addr, Count: m.Count}}); err != nil {
				return 0, err
			}
		}
	}
	return failures, nil
}

// A watcher notices whether a text is written to it, however that is cut up.
type watcher struct {
	text, tail []byte
	seen       bool
}

func (w *watcher) Write(p []byte) (int, error) {
	w.tail = append(w.tail, p...)
	w.seen = w.seen || bytes.Contains(w.tail, w.text)
	w.tail = slices.Delete(w.tail, 0, max(0, len(w.tail)-len(w.text)))
	return len(p), nil
}

// bans lists the store's bans.
func (f findings) bans(ctx context.Context) (bans []ipdb.Ban, err error) {
	for record, err := range ipdb.Records(ctx, f.engine.Store(), 0) {
		if err != nil {
			return nil, err
		}
		if ban, banned := record.Ban(time.Now()); banned {
			bans = append(bans, ban)
		}
	}
	slices.SortFunc(bans, func(a, b ipdb.Ban) int { return a.Key.Prefix.Compare(b.Key.Prefix) })
	return bans, nil
}

func printBans(heading string, bans []ipdb.Ban) {
	fmt.Printf("\n%s:\n", heading)
	for _, ban := range bans {
		fmt.Printf("  %-20s for %.0f minutes\n", short(ban.Key.Prefix), time.Until(ban.Until).Minutes())
	}
	if len(bans) == 0 {
		fmt.Println("  nobody")
	}
}

func short(p netip.Prefix) string {
	if p.IsSingleIP() {
		return p.Addr().String()
	}
	return p.String()
}
