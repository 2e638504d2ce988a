package ranges

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/internal/inner"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/textfile"
)

// A CDN is a content delivery network that publishes the addresses of its proxies.
type CDN string

// The CDNs.
const (
	Cloudflare CDN = "cloudflare"
	CloudFront CDN = "cloudfront"
	Fastly     CDN = "fastly"
)

// ParseCDN reads a CDN's name, in any letter case.
func ParseCDN(name string) (CDN, error) {
	if cdn := CDN(strings.ToLower(textfile.Trim(name))); len(cdn.lists()) > 0 {
		return cdn, nil
	}
	return "", fmt.Errorf("%s is not a CDN whose ranges are known: give cloudflare, cloudfront or fastly", diag.Quote(name))
}

func (c CDN) lists() []list {
	switch c {
	case Cloudflare:
		return []list{cdnList("https://www.cloudflare.com/ips-v4", cloudflare), cdnList("https://www.cloudflare.com/ips-v6", cloudflare)}
	case CloudFront:
		return []list{cdnList("https://ip-ranges.amazonaws.com/ip-ranges.json", cloudFront)}
	case Fastly:
		return []list{cdnList("https://api.fastly.com/public-ip-list", fastly)}
	}
	return nil
}

func cdnLists(cdns []CDN) (lists []list, err error) {
	for _, name := range slices.Compact(slices.Sorted(slices.Values(cdns))) {
		cdn, err := ParseCDN(string(name))
		if err != nil {
			return nil, err
		}
		lists = append(lists, cdn.lists()...)
	}
	return lists, nil
}

// NewForCDNs returns a Fetcher that keeps the Guard's CDNs up to date, in place of
// its crawlers' ranges. Until a CDN's list is loaded, the Guard would take its proxies
// for very busy clients. So give the Guard what LoadCDNs returns, or if that
// fails, have Refresh succeed before the Guard sees a request.
func NewForCDNs(guard *botguard.Guard, cdns []CDN, opts Options) (*Fetcher, error) {
	lists, err := cdnLists(cdns)
	if err != nil {
		return nil, err
	}
	loaded := map[string][]netip.Prefix{}
	return newFetcher(guard, opts, func() []list { return lists }, func(url string, prefixes []netip.Prefix) error {
		loaded[url] = prefixes
		var all []netip.Prefix
		for _, l := range lists {
			if loaded[l.url] == nil {
				return nil // a part would replace the whole that the Guard may have
			}
			all = append(all, loaded[l.url]...)
		}
		return guard.SetCDNs(all)
	}), nil
}

// LoadCDNs returns the addresses in the copies that a Fetcher left in dir, without
// touching the network. It fails if one is missing or damaged.
func LoadCDNs(dir string, cdns []CDN) ([]netip.Prefix, error) {
	lists, err := cdnLists(cdns)
	if err != nil {
		return nil, err
	}
	var all []netip.Prefix
	for _, l := range lists {
		prefixes, _, err := l.readCopy(dir)
		if err != nil {
			return nil, err
		} else if prefixes == nil {
			return nil, fmt.Errorf("%s has no copy of %s", dir, l.url)
		}
		all = append(all, prefixes...)
	}
	return all, nil
}

// maxCDNList has room for Amazon's, which holds all its services in a few megabytes.
const maxCDNList = 32 << 20

// cdnList refuses a list with any fault whole, since its addresses may speak for others.
func cdnList(url string, entries func(data []byte) ([]string, error)) list {
	read := func(r io.Reader) (prefixes []netip.Prefix, _ error) {
		data, err := io.ReadAll(io.LimitReader(textfile.Decode(r), maxCDNList+1))
		if err != nil {
			return nil, err
		} else if len(data) > maxCDNList {
			return nil, errors.New("the list is larger than 32 MiB")
		}
		texts, err := entries(data)
		if err != nil {
			return nil, err
		} else if len(texts) == 0 {
			return nil, errors.New("the list has no proxies")
		}
		for _, text := range texts {
			p, err := netip.ParsePrefix(text)
			if err != nil || p.Addr().Is4In6() {
				return nil, fmt.Errorf("%s is not a prefix", diag.Quote(text))
			} else if inner.IsTooWide(p) {
				return nil, fmt.Errorf("%s is too wide to be one CDN's", p)
			}
			prefixes = append(prefixes, p.Masked())
		}
		return prefixes, nil
	}
	return list{url, func(name string, r io.Reader) ([]netip.Prefix, error) {
		prefixes, err := read(r)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", diag.Escape(name), err)
		}
		return prefixes, nil
	}}
}

func cloudflare(data []byte) ([]string, error) { return textfile.Fields(string(data)), nil }

func fastly(data []byte) ([]string, error) {
	var list struct {
		IPv4 []string `json:"addresses"`
		IPv6 []string `json:"ipv6_addresses"`
	}
	err := json.Unmarshal(data, &list)
	return slices.Concat(list.IPv4, list.IPv6), err
}

// cloudFront takes only what reaches origins. Anybody can rent an address in the rest of the list.
func cloudFront(data []byte) (texts []string, _ error) {
	type entry struct {
		IPv4    string `json:"ip_prefix"`
		IPv6    string `json:"ipv6_prefix"`
		Service string `json:"service"`
	}
	var list struct {
		IPv4 []entry `json:"prefixes"`
		IPv6 []entry `json:"ipv6_prefixes"`
	}
	err := json.Unmarshal(data, &list)
	for _, e := range slices.Concat(list.IPv4, list.IPv6) {
		if e.Service == "CLOUDFRONT_ORIGIN_FACING" {
			texts = append(texts, e.IPv4+e.IPv6)
		}
	}
	return texts, err
}
