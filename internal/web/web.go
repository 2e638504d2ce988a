// Package web makes the HTTP requests of feeds, crawlers' ranges, RIPEstat and webhooks.
package web

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
)

// A StatusError is an answer that is no success.
type StatusError struct {
	Code       int
	retryAfter string
}

// Error leaves out the server's own words.
func (e *StatusError) Error() string {
	return fmt.Sprintf("the server answered %d %s", e.Code, http.StatusText(e.Code))
}

// RetryAfter returns how long the server behind err asked to be left alone, up
// to a day, or 0.
func RetryAfter(err error, now time.Time) time.Duration {
	if status, ok := errors.AsType[*StatusError](err); ok {
		return waitFor(status.retryAfter, now)
	}
	return 0
}

// Get returns an answer with status 200 or 304. A nil client is the default one.
// Errors do not repeat the URL, which often holds a key. The private headers go only
// to the target's own server.
func Get(ctx context.Context, client *http.Client, target string, header, private http.Header) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	if err != nil {
		return nil, withoutURL(err)
	}
	maps.Copy(req.Header, header)
	req.Header.Set("User-Agent", "nftward")
	maps.Copy(req.Header, private)
	req.Close = true // requests are hours apart, and an idle connection keeps goroutines
	var c http.Client
	if client != nil {
		c = *client
	}
	theirs := c.CheckRedirect
	c.CheckRedirect = func(req *http.Request, via []*http.Request) error {
		// Each redirect starts from the first request's headers, so one that leads back is no excuse.
		if slices.ContainsFunc(via, func(earlier *http.Request) bool { return !sameServer(earlier.URL, req.URL) }) {
			maps.DeleteFunc(req.Header, func(name string, _ []string) bool { return private[name] != nil })
		}
		if err := checkRedirect(req, via); err != nil || theirs == nil {
			return err
		}
		return theirs(req, via)
	}
	resp, err := c.Do(req)
	if err != nil {
		return nil, withoutURL(err)
	}
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusNotModified {
		_ = resp.Body.Close()
		return nil, &StatusError{resp.StatusCode, resp.Header.Get("Retry-After")}
	}
	return resp, nil
}

// Post sends a body, and succeeds on any status of 2xx. It follows no redirect, which would
// turn it into a GET. The client and the errors are as for [Get].
func Post(ctx context.Context, client *http.Client, target string, header http.Header, body []byte) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, target, bytes.NewReader(body))
	if err != nil {
		return withoutURL(err)
	}
	maps.Copy(req.Header, header)
	req.Header.Set("User-Agent", "nftward")
	req.Close = true
	c := *cmp.Or(client, new(http.Client))
	c.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	resp, err := c.Do(req)
	if err != nil {
		return withoutURL(err)
	}
	_ = resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return &StatusError{resp.StatusCode, resp.Header.Get("Retry-After")}
	}
	return nil
}

// sameServer takes the step from http to https on the usual ports for none.
func sameServer(a, b *url.URL) bool {
	port := func(u *url.URL) string {
		if usual := map[string]string{"http": "80", "https": "443"}; u.Port() == usual[u.Scheme] {
			return ""
		}
		return u.Port()
	}
	return strings.EqualFold(a.Hostname(), b.Hostname()) && port(a) == port(b)
}

func checkRedirect(req *http.Request, via []*http.Request) error {
	switch {
	case len(via) >= 10:
		return errors.New("the server redirects in circles")
	case via[len(via)-1].URL.Scheme == "https" && req.URL.Scheme != "https":
		return errors.New("the server redirects from https to plain http")
	}
	req.Header.Del("Referer") // would hand the first URL's key to another host
	req.Close = true
	return nil
}

func withoutURL(err error) error {
	if e, ok := errors.AsType[*url.Error](err); ok {
		return e.Err
	}
	return err
}
