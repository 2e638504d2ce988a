//go:build proxies

package main

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/browsertest"
)

// A chromium is a visitor's browser.
type chromium struct {
	*browsertest.Tab
	t testing.TB
}

type object = browsertest.Object

func startChromium(s *site) *chromium { return &chromium{browsertest.Open(s.t, s.Host, s.dir), s.t} }

func (c *chromium) forwardFor(addr string) {
	c.Call("Network.setExtraHTTPHeaders", object{"headers": object{"X-Forwarded-For": addr}})
}

// meetChallenge opens url without cookies. A few tries may be needed, since some of a crowd are served.
func (c *chromium) meetChallenge(url string) {
	for tries := 0; ; tries++ {
		require.Less(c.t, tries, 20, "never challenged")
		c.Call("Page.navigate", object{"url": "about:blank"})
		c.Call("Network.clearBrowserCookies", nil)
		c.Call("Page.navigate", object{"url": url})
		if c.Await(`document.title`) == "One moment, please" {
			return
		}
	}
}
