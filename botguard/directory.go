package botguard

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/nftward/nftward/botguard/internal/inner"
	"github.com/nftward/nftward/internal/clientaddr"
)

// A directory finds crawlers. It is never changed.
type directory struct {
	list      []*knownCrawler // the denied ones first, since denial wins
	names     map[string]*knownCrawler
	domains   map[string]*knownCrawler
	agents    [26][]agentWord           // by first letter
	published map[string][]netip.Prefix // by URL
}

type knownCrawler struct {
	Crawler
	pace   pace
	ranges *clientaddr.Set // nil until all its lists are loaded
	denial Reason
}

type agentWord struct {
	word    string
	crawler *knownCrawler
}

// newDirectory takes crawlers that are valid and normalised.
func newDirectory(crawlers []Crawler, published map[string][]netip.Prefix) *directory {
	d := &directory{names: map[string]*knownCrawler{}, domains: map[string]*knownCrawler{}, published: published}
	for _, denied := range []bool{true, false} {
		for _, c := range crawlers {
			if c.Denied == denied {
				d.add(c)
			}
		}
	}
	return d
}

func (d *directory) add(c Crawler) {
	known := &knownCrawler{Crawler: c, pace: c.Limit.pace(), denial: Reason("denied_bot_" + c.Name)}
	d.list = append(d.list, known)
	d.names[c.Name] = known
	for _, domain := range c.Domains {
		if d.domains[domain] == nil {
			d.domains[domain] = known
		}
	}
	if known.verifiable() || c.Denied {
		for _, word := range c.Agents {
			i := word[0] | 0x20 - 'a'
			d.agents[i] = append(d.agents[i], agentWord{word, known})
		}
	}
	prefixes, complete := slices.Clone(c.Ranges), true
	for _, url := range c.RangeURLs {
		list, ok := d.published[url]
		prefixes, complete = append(prefixes, list...), complete && ok
	}
	if complete && len(prefixes) > 0 {
		known.ranges = clientaddr.SetOf(prefixes)
	}
}

// verdict returns the input for a source that was found to be c.
func (c *knownCrawler) verdict(reason Reason) input {
	if c.Denied {
		return input{trigger: onDenied, reason: c.denial}
	}
	return input{trigger: onVerified, reason: reason}
}

func (d *directory) byRange(addr netip.Addr) *knownCrawler {
	for _, c := range d.list {
		if c.ranges != nil && c.ranges.Contains(addr) {
			return c
		}
	}
	return nil
}

// byHost returns a denied crawler with a domain that host is in, or else the
// one with the longest.
func (d *directory) byHost(host string) *knownCrawler {
	var found *knownCrawler
	for more := true; more; _, host, more = strings.Cut(host, ".") {
		if c := d.domains[host]; c != nil && (found == nil || c.Denied && !found.Denied) {
			found = c
		}
	}
	return found
}

// byAgent returns the first crawler whose word stands in userAgent with no
// letter on either side.
func (d *directory) byAgent(userAgent string) *knownCrawler {
	userAgent = userAgent[:min(len(userAgent), inner.MaxAgent)]
	for i := 0; i < len(userAgent); i++ {
		if !isLetter(userAgent[i]) {
			continue
		}
		rest := userAgent[i:]
		for _, a := range d.agents[rest[0]|0x20-'a'] {
			n := len(a.word)
			if len(rest) >= n && (len(rest) == n || !isLetter(rest[n])) && strings.EqualFold(rest[:n], a.word) {
				return a.crawler
			}
		}
		for i < len(userAgent) && isLetter(userAgent[i]) {
			i++
		}
	}
	return nil
}

func (d *directory) crawlers() []Crawler {
	crawlers := make([]Crawler, len(d.list))
	for i, c := range d.list {
		crawlers[i] = c.normalised()
	}
	return crawlers
}
