package admin

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

// cdnRanges are from the lists that the operators publish. Of CloudFront's many, only the large
// ones that face origins are here. They serve a warning, so one that is outdated does little harm.
var cdnRanges = [][2]string{
	{"Cloudflare", `103.21.244.0/22 103.22.200.0/22 103.31.4.0/22 104.16.0.0/13 104.24.0.0/14 108.162.192.0/18 131.0.72.0/22
		141.101.64.0/18 162.158.0.0/15 172.64.0.0/13 173.245.48.0/20 188.114.96.0/20 190.93.240.0/20 197.234.240.0/22 198.41.128.0/17
		2400:cb00::/32 2405:8100::/32 2405:b500::/32 2606:4700::/32 2803:f800::/32 2a06:98c0::/29 2c0f:f248::/32`},
	{"CloudFront", `15.158.0.0/16 52.46.0.0/18 64.252.64.0/18 64.252.128.0/18 70.132.0.0/18 130.176.0.0/16`},
	{"Fastly", `23.235.32.0/20 43.249.72.0/22 103.244.50.0/24 103.245.222.0/23 103.245.224.0/24 104.156.80.0/20 140.248.64.0/18
		140.248.128.0/17 146.75.0.0/17 151.101.0.0/16 157.52.64.0/18 167.82.0.0/17 167.82.128.0/20 167.82.160.0/20 167.82.224.0/20
		172.111.64.0/18 185.31.16.0/22 199.27.72.0/21 199.232.0.0/16 2a04:4e40::/32 2a04:4e42::/32`},
}

// A cdnWatch knows which CDNs have banned addresses. It asks the service again only about the
// ranges that an event has touched.
type cdnWatch struct {
	ranges []*cdnRange
	asking sync.Mutex
}

type cdnRange struct {
	cdn     string
	prefix  netip.Prefix
	known   atomic.Bool
	example netip.Prefix // of a ban in it; guarded by asking
}

func newCDNWatch() *cdnWatch {
	w := new(cdnWatch)
	for _, cdn := range cdnRanges {
		for text := range strings.FieldsSeq(cdn[1]) {
			w.ranges = append(w.ranges, &cdnRange{cdn: cdn[0], prefix: netip.MustParsePrefix(text)})
		}
	}
	return w
}

func (w *cdnWatch) notice(e *Event) {
	for _, r := range w.ranges {
		if e.Kind == EventMissed || e.Ban != nil && r.prefix.Overlaps(e.Ban.Prefix) {
			r.known.Store(false)
		}
	}
}

func (w *cdnWatch) check(ctx context.Context, service Service, status *Status) {
	w.asking.Lock()
	defer w.asking.Unlock()
	for _, r := range w.ranges {
		if !r.known.Swap(true) {
			page, err := service.Bans(ctx, Query{Within: r.prefix, Limit: 10})
			if r.example = (netip.Prefix{}); err != nil {
				r.known.Store(false)
			} else if i := slices.IndexFunc(page.Bans, func(b Ban) bool { return !b.ByHand }); i >= 0 {
				r.example = page.Bans[i].Prefix
			}
		}
		if r.example.IsValid() {
			status.Add(Problem{
				Kind: ProblemProxyOffenders, Cause: "addresses of " + r.cdn + " are banned, which shuts out all who come through them", Evidence: r.example.String(),
				Remedy: "make the web server log the client's own address, put the CDN's ranges on the never-ban list, and ban at the CDN or the proxy",
			})
		}
	}
}
