package elastic

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"regexp"
	"strconv"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/netban"
)

const (
	bulkSize = 1000
	// maxRemembered bounds the memory that spares the cluster repeats.
	maxRemembered = 50_000
)

var indexName = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,199}$`)

// ShipperOptions configure a [Shipper].
type ShipperOptions struct {
	Fields Fields
	// Node names this machine in the documents.
	Node string
	// Interval is how often [Shipper.Run] ships, or tries again. The default is 5 s.
	Interval time.Duration
	// Logger hears of failures. Nil discards.
	Logger *slog.Logger
}

// A Shipper sends the offences that this node counted, with their AS, to daily
// indices. It is safe for concurrent use.
//
// It follows the store's changes and keeps its place there, so neither an outage
// nor a crash loses an offender or counts one twice. Each run of offences by one
// source is one document, which is updated as the run grows. No log text is sent.
type Shipper struct {
	client  *Client
	name    string
	store   ipdb.Store
	locator netban.Locator
	opts    ShipperOptions

	work      sync.Mutex
	installed bool
	// The version of each tally shipped. A peer's offence changes a record too,
	// and would otherwise have every node send its own count again.
	shipped map[ipdb.Key]int64

	mu    sync.Mutex
	stats ShipperStats
}

// ShipperStats count what a shipper has done since it was made.
type ShipperStats struct {
	Shipped  uint64 `json:"shipped"`  // documents stored or updated
	Rejected uint64 `json:"rejected"` // documents that the cluster will never take
	Err      error  `json:"-"`        // why the last attempt failed, or nil
}

// NewShipper returns a shipper to the indices NAME-YYYY.MM.DD, which a [Ranker]
// finds as "NAME-*". It makes no request yet.
func NewShipper(client *Client, name string, store ipdb.Store, locator netban.Locator, opts ShipperOptions) (*Shipper, error) {
	if !indexName.MatchString(name) {
		return nil, fmt.Errorf("%s cannot start an index's name; use small letters, digits and hyphens, without a *", diag.Quote(name))
	}
	opts.Fields = opts.Fields.complete()
	opts.Interval = cmp.Or(max(opts.Interval, 0), 5*time.Second)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	return &Shipper{client: client, name: name, store: store, locator: locator, opts: opts, shipped: map[ipdb.Key]int64{}}, nil
}

// Run ships at every interval until ctx ends. Errors are logged, shown in
// [ShipperStats] and retried.
func (s *Shipper) Run(ctx context.Context) error {
	for pause := time.Duration(0); backoff.Sleep(ctx, pause); pause = s.opts.Interval {
		failing := s.Stats().Err != nil
		if err := s.Ship(ctx); err != nil && !failing && ctx.Err() == nil {
			s.opts.Logger.ErrorContext(ctx, "offences wait in the store", "error", err)
		} else if err == nil && failing {
			s.opts.Logger.InfoContext(ctx, "offences are shipped again")
		}
	}
	return nil
}

// Ship sends all that is new, after installing the index template. Searches see
// it after the index's next refresh, by default within a second.
func (s *Shipper) Ship(ctx context.Context) error {
	s.work.Lock()
	defer s.work.Unlock()
	err := s.catchUp(ctx)
	if err != nil {
		s.installed = false // the cluster may come back empty
		err = fmt.Errorf("ship to %s: %w", s.client.base, err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stats.Err = err
	return err
}

// Stats returns the shipper's figures.
func (s *Shipper) Stats() ShipperStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stats
}

func (s *Shipper) catchUp(ctx context.Context) error {
	if err := s.install(ctx); err != nil {
		return err
	}
	// A new destination gets all that the store has.
	checkpoint := fmt.Sprintf("elastic/1/%.8x", sha256.Sum256([]byte(s.client.base+"/"+s.name)))
	saved, err := s.store.Checkpoint(ctx, checkpoint)
	if err != nil {
		return err
	}
	cursor, _ := strconv.ParseUint(string(saved), 10, 64) // from 0 is always safe
	for {
		records, err := s.store.Changes(ctx, cursor, bulkSize)
		if err != nil || len(records) == 0 {
			return err
		}
		if err := s.send(ctx, records); err != nil {
			return err
		}
		cursor = records[len(records)-1].Seq
		place := ipdb.Checkpoint{Name: checkpoint, Value: strconv.AppendUint(nil, cursor, 10)}
		if _, err := s.store.Apply(ctx, ipdb.Batch{Checkpoints: []ipdb.Checkpoint{place}}); err != nil || len(records) < bulkSize {
			return err
		}
	}
}

func (s *Shipper) install(ctx context.Context) error {
	if s.installed {
		return nil
	}
	if s.newerTemplate(ctx) {
		s.opts.Logger.InfoContext(ctx, "the index template is from a newer version, and stays", "name", s.name)
		s.installed = true
		return nil
	}
	_, err := s.client.call(ctx, http.MethodPut, "/_index_template/"+s.name, "application/json", Template(s.name, s.opts.Fields))
	if status, ok := errors.AsType[*statusError](err); ok && status.code == http.StatusForbidden {
		if s.Stats().Err == nil {
			s.opts.Logger.WarnContext(ctx, "may not install the index template, so an administrator must", "name", s.name)
		}
	} else if err != nil {
		return fmt.Errorf("install the index template: %w", err)
	}
	s.installed = true
	return nil
}

// newerTemplate reports whether an upgraded node has installed its template. Any
// failure to find out is left for the installation to report.
func (s *Shipper) newerTemplate(ctx context.Context) bool {
	var found struct {
		Templates []struct {
			Template struct{ Version int } `json:"index_template"`
		} `json:"index_templates"`
	}
	reply, err := s.client.call(ctx, http.MethodGet, "/_index_template/"+s.name, "application/json", nil)
	return err == nil && json.Unmarshal(reply, &found) == nil &&
		len(found.Templates) == 1 && found.Templates[0].Template.Version > templateVersion
}

func (s *Shipper) send(ctx context.Context, records []ipdb.Record) error {
	var body bytes.Buffer
	encoder, versions := json.NewEncoder(&body), map[ipdb.Key]int64{}
	for _, r := range records {
		if r.Own.Count == 0 || s.shipped[r.Key] == r.Own.Version {
			continue
		}
		info, err := s.locator.Lookup(r.Key.Prefix.Addr())
		if err == nil {
			err = s.encode(encoder, r, info)
		}
		if err != nil {
			return err
		}
		versions[r.Key] = r.Own.Version
	}
	if len(versions) == 0 {
		return nil
	}
	reply, err := s.client.call(ctx, http.MethodPost, "/_bulk", "application/x-ndjson", body.Bytes())
	if err != nil {
		return err
	}
	rejected, err := parseBulk(reply, len(versions))
	if err != nil {
		return err
	}
	if len(rejected) > 0 {
		s.opts.Logger.ErrorContext(ctx, "the cluster rejects offences", "documents", len(rejected), "cause", rejected[0].String())
	}
	if len(s.shipped) > maxRemembered {
		clear(s.shipped)
	}
	maps.Copy(s.shipped, versions)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stats.Shipped += uint64(len(versions) - len(rejected))
	s.stats.Rejected += uint64(len(rejected))
	return nil
}
