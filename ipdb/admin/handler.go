package admin

import (
	"cmp"
	"context"
	_ "embed" // for the description
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"mime"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/nftward/nftward/ipdb"
)

//go:embed openapi.json
var openAPI []byte

const (
	maxBody = 4 << 10
	maxBy   = 128
	// maxSeconds is 100 years.
	maxSeconds = 100 * 365 * 24 * 60 * 60
	maxStreams = 32
	// writeTimeout frees the place of a client that has stopped reading.
	writeTimeout = 30 * time.Second
	unknownUser  = "a client of the API"
)

// ServeHTTP answers under /v1/.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	s.routes.ServeHTTP(w, r)
}

func (s *Server) newRoutes() *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("GET /v1/status", answer(s.getStatus))
	mux.Handle("GET /v1/bans", answer(s.getBans))
	mux.Handle("GET /v1/why", answer(s.getWhy))
	mux.Handle("GET /v1/history", answer(s.getHistory))
	mux.Handle("POST /v1/ban", answer(s.postBan))
	mux.Handle("POST /v1/unban", answer(s.postUnban))
	mux.HandleFunc("GET /v1/events", s.streamEvents)
	mux.Handle("GET /v1/openapi.json", answer(func(*http.Request, *params) (json.RawMessage, error) { return openAPI, nil }))
	return mux
}

func answer[T any](get func(*http.Request, *params) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if value, err := get(r, paramsOf(r)); err != nil {
			writeError(w, err)
		} else {
			writeJSON(w, http.StatusOK, value)
		}
	}
}

func writeJSON[T any](w http.ResponseWriter, status int, value T) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeTimeout)) // not every writer has one
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // the client may have gone
}

func writeError(w http.ResponseWriter, err error) {
	for _, known := range errorCodes {
		if errors.Is(err, known.err) {
			writeJSON(w, known.status, errorBody{known.code, err.Error()})
			return
		}
	}
	writeJSON(w, http.StatusInternalServerError, errorBody{"failed", err.Error()})
}

// readBody insists on the type, which another site's form cannot send.
func readBody[T any](r *http.Request) (body T, _ error) {
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind != "application/json" {
		return body, invalid("send the body with Content-Type: application/json")
	}
	decoder := json.NewDecoder(io.LimitReader(r.Body, maxBody))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&body); err != nil {
		return body, invalid("the body, of up to %d bytes: %v", maxBody, err)
	}
	return body, nil
}

func (s *Server) getStatus(r *http.Request, p *params) (Status, error) {
	if err := p.done(); err != nil {
		return Status{}, err
	}
	return s.Status(r.Context())
}

func (s *Server) getBans(r *http.Request, p *params) (BanPage, error) {
	q := Query{Within: p.prefix("within"), Rule: p.text("rule"), After: p.prefix("after"), Limit: int(p.number("limit", MaxLimit))}
	if err := p.done(); err != nil {
		return BanPage{}, err
	}
	page, err := s.service.Bans(r.Context(), q)
	page.Service, page.Bans = s.opts.Name, append([]Ban{}, page.Bans...)
	return page, err
}

func (s *Server) getWhy(r *http.Request, p *params) (Answer, error) {
	prefix, port := p.prefix("addr"), p.number("port", math.MaxUint16)
	if err := p.done(); err != nil {
		return Answer{}, err
	} else if !prefix.IsValid() {
		return Answer{}, invalid("give addr")
	}
	a, err := s.service.Why(r.Context(), prefix, uint16(port))
	a.Service, a.Reasons, a.Kernel = s.opts.Name, append([]Reason{}, a.Reasons...), cmp.Or(a.Kernel, KernelUnchecked)
	for i, reason := range a.Reasons {
		if reason.Kind == ReasonExempt && reason.Text == "" {
			a.Reasons[i].Text = exemptionText(prefix)
		}
	}
	return a, err
}

func exemptionText(prefix netip.Prefix) string {
	if prefix.IsSingleIP() {
		return "it is never banned: it is on the never-ban list, private, this host's own or a proxy's"
	}
	return "some of it is on the never-ban list, private, this host's own or a proxy's"
}

func (s *Server) getHistory(r *http.Request, p *params) (History, error) {
	q := HistoryQuery{
		Since: p.time("since"), After: p.number("after", math.MaxInt64), Within: p.prefix("within"),
		Limit: cmp.Or(int(p.number("limit", MaxLimit)), defaultLimit), Newest: param(p, "newest", strconv.ParseBool),
	}
	if err := p.done(); err != nil {
		return History{}, err
	}
	return s.recorder.query(r.Context(), q, s.opts.MaxAge)
}

func (s *Server) postBan(r *http.Request, _ *params) (none struct{}, _ error) {
	body, err := readBody[banBody](r)
	if err != nil {
		return none, err
	}
	prefix, err := ParsePrefix(body.Prefix)
	switch {
	case err != nil:
		return none, err
	case body.Forever == (body.Seconds != 0) || body.Seconds < 0 || body.Seconds > maxSeconds:
		return none, invalid("give either seconds, up to 100 years, or forever")
	case len(body.Note) > maxSample || len(body.By) > maxBy:
		return none, invalid("a note may have %d bytes, and a name %d", maxSample, maxBy)
	}
	ban := BanRequest{Prefix: prefix, For: time.Duration(body.Seconds) * time.Second, Note: body.Note, By: cmp.Or(body.By, unknownUser)}
	if body.Forever {
		ban.For = ipdb.Forever
	}
	defer s.inbox.expect(&request{kind: EventBanned, prefix: prefix, by: ban.By, note: ban.Note})(nil)
	return none, s.service.Ban(r.Context(), ban)
}

func (s *Server) postUnban(r *http.Request, _ *params) (clearedBody, error) {
	body, err := readBody[unbanBody](r)
	if err != nil {
		return clearedBody{}, err
	}
	prefix, err := ParsePrefix(body.Prefix)
	if err != nil {
		return clearedBody{}, err
	} else if len(body.By) > maxBy {
		return clearedBody{}, invalid("a name may have %d bytes", maxBy)
	}
	end := s.inbox.expect(&request{kind: EventLifted, prefix: prefix, by: cmp.Or(body.By, unknownUser)})
	cleared, err := s.service.Unban(r.Context(), prefix)
	slices.SortFunc(cleared, netip.Prefix.Compare)
	cleared = append([]netip.Prefix{}, slices.Compact(cleared)...)
	end(cleared)
	return clearedBody{cleared}, err
}

// streamEvents writes an event a line.
func (s *Server) streamEvents(w http.ResponseWriter, r *http.Request) {
	p := paramsOf(r)
	_, last := s.recorder.figures()
	if p.values.Get("after") != "" {
		last = p.number("after", math.MaxInt64)
	}
	delete(p.values, "after")
	if err := p.done(); err != nil {
		writeError(w, err)
		return
	}
	select {
	case s.streams <- struct{}{}:
		defer func() { <-s.streams }()
	default:
		writeError(w, fmt.Errorf("%d streams are open already; close one", maxStreams))
		return
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	w.Header().Set("Content-Type", "application/x-ndjson")
	w.Header().Set(lastEventHeader, strconv.FormatUint(last, 10))
	control, encoder := http.NewResponseController(w), json.NewEncoder(w)
	for ctx.Err() == nil {
		events, changed := s.recorder.after(ctx, last)
		_ = control.SetWriteDeadline(time.Now().Add(writeTimeout)) // not every writer has one
		for _, e := range events {
			e.Service, last = s.opts.Name, e.ID
			_ = encoder.Encode(e) // the flush has the same error
		}
		if control.Flush() != nil {
			return
		}
		if len(events) == 0 {
			select {
			case <-changed:
			case <-ctx.Done():
			}
		}
	}
}

// lastEventHeader has the ID that a stream starts after, with which a client can resume one that brought nothing.
const lastEventHeader = "Nftward-After"
