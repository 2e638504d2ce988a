package ruledir

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
	"github.com/nftward/nftward/internal/hostbits"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/internal/textfile"
)

// Limits on one rule file. Longer lists belong in the list directories.
const (
	maxAddresses  = 100_000
	maxHostNames  = 100
	lookupTimeout = 10 * time.Second
)

// hostName wants a last label that starts with a letter, so that a mistyped
// address is never sent to a resolver, some of which would complete it.
var hostName = regexp.MustCompile(`^([A-Za-z0-9_][-A-Za-z0-9_]{0,62}\.)*[A-Za-z][-A-Za-z0-9]{0,62}\.?$`)

// optionKey cannot match an address, which may have a remark such as reason=spam after it.
var optionKey = regexp.MustCompile(`^[A-Za-z][-_A-Za-z]*$`)

type addressLine struct {
	prefix netip.Prefix
	line   int
}

// ruleContent is what a rule file holds.
type ruleContent struct {
	addresses    []addressLine
	everyone     bool // the word "all"
	hostNames    int
	unanswered   bool // DNS gave no answer for a name, not even that there is no such host
	options      ruleOptions
	onlyComments []comment // if nothing but options stands beside them
	problems     Problems
	// mistyped are mistakes only in a rule that allows.
	mistyped, notes diag.Collector
}

func (r *reader) readAddresses(ctx context.Context, path string) (*ruleContent, error) {
	f, err := regular.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	c := &ruleContent{mistyped: diag.Collector{File: path}, notes: diag.Collector{File: path}}
	var badOption error
	var remarks []comment // after the options
	c.onlyComments, c.problems, err = scanContent(path, f, func(text string, lines *textfile.Scanner) (isEntry bool) {
		if key, value, ok := strings.Cut(text, "="); ok && optionKey.MatchString(textfile.Trim(key)) {
			if err := c.options.set(key, value, path, lines.Line(), r.ports); err != nil {
				// Without the line, a rule that blocks would block more.
				p := unreadable(path, err)
				badOption = cmp.Or[error](badOption, Problem{File: path, Line: lines.Line(), Cause: p.Cause, Remedy: p.Remedy})
			}
			remarks = append(remarks, comment{line: lines.Line(), text: strings.TrimPrefix(lines.Text(), text)})
			return c.options.namesAddresses()
		}
		if len(c.addresses) > maxAddresses {
			return true
		}
		if strings.EqualFold(text, "all") {
			c.everyone = true
			return true
		}
		if p, found := entry.AfterSemicolon(lines.Text()); found {
			c.notes.Add(lines.Line(), p.Cause, p.Remedy)
		}
		for item := range strings.SplitSeq(strings.TrimSuffix(text, ","), ",") {
			c.checkHostBits(item, lines.Line())
			prefixes, err := r.resolve(ctx, textfile.Trim(item), c)
			if err != nil {
				p := unreadable(path, err)
				lines.Report(p.Cause, p.Remedy)
			}
			for _, p := range prefixes {
				c.addresses = append(c.addresses, addressLine{p, lines.Line()})
			}
		}
		return true
	})
	if len(c.addresses) == 0 && !c.everyone && !c.options.namesAddresses() {
		c.onlyComments = append(c.onlyComments, remarks...)
	}
	switch {
	case err != nil || badOption != nil:
		return nil, cmp.Or(err, badOption)
	case len(c.addresses) > maxAddresses:
		return nil, Problem{File: path, Cause: "the file has more than 100,000 addresses", Remedy: "use blacknets.d or whitelist.d for long lists"}
	case c.everyone && len(c.addresses) > 0:
		return nil, Problem{File: path, Line: c.addresses[0].line, Cause: `the file has both "all" and addresses`, Remedy: "remove one or the other"}
	case c.everyone && c.options.namesAddresses():
		return nil, Problem{File: path, Cause: `the file has both "all" and a list or countries`, Remedy: "remove one or the other"}
	}
	return c, r.readNamed(ctx, path, c)
}

func (c *ruleContent) checkHostBits(item string, line int) {
	for rest := textfile.Trim(item); rest != ""; {
		e, after := entry.Cut(rest)
		if verdict, p := hostbits.Check(e.Written()); verdict == hostbits.Mistyped {
			c.mistyped.Add(line, p.Cause, p.Remedy)
		} else if verdict == hostbits.Odd {
			c.notes.Add(line, p.Cause, p.Remedy)
		}
		if len(after) == len(rest) {
			return // it is no entry, which is reported
		}
		rest = textfile.Trim(after)
	}
}

// resolve reads a host name, or addresses separated by spaces. A name must stand
// alone, so that a remark after an address is never looked up.
func (r *reader) resolve(ctx context.Context, item string, c *ruleContent) (prefixes []netip.Prefix, err error) {
	if addresses, err := blacknets.ParseEntry(item); err == nil || item == "" {
		return addresses.Prefixes(), err
	}
	if hostName.MatchString(item) && !startsAsAddress(item) {
		if c.hostNames++; c.hostNames > maxHostNames {
			return nil, Problem{Cause: "the file has more than 100 host names", Remedy: "check that this is the right file"}
		}
		return r.lookUp(ctx, item, c)
	}
	for _, field := range textfile.Fields(item) {
		addresses, err := blacknets.ParseEntry(field)
		if err != nil {
			return prefixes, err
		}
		prefixes = addresses.AppendPrefixes(prefixes)
	}
	return prefixes, nil
}

// startsAsAddress reports whether a name is like 203.0.113.x.
func startsAsAddress(name string) bool {
	i := strings.LastIndexByte(name, '.')
	return i > 0 && strings.Count(name, ".") == 3 && strings.Trim(name[:i], ".0123456789") == ""
}

func (r *reader) lookUp(ctx context.Context, host string, c *ruleContent) (prefixes []netip.Prefix, _ error) {
	r.stamp.HasHostNames = true
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	addrs, err := r.dir.opts.Resolver.LookupNetIP(ctx, "ip", host)
	for _, addr := range addrs {
		if addr = addr.Unmap(); addr.IsValid() {
			prefixes = append(prefixes, netip.PrefixFrom(addr, addr.BitLen()))
		}
	}
	if err == nil && len(prefixes) == 0 {
		err = errors.New("it has no address")
	}
	if dns, ok := errors.AsType[*net.DNSError](err); ok && !dns.IsNotFound {
		c.unanswered = true
	}
	if err != nil {
		return nil, Problem{
			Cause:  diag.Quote(host) + " is not an address, and looking it up failed: " + err.Error(),
			Remedy: "correct it, or write the address itself",
		}
	}
	return prefixes, nil
}

// prefixes returns the addresses sorted and without repeats, or nil for none.
func (c *ruleContent) prefixes() (prefixes []netip.Prefix) {
	for _, a := range c.addresses {
		prefixes = append(prefixes, a.prefix)
	}
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return slices.Compact(prefixes)
}

// mentionsAddresses matches an address, or an option that names some, anywhere in a comment.
var mentionsAddresses = regexp.MustCompile(`(?i)\d+\.\d+\.\d+\.\d|[0-9a-f]::|(:[0-9a-f]{1,4}){7}|\b(list|countries)\s*=`)

// commentProblems judges a file that says only in comments whom it is for. If it
// allows and has no options, that is always a mistake. Otherwise it is one only where
// addresses were commented out, for the rule would then be for everyone.
func (c *ruleContent) commentProblems(path string, allows bool) Problems {
	for _, comment := range c.onlyComments {
		_, err := blacknets.ParseEntry(comment.firstWord)
		isName := hostName.MatchString(comment.firstWord) && strings.Contains(strings.TrimSuffix(comment.firstWord, "."), ".")
		hasOptions := c.options.lines != nil
		if allows && !hasOptions || err == nil || isName || hasOptions && mentionsAddresses.MatchString(comment.text) {
			holds := "only comments"
			if hasOptions {
				holds = "addresses only in comments"
			}
			return Problems{{
				File: path, Line: comment.line, Cause: "the file holds " + holds + ", so it is unclear whom the rule is for",
				Remedy: `add addresses, or the line "all" for everyone, or delete the file`,
			}}
		}
	}
	return nil
}
