package notify_test

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/notify"
)

const hostile = "``` <!channel> @everyone <https://evil.example|click> $(touch hacked) \x1b[2J\nforged & \xff"

func ban(evidence string) admin.Event {
	return admin.Event{Service: "shop", Kind: admin.EventBanned, Evidence: evidence, Ban: &admin.Ban{Prefix: netip.MustParsePrefix("192.0.2.7/32"), Rule: "ssh", Count: 5}}
}

var problem = admin.Event{Service: "shop", Kind: admin.EventProblem, Problem: &admin.Problem{Cause: "the log is stale", Remedy: "look"}}

type message struct {
	Version, Omitted  int
	Host, Title, Text string
	Counts            map[string]int
	Events            []admin.Event
	at                time.Time
}

// A receiver is a webhook without a network, for the tests whose clock is their own.
type receiver struct {
	mu       sync.Mutex
	statuses []int // the next answers; 0 hangs
	got      []message
}

func (r *receiver) RoundTrip(request *http.Request) (*http.Response, error) {
	r.mu.Lock()
	status := http.StatusNoContent
	if len(r.statuses) > 0 {
		status, r.statuses = r.statuses[0], r.statuses[1:]
	} else {
		r.got = append(r.got, message{at: time.Now()})
		_ = json.NewDecoder(request.Body).Decode(&r.got[len(r.got)-1]) // the tests look at the fields
	}
	r.mu.Unlock()
	if status == 0 {
		<-request.Context().Done()
		return nil, errors.New("no answer")
	}
	return &http.Response{StatusCode: status, Header: http.Header{"Retry-After": {"100"}}, Body: http.NoBody}, nil
}

func (r *receiver) after(d time.Duration) []message {
	time.Sleep(d)
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.got
}

func start(t *testing.T, kinds string, statuses ...int) (_ *notify.Notifier, _ *receiver, stop func()) {
	r := &receiver{statuses: statuses}
	n, err := notify.New(kinds+" https://hooks.example/secret", notify.Options{Host: "box", Client: &http.Client{Transport: r}})
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- n.Run(ctx) }()
	return n, r, func() { cancel(); require.NoError(t, <-ended) }
}

func TestAFloodComesAsDigests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, r, stop := start(t, "")
		began := time.Now()
		for i := range 60_000 {
			if n.Notify(ban("line")); i == 30_000 {
				n.Notify(problem)
			}
			time.Sleep(10 * time.Millisecond)
		}
		stop()
		got, banned, problems := r.after(0), 0, 0
		require.Equal(t, time.Second, got[0].at.Sub(began))
		require.InDelta(t, 5+10, len(got), 1)
		for _, m := range got {
			require.LessOrEqual(t, len(m.Events), 21)
			require.Equal(t, m.Counts["banned"]+m.Counts["problem"], len(m.Events)+m.Omitted)
			banned, problems = banned+m.Counts["banned"], problems+strings.Count(m.Text, "shop: problem: the log is stale; look")
		}
		require.Equal(t, []int{60_000, 1}, []int{banned, problems})
	})
}

func TestAFailureIsTriedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, r, stop := start(t, "", http.StatusTooManyRequests, 0, http.StatusFound)
		defer stop()
		n.Notify(ban("first"))
		require.Empty(t, r.after(100*time.Second))
		require.Len(t, r.statuses, 2, "it must wait as it was asked to")
		p, _ := errors.AsType[admin.Problem](n.Err())
		require.Equal(t, admin.Problem{Kind: admin.ProblemNotifications, Cause: "notifications do not reach https://hooks.example", Remedy: p.Remedy, Evidence: "the server answered 429 Too Many Requests"}, p)
		time.Sleep(10 * time.Second)
		n.Notify(ban("second")) // while the receiver hangs
		got := r.after(time.Hour)
		require.Len(t, got, 1)
		require.Equal(t, "box: 2 banned", got[0].Title)
		require.Equal(t, "shop: banned 192.0.2.7 for ever, rule ssh, count 5\n  > first\nshop: banned 192.0.2.7 for ever, rule ssh, count 5\n  > second", got[0].Text)
		require.NoError(t, n.Err())
	})
}

func TestARefusedMessageHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, r, stop := start(t, "Problems, lifts", http.StatusBadRequest)
		defer stop()
		n.Notify(problem)
		require.Empty(t, r.after(time.Hour))
		require.Error(t, n.Err())
		n.Notify(ban("not wanted"))
		n.Notify(problem)
		require.Equal(t, "box: 1 problem", r.after(time.Minute)[0].Title)
	})
}

func TestStoppingDoesNotWaitLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _, stop := start(t, "", 0, 0)
		n.Notify(problem)
		time.Sleep(2 * time.Second)
		began := time.Now()
		stop()
		require.Equal(t, 3*time.Second, time.Since(began))
	})
}

// post returns what a real server gets for a digest that is as long as one can be.
func post(t *testing.T, form string) (header http.Header, body string) {
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		text, _ := io.ReadAll(r.Body)
		header, body = r.Header, string(text)
	}))
	defer server.Close()
	n, err := notify.New(form+strings.Replace(server.URL, "://", "://user:word@", 1), notify.Options{Host: "böx"})
	require.NoError(t, err)
	n.Notify(problem)
	for range 30 {
		n.Notify(ban(hostile + strings.Repeat("é", 200)))
	}
	require.NoError(t, n.Flush(t.Context()))
	require.True(t, utf8.ValidString(body))
	require.NotEmpty(t, header.Get("Authorization"))
	return header, body
}

func TestLogTextStaysText(t *testing.T) {
	var got struct {
		Text, Content string
		Mentions      struct{ Parse []string } `json:"allowed_mentions"`
	}
	for form, limit := range map[string]int{"": 1 << 20, "slack+": 4000, "discord+": 2000} {
		_, body := post(t, form)
		got.Text, got.Content = "", ""
		require.NoError(t, json.Unmarshal([]byte(body), &got))
		text := got.Text + got.Content
		require.LessOrEqual(t, len(text), limit)
		require.Contains(t, text, `$(touch hacked) \x1b[2J\nforged`)
		if form != "" {
			require.Equal(t, 6, strings.Count(text, "`"), "only our own fence")
		}
		switch form {
		case "slack+":
			require.NotContains(t, text, "<")
		case "discord+":
			require.Equal(t, []string{}, got.Mentions.Parse)
		}
	}
	header, body := post(t, "ntfy+")
	require.Less(t, len(body), 4096)
	require.Contains(t, body, `\x1b[2J\nforged`)
	require.Equal(t, []string{"=?utf-8?q?b=C3=B6x:_1_problem,_30_banned?=", "high"}, []string{header.Get("Title"), header.Get("Priority")})
}

func TestAProgramGetsNoShell(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	n, err := notify.New(testenv.Tool(t, "tee")+" $(touch ;hacked)", notify.Options{})
	require.NoError(t, err)
	n.Notify(ban(hostile))
	require.NoError(t, n.Flush(t.Context()))
	made, _ := filepath.Glob("*")
	require.Equal(t, []string{"$(touch", ";hacked)"}, made)
	text, _ := os.ReadFile(made[0])
	var m message
	require.NoError(t, json.Unmarshal(text, &m))
	require.Equal(t, strings.ToValidUTF8(hostile, "\ufffd"), m.Events[0].Evidence)

	n, err = notify.New(filepath.Join(dir, "missing"), notify.Options{})
	require.NoError(t, err)
	n.Notify(problem)
	require.ErrorIs(t, n.Flush(t.Context()), os.ErrNotExist)
}

func TestSettings(t *testing.T) {
	for setting, shown := range map[string]string{
		" HTTPS://u:secret@hooks.slack.com/services/secret ": "https://hooks.slack.com",
		"bans, Problems ntfy+http://[::1]:8080/secret":       "bans,problems ntfy+http://[::1]:8080",
		"lifts /usr/bin/tell secret":                         "lifts /usr/bin/tell",
	} {
		n, err := notify.New(setting, notify.Options{})
		require.NoError(t, err)
		require.Equal(t, shown, n.String())
	}
	for _, setting := range []string{
		"", "problems", "tell secret", "./secret", "ntfy.sh/secret", "ftp://host/secret", "teams+https://host/secret", "all https://host/secret",
		"https://host/secret bans", "https://host/%zzsecret", "https:///secret",
	} {
		_, err := notify.New(setting, notify.Options{})
		require.Error(t, err, setting)
		require.NotContains(t, err.Error(), "secret")
	}
}
