package feed

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/internal/textfile"
	"github.com/nftward/nftward/internal/unpack"
	"github.com/nftward/nftward/internal/web"
)

// A download is the source for a URL.
type download struct {
	config  Config
	client  *http.Client
	timeout time.Duration
}

func (d download) identity() string { return fingerprint(d.config.URL) }
func (d download) revision() string { return "" }

func (d download) fetch(ctx context.Context, known validators) (fetched, error) {
	ctx, cancel := context.WithTimeout(ctx, d.timeout)
	defer cancel()
	list, err := d.get(ctx, known)
	switch {
	case errors.Is(err, unpack.ErrTooLarge):
		err = fmt.Errorf("%w; if the list has grown that much, raise max_size", err)
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("the download did not finish within %v", d.timeout)
	}
	return list, err
}

func (d download) get(ctx context.Context, known validators) (fetched, error) {
	header := make(http.Header)
	if known.ETag != "" {
		header.Set("If-None-Match", known.ETag)
	}
	if known.LastModified != "" {
		header.Set("If-Modified-Since", known.LastModified)
	}
	resp, err := web.Get(ctx, d.client, d.config.URL, header)
	if err != nil {
		return fetched{}, err
	}
	defer resp.Body.Close()
	switch {
	case resp.StatusCode == http.StatusNotModified && known != validators{}:
		return fetched{}, errUnchanged
	case resp.StatusCode == http.StatusNotModified:
		return fetched{}, errors.New("the server answered 304 Not Modified to a request for the whole list")
	}
	list, err := d.read(resp.Body)
	if !isJustModified(resp.Header) {
		list.validators = validators{validator(resp, "ETag"), validator(resp, "Last-Modified")}
	}
	return list, err
}

// isJustModified reports whether the list may change again with no change to its
// validators. Last-Modified counts whole seconds (RFC 9110, 8.8.2.2), and servers
// such as nginx make the ETag from it.
func isJustModified(header http.Header) bool {
	const margin = time.Minute // the file and the answer may be dated by different clocks
	modified, err := http.ParseTime(header.Get("Last-Modified"))
	if err != nil {
		return false
	}
	date, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		date = time.Now()
	}
	// Some caches date an answer anew, and only its Age tells when it was made.
	age, _ := strconv.ParseUint(header.Get("Age"), 10, 31)
	return date.Add(-time.Duration(age) * time.Second).Before(modified.Add(margin))
}

// validator returns a header, unless it is too long to be worth storing.
func validator(resp *http.Response, name string) string {
	if value := resp.Header.Get(name); len(value) <= 256 {
		return value
	}
	return ""
}

func (d download) read(body io.Reader) (fetched, error) {
	body, err := unpack.Reader(body, d.config.MaxSize)
	if err != nil {
		return fetched{}, err
	}
	text := bufio.NewReader(textfile.Decode(body))
	head, err := text.Peek(512)
	if err != nil && !errors.Is(err, io.EOF) {
		return fetched{}, err
	}
	if err := checkStart(head); err != nil {
		return fetched{}, err
	}
	set, err := blacknets.Read(d.config.describe(), text)
	bad, partly := errors.AsType[Problems](err)
	switch {
	case err != nil && !partly:
		return fetched{}, err
	case len(bad) > set.NumRanges():
		// A page that says "your address is blocked" must not become the list.
		return fetched{}, fmt.Errorf("the answer is not a list of addresses (line %d: %s); check the url", bad[0].Line, bad[0].Cause)
	case set.IsEmpty():
		return fetched{}, errors.New("the answer is empty")
	}
	return fetched{set: set, notes: bad}, nil
}

// checkStart goes by content, since many servers call a plain list text/html.
func checkStart(head []byte) error {
	switch head = bytes.TrimLeftFunc(head, textfile.IsSpace); {
	case bytes.HasPrefix(head, []byte("<")):
		return errors.New("the answer is an HTML page; check that the url leads to the plain list")
	case bytes.HasPrefix(head, []byte("{")), bytes.HasPrefix(head, []byte("[")):
		return errors.New("the answer is JSON; check that the url leads to the plain list")
	case bytes.HasPrefix(head, []byte("\x1f\x8b")):
		return errors.New("the answer is gzip inside gzip") // which would escape the size limit
	}
	return nil
}
