package page

import (
	"encoding/json"
	"net/http"
	"net/netip"
	"os"
	"strconv"
	"time"

	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/host"
)

// What passes between the page and its server is no promise to anyone else.

const (
	// pollTime is how long a request for the overview waits for an event.
	pollTime    = 5 * time.Second
	bansPerPage = 50
)

func writeJSON[T any](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // the browser may have gone
}

func (s *Site) overview(w http.ResponseWriter, r *http.Request) {
	seen, _ := strconv.ParseUint(r.FormValue("seen"), 10, 64) // 0 waits only for the history
	days, _ := strconv.Atoi(r.FormValue("days"))
	s.summary.await(r.Context(), seen, pollTime)
	name, _ := os.Hostname() // only a label
	writeJSON(w, struct {
		Host     string `json:"host"`
		ReadOnly bool   `json:"read_only"`
		host.Status
		report
	}{name, s.opts.ReadOnly, s.host.Status(r.Context()), s.summary.report(min(max(days, 1), maxDays), time.Now())})
}

func (s *Site) bans(w http.ResponseWriter, r *http.Request) {
	q := host.Search(r.FormValue("q"))
	q.After, _ = netip.ParsePrefix(r.FormValue("after")) // none is the first page
	q.Limit = bansPerPage
	writeJSON(w, s.host.Bans(r.Context(), q))
}

func prefixIn(w http.ResponseWriter, r *http.Request) (netip.Prefix, bool) {
	prefix, err := admin.ParsePrefix(r.URL.Query().Get("prefix"))
	if err != nil {
		http.Error(w, "That is no address or network.", http.StatusBadRequest)
	}
	return prefix, err == nil
}

func (s *Site) address(w http.ResponseWriter, r *http.Request) {
	if prefix, ok := prefixIn(w, r); ok {
		why := s.host.Why(r.Context(), prefix, 0)
		writeJSON(w, struct {
			host.Explanation
			Free   bool         `json:"free"`
			Events []host.Event `json:"events"`
		}{why, why.IsFree(), s.host.History(r.Context(), admin.HistoryQuery{Within: prefix, Limit: maxRecent}).Events})
	}
}

func (s *Site) unban(w http.ResponseWriter, r *http.Request) {
	if s.opts.ReadOnly {
		http.Error(w, "This page is read-only.", http.StatusForbidden)
	} else if prefix, ok := prefixIn(w, r); ok {
		result := s.host.Unban(r.Context(), prefix)
		writeJSON(w, struct {
			host.Unbanned
			Free bool `json:"free"`
		}{result, result.IsFree()})
	}
}
