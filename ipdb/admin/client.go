package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/ipdb"
)

// A Client calls a [Server]. It is safe for concurrent use. Only its contexts limit how long it waits.
type Client struct {
	base string
	http *http.Client
}

// NewClient returns a client for a server that is mounted at a URL. A nil client is the default one.
func NewClient(base string, client *http.Client) *Client {
	if client == nil {
		client = http.DefaultClient
	}
	return &Client{strings.TrimSuffix(base, "/"), client}
}

// NewSocketClient returns a client for the server on a Unix socket. It connects for each call.
func NewSocketClient(path string) *Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", path)
	}
	return NewClient("http://localhost", &http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}})
}

// Status says how the service is doing.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return get[Status](ctx, c, "status", nil)
}

// Bans returns a page of the bans in force.
func (c *Client) Bans(ctx context.Context, q Query) (BanPage, error) {
	return get[BanPage](ctx, c, "bans", url.Values{"within": prefixParam(q.Within), "rule": {q.Rule}, "after": prefixParam(q.After), "limit": {strconv.Itoa(q.Limit)}})
}

// Why is that of [Service]. [ParsePrefix] makes a prefix of an address.
func (c *Client) Why(ctx context.Context, prefix netip.Prefix, port uint16) (Answer, error) {
	return get[Answer](ctx, c, "why", url.Values{"addr": prefixParam(prefix), "port": {fmt.Sprint(port)}})
}

// History returns past events.
func (c *Client) History(ctx context.Context, q HistoryQuery) (History, error) {
	return get[History](ctx, c, "history", url.Values{
		"since": {q.Since.UTC().Format(time.RFC3339Nano)}, "after": {fmt.Sprint(q.After)}, "within": prefixParam(q.Within),
		"limit": {strconv.Itoa(q.Limit)}, "newest": {strconv.FormatBool(q.Newest)},
	})
}

// Ban returns once the ban is in force. Its length is rounded up to seconds.
func (c *Client) Ban(ctx context.Context, r BanRequest) error {
	body := banBody{Prefix: r.Prefix.Masked().String(), Forever: r.For == ipdb.Forever, Note: r.Note, By: r.By}
	if !body.Forever && r.For > 0 {
		body.Seconds = int64((r.For-1)/time.Second) + 1
	}
	_, err := post[struct{}](ctx, c, "ban", body)
	return err
}

// Unban is that of [Service]. By is who asks, for the history.
func (c *Client) Unban(ctx context.Context, prefix netip.Prefix, by string) (cleared []netip.Prefix, _ error) {
	body, err := post[clearedBody](ctx, c, "unban", unbanBody{prefix.Masked().String(), by})
	return body.Cleared, err
}

// Events opens the stream of the events after an ID, or for 0 of those from now on. It lasts until
// ctx ends or it is closed.
func (c *Client) Events(ctx context.Context, after uint64) (*Stream, error) {
	path := "events"
	if after > 0 {
		path += fmt.Sprint("?after=", after)
	}
	response, err := c.do(ctx, http.MethodGet, path, nil) //nolint:bodyclose // the stream has it
	if err != nil {
		return nil, err
	}
	after, _ = strconv.ParseUint(response.Header.Get(lastEventHeader), 10, 64)
	return &Stream{response.Body, json.NewDecoder(response.Body), max(after, 1)}, nil
}

// A Stream is events as they happen.
type Stream struct {
	body    io.Closer
	decoder *json.Decoder
	last    uint64
}

// Next waits for an event. After an error, open a new stream from [Stream.Last] to miss nothing.
func (s *Stream) Next() (e Event, err error) {
	if err = s.decoder.Decode(&e); err == nil {
		s.last = e.ID
	}
	return e, err
}

// Last returns the ID up to which the stream has been read.
func (s *Stream) Last() uint64 { return s.last }

// Close ends the stream.
func (s *Stream) Close() error { return s.body.Close() }

func prefixParam(p netip.Prefix) []string {
	if !p.IsValid() {
		return nil
	}
	return []string{p.Masked().String()}
}

func get[T any](ctx context.Context, c *Client, path string, query url.Values) (T, error) {
	return decode[T](c.do(ctx, http.MethodGet, path+"?"+query.Encode(), nil)) //nolint:bodyclose // decode does
}

func post[T, B any](ctx context.Context, c *Client, path string, body B) (T, error) {
	data, _ := json.Marshal(body)                            // strings and numbers cannot fail
	return decode[T](c.do(ctx, http.MethodPost, path, data)) //nolint:bodyclose // decode does
}

func decode[T any](response *http.Response, err error) (value T, _ error) {
	if err != nil {
		return value, err
	}
	defer response.Body.Close()
	if err := json.NewDecoder(response.Body).Decode(&value); err != nil {
		return value, fmt.Errorf("read the service's answer: %w", err)
	}
	return value, nil
}

// do returns only an answer with status 200.
func (c *Client) do(ctx context.Context, method, path string, body []byte) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, c.base+"/v1/"+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	response, err := c.http.Do(request)
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		return nil, urlErr.Err
	} else if err != nil || response.StatusCode == http.StatusOK {
		return response, err
	}
	defer response.Body.Close()
	var failure errorBody
	if json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&failure) != nil || failure.Code == "" {
		return nil, fmt.Errorf("the server answered %d %s, as no admin API does", response.StatusCode, http.StatusText(response.StatusCode))
	}
	return nil, &failure
}
