// Package page shows a machine's bans and problems in a browser. Use it where someone logs in with
// ssh, and forwards a port. It is apart from package admin so that no service links it.
//
// It serves only on loopback, and only the one browser that opens its URL first. That browser then
// proves itself with a header, not a cookie, which other ports of the same host would get too.
// The page is embedded, and loads nothing from elsewhere.
package page

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"embed"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/ipdb/admin/host"
)

//go:embed assets
var assets embed.FS

// policy forbids all but our own files, and any way of turning text into markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Options adjust a [Site].
type Options struct {
	// ReadOnly removes the buttons, and refuses changes.
	ReadOnly bool
	// OnSignIn, if set, is called when the URL is used.
	OnSignIn func()
}

// A Site is the page's server.
type Site struct {
	host     *host.Host
	listener net.Listener
	opts     Options
	summary  *summary

	token, session string
	signedIn       atomic.Bool
}

// New returns a site for a TCP listener, which must be on loopback.
func New(h *host.Host, listener net.Listener, opts Options) (*Site, error) {
	if addr, ok := listener.Addr().(*net.TCPAddr); !ok || !addr.IP.IsLoopback() {
		return nil, errors.New("the page is served only on loopback; reach it with ssh -L")
	}
	return &Site{host: h, listener: listener, opts: opts, summary: newSummary(), token: rand.Text(), session: rand.Text()}, nil
}

// URL signs in the first browser that opens it. The token is in the fragment, which no request carries.
func (s *Site) URL() string { return "http://" + s.listener.Addr().String() + "/#token=" + s.token }

// Run serves until ctx ends, and closes the listener. Call it once.
func (s *Site) Run(ctx context.Context) error {
	var following sync.WaitGroup
	defer following.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	following.Go(func() { s.summary.follow(ctx, s.host) })
	server := &http.Server{
		Handler: guard(s.routes()), ReadTimeout: 10 * time.Second, IdleTimeout: time.Minute,
		BaseContext: func(net.Listener) context.Context { return ctx }, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, 0),
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func (s *Site) routes() http.Handler {
	files, _ := fs.Sub(assets, "assets") // the name is valid
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(files))
	mux.HandleFunc("POST /api/session", s.signIn)
	mux.Handle("GET /api/overview", s.private(s.overview))
	mux.Handle("GET /api/bans", s.private(s.bans))
	mux.Handle("GET /api/address", s.private(s.address))
	mux.Handle("POST /api/unban", s.private(s.unban))
	return mux
}

// guard refuses other sites, and names that someone has made lead to loopback. Any port will do,
// since ssh may forward another.
func guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range map[string]string{
			"Content-Security-Policy": policy, "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer", "Cache-Control": "no-store",
			"Cross-Origin-Opener-Policy": "same-origin", "Cross-Origin-Resource-Policy": "same-origin",
		} {
			w.Header().Set(name, value)
		}
		name := (&url.URL{Host: r.Host}).Hostname()
		addr, _ := netip.ParseAddr(name)
		origin, site := r.Header.Get("Origin"), r.Header.Get("Sec-Fetch-Site")
		switch {
		case !addr.IsLoopback() && !strings.EqualFold(name, "localhost"):
			http.Error(w, "Open this page as localhost or 127.0.0.1.", http.StatusForbidden)
		case origin != "" && origin != "http://"+r.Host, site != "" && site != "same-origin" && r.URL.Path != "/":
			http.Error(w, "Other sites cannot use this page.", http.StatusForbidden)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func bears(r *http.Request, secret string) bool {
	return subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+secret)) == 1
}

func (s *Site) signIn(w http.ResponseWriter, r *http.Request) {
	if !bears(r, s.token) || s.signedIn.Swap(true) {
		http.Error(w, "This link has been used, or is not the one that was printed.", http.StatusUnauthorized)
		return
	}
	if s.opts.OnSignIn != nil {
		s.opts.OnSignIn()
	}
	writeJSON(w, map[string]string{"session": s.session})
}

func (s *Site) private(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if !bears(r, s.session) {
			http.Error(w, "This browser has not signed in.", http.StatusUnauthorized)
			return
		}
		next(w, r)
	}
}
