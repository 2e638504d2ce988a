package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/botguard"
)

// claim logs a request by a client that says it is RANGEBOT.
func (s *site) claim(addr string) {
	log, err := os.OpenFile(s.path("access.log"), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	require.NoError(s.t, err)
	defer log.Close()
	_, err = fmt.Fprintf(log, "%s - - [%s] \"GET / HTTP/1.1\" 200 1 \"-\" \"RangeBot/1\"\n", addr, time.Now().Format("02/Jan/2006:15:04:05 -0700"))
	require.NoError(s.t, err)
}

// claimUntil repeats the claim, since a first start begins at the log's end.
func (s *site) claimUntil(addr string, state botguard.State) {
	s.t.Helper()
	s.eventually(func(c *assert.CollectT) {
		s.claim(addr)
		require.Equal(c, state, s.state(addr))
	})
}

func TestAnUnreadableLogDoesNotStopTheGuard(t *testing.T) {
	s := newSite(t, "HTTP_BOT_ACCESS_LOGS=../access.log")
	s.write("etc/denied_crawlers.conf", "RANGEBOT|true\n")
	require.NoError(t, os.Symlink("access.log", s.path("access.log"))) // a loop, which stops root too
	s.start()
	s.awaitFile("log/botguard.log", `ERROR.*part=the access logs error.*access.log`)
	require.NoError(t, s.ban(ip("203.0.113.1")))

	require.NoError(t, os.Remove(s.path("access.log")))
	s.claimUntil("203.0.113.2", botguard.Ban)
	s.eventually(func(c *assert.CollectT) {
		resp, err := s.call(request{Verb: verbStatus})
		require.NoError(c, err)
		read := resp.Status.Logs[s.path("access.log")]
		require.Positive(c, read.Matches)
		require.False(c, read.LastLine.IsZero())
	})
	require.NoError(t, s.stop())
}

func TestPublishedRanges(t *testing.T) {
	s := newSite(t, "")
	var downloads atomic.Int32
	var operator *httptest.Server
	require.NoError(t, s.Do(func() error {
		operator = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			downloads.Add(1)
			_, _ = io.WriteString(w, `{"prefixes":[{"ipv4Prefix":"198.51.100.0/28"}]}`)
		}))
		return nil
	}))
	defer operator.Close()
	s.write("etc/main.conf.local", "HTTP_BOT_FETCH_RANGES=true\nHTTP_BOT_ACCESS_LOGS=../access.log\n")
	s.write("etc/allowed_crawlers.conf", "RANGEBOT||ranges|10|10/second|10|"+operator.URL+"/bot.json\n")
	s.start()
	s.claimUntil("198.51.100.1", botguard.Allow)
	s.claimUntil("203.0.113.1", botguard.Grey)
	require.NoError(t, s.stop())

	operator.Close()
	s.start()
	s.claimUntil("198.51.100.2", botguard.Allow)
	require.EqualValues(t, 1, downloads.Load())
}
