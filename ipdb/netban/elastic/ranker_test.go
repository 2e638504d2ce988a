package elastic

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb/netban"
)

func result(buckets string) string {
	return `{"timed_out":false,"terminated_early":true,"_shards":{"total":3,"successful":3,"skipped":1,"failed":0},
		"aggregations":{"systems":{"buckets":[` + buckets + `]}}}`
}

const oneBucket = `{"key":64496,"doc_count":40,"offenders":{"value":11}}`

func TestSearch(t *testing.T) {
	client := serve(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, "POST /syslog-*,other/_search?allow_partial_search_results=false", r.Method+" "+r.URL.Path+"?"+r.URL.RawQuery)
		query, _ := io.ReadAll(r.Body)
		assert.JSONEq(t, `{"size":0,"timeout":"60000ms",
			"query":{"bool":{"filter":[{"term":{"ssh_action":"Failed"}},{"range":{"@timestamp":{"gte":"now-604800s","lte":"now+86400s"}}}]}},
			"aggs":{"systems":{"terms":{"field":"asn.asn","size":10},"aggs":{"offenders":{"cardinality":{"field":"asn.ip"}}}}}}`, string(query))
		_, _ = io.WriteString(w, result(oneBucket+`,{"key":"AS2","doc_count":3,"offenders":{"value":2}},
			{"key":3.0,"doc_count":1,"offenders":{"value":1}},{"key":0},{"key":"unknown"}`))
	})
	ranks, err := NewRanker(client, "syslog-*,other", RankerOptions{}).Rank(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []netban.Rank{{AS: 64496, Offenders: 11, Offences: 40}, {AS: 2, Offenders: 2, Offences: 3}, {AS: 3, Offenders: 1, Offences: 1}}, ranks)
}

func TestOnlyAWholeSearchCounts(t *testing.T) {
	ranks, err := parseSearch([]byte(result("")), Fields{})
	require.NoError(t, err)
	assert.Empty(t, ranks)

	with := func(old, text string) string { return strings.Replace(result(oneBucket), old, text, 1) }
	for reply, want := range map[string]string{
		"<html>":                                 "unreadable",
		result(oneBucket)[:120]:                  "unreadable",
		"{}":                                     "not a search result",
		with("false", "true"):                    "timed out",
		with(`"successful":3`, `"successful":2`): "only 2 of 3 shards",
		with(`"failed":0`, `"failed":1`):         "shards",
		`{"_shards":{"total":0}}`:                "no open index",
		with("systems", "other"):                 "no ranking",
		with("64496", `"Example Net"`):           "not an AS number",
		with("11", "0"):                          "no offence has the field",
		with("{", `{"_clusters":{"total":2,"successful":1,"skipped":1},`): "only 1 of 2 clusters",
	} {
		_, err := parseSearch([]byte(reply), Fields{})
		assert.ErrorContains(t, err, want)
	}
}

func FuzzParseSearch(f *testing.F) {
	f.Add([]byte(result(oneBucket)))
	f.Fuzz(func(t *testing.T, data []byte) {
		ranks, err := parseSearch(data, Fields{})
		if err != nil {
			require.NotContains(t, err.Error(), "\x1b")
		}
		for _, r := range ranks {
			require.NotZero(t, r.AS)
		}
	})
}
