package elastic

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/ipdb/netban"
	"github.com/nftward/nftward/ipdb/netban/internal/offender"
)

// RankerOptions configure a [Ranker].
type RankerOptions struct {
	Fields Fields
	// Distance is how far back offences count, by the cluster's clock. The
	// default is 7 days. Those dated over a day ahead do not count.
	Distance time.Duration
	// Top is how many systems are ranked: those with the most offences. The
	// default is 10.
	Top int
}

// A Ranker is a [netban.Ranker] that makes one search. The cluster counts distinct
// offenders almost exactly up to 3,000 a system, and estimates beyond that.
type Ranker struct {
	client *Client
	index  string
	opts   RankerOptions
}

// NewRanker returns a ranker on an index, an alias, a pattern such as "syslog-*",
// or a list of those with commas.
func NewRanker(client *Client, index string, opts RankerOptions) *Ranker {
	opts.Fields = opts.Fields.complete()
	opts.Distance = cmp.Or(max(opts.Distance, 0), 7*24*time.Hour)
	opts.Top = cmp.Or(max(opts.Top, 0), 10)
	return &Ranker{client, index, opts}
}

// Rank implements [netban.Ranker]. It fails if the search timed out, if a shard or
// a remote cluster did not answer, or if no index matches.
func (r *Ranker) Rank(ctx context.Context) ([]netban.Rank, error) {
	ranks, err := r.search(ctx)
	if err != nil {
		return nil, fmt.Errorf("search %s at %s: %w", diag.Escape(r.index), r.client.base, err)
	}
	return ranks, nil
}

func (r *Ranker) search(ctx context.Context) ([]netban.Rank, error) {
	f := r.opts.Fields
	query, err := json.Marshal(object{
		"size":    0,
		"timeout": fmt.Sprintf("%dms", r.client.opts.Timeout.Milliseconds()), // so that the cluster gives up when we do
		"query": object{"bool": object{"filter": []object{
			{"term": object{f.Filter: f.Term}},
			{"range": object{timeField: object{
				"gte": fmt.Sprintf("now-%ds", max(r.opts.Distance/time.Second, 1)),
				"lte": fmt.Sprintf("now+%ds", offender.MaxAhead/time.Second),
			}}},
		}}},
		"aggs": object{"systems": object{
			"terms": object{"field": f.AS, "size": r.opts.Top},
			"aggs":  object{"offenders": object{"cardinality": object{"field": f.Addr}}},
		}},
	})
	if err != nil {
		return nil, err
	}
	path := "/" + url.PathEscape(r.index) + "/_search?allow_partial_search_results=false"
	reply, err := r.client.call(ctx, http.MethodPost, path, "application/json", query)
	if err != nil {
		return nil, err
	}
	return parseSearch(reply, f)
}

// A searchReply leaves out "terminated_early". We set no limit that could cause
// it, and OpenSearch 3.5 sets it on results that are whole.
type searchReply struct {
	TimedOut bool `json:"timed_out"`
	Shards   *struct {
		Total, Successful, Failed int // skipped shards count as successful
	} `json:"_shards"`
	Clusters     struct{ Total, Successful int } `json:"_clusters"`
	Aggregations struct {
		Systems struct{ Buckets []bucket }
	}
}

type bucket struct {
	Key       json.RawMessage // a number or a string, as the field is mapped
	Docs      int             `json:"doc_count"`
	Offenders struct{ Value int }
}

// whole keeps a search that saw only part of the evidence from passing for one
// that found little.
func (r *searchReply) whole() error {
	switch s := r.Shards; {
	case s == nil:
		return errors.New("the reply is not a search result")
	case r.TimedOut:
		return errors.New("the search timed out")
	case s.Failed > 0 || s.Successful < s.Total:
		return fmt.Errorf("only %d of %d shards answered", s.Successful, s.Total)
	case r.Clusters.Successful < r.Clusters.Total:
		return fmt.Errorf("only %d of %d clusters answered", r.Clusters.Successful, r.Clusters.Total)
	case s.Total == 0:
		return errors.New("no open index has such a name; check it, or wait for the first offence to arrive")
	case r.Aggregations.Systems.Buckets == nil:
		return errors.New("the reply has no ranking")
	}
	return nil
}

func parseSearch(data []byte, f Fields) ([]netban.Rank, error) {
	var reply searchReply
	if err := json.Unmarshal(data, &reply); err != nil {
		return nil, unreadable(err)
	}
	if err := reply.whole(); err != nil {
		return nil, err
	}
	var ranks []netban.Rank
	var stray string
	counted := false
	for _, b := range reply.Aggregations.Systems.Buckets {
		key := strings.TrimSuffix(strings.Trim(string(b.Key), `"`), ".0")
		as, err := asn.ParseNumber(key)
		if err == nil {
			ranks = append(ranks, netban.Rank{AS: as, Offenders: b.Offenders.Value, Offences: b.Docs})
			counted = counted || b.Offenders.Value > 0
		} else if key != "0" { // which stands for "not routed"
			stray = key
		}
	}
	// To the cluster a wrong field is no error, and it would release every ban.
	switch {
	case len(ranks) == 0 && stray != "":
		return nil, fmt.Errorf("the field %s holds %s, which is not an AS number", diag.Quote(f.AS), diag.Quote(stray))
	case len(ranks) > 0 && !counted:
		return nil, fmt.Errorf("no offence has the field %s; name the one that holds the address", diag.Quote(f.Addr))
	}
	return ranks, nil
}
