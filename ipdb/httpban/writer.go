package httpban

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"

	"github.com/nftward/nftward/ipdb"
)

// A statusWriter reports a failure by the status of a response, before the client can see it.
type statusWriter struct {
	http.ResponseWriter
	visit   *visit
	request *http.Request
	decided bool // the status can no longer change
}

func (w *statusWriter) decide(status int) {
	if w.decided || status < http.StatusOK {
		return
	}
	w.decided = true
	v := w.visit
	if slices.Contains(v.guard.failures, status) && !v.reported.Load() && !w.asksForPassword(status) {
		v.guard.report(w.request, v.client, ipdb.Failure)
	}
}

// asksForPassword reports whether the response is a challenge to a request that tried no password.
func (w *statusWriter) asksForPassword(status int) bool {
	if status != http.StatusUnauthorized || w.request.Header.Get("Authorization") != "" {
		return false
	}
	return slices.ContainsFunc(w.Header().Values("WWW-Authenticate"), func(challenge string) bool {
		scheme, _, _ := strings.Cut(challenge, " ")
		return strings.EqualFold(scheme, "Basic") || strings.EqualFold(scheme, "Digest")
	})
}

func (w *statusWriter) WriteHeader(status int) {
	w.decide(status)
	w.ResponseWriter.WriteHeader(status)
}

func (w *statusWriter) Write(p []byte) (int, error) {
	w.decide(http.StatusOK)
	return w.ResponseWriter.Write(p)
}

// ReadFrom lets the server use sendfile.
func (w *statusWriter) ReadFrom(r io.Reader) (int64, error) {
	n, err := io.Copy(w.ResponseWriter, r)
	if n > 0 {
		w.decide(http.StatusOK)
	}
	return n, err
}

func (w *statusWriter) Flush() { _ = w.FlushError() }

func (w *statusWriter) FlushError() error {
	w.decide(http.StatusOK)
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Hijack fails with http.ErrNotSupported where the server cannot, as in HTTP/2.
func (w *statusWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

// Unwrap gives an http.ResponseController the rest, such as deadlines.
func (w *statusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
