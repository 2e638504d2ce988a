package ruledir_test

import (
	"context"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/ruledir"
)

// files maps paths within a tree to their content.
type files map[string]string

// A tree is a configuration directory, with its own /etc in "etc".
type tree struct {
	*ruledir.Dir
	tb   testing.TB
	path string
}

func newTree(tb testing.TB, content files, opts ...ruledir.Options) tree {
	tb.Helper()
	path := tb.TempDir()
	o := append(opts, ruledir.Options{})[0]
	o.Etc = filepath.Join(path, "etc")
	o.Resolver = hosts{"office.example": {"203.0.113.9", "2001:db8::9"}, "mapped.example": {"::ffff:203.0.113.8"}, "empty.example": {}}
	tr := tree{ruledir.New(path, o), tb, path}
	require.NoError(tb, os.Mkdir(tr.at("incoming.d"), 0o755))
	tr.write(files{"nftfw_init.nft": string(firewall.Template{}.File().Text)})
	tr.write(content)
	return tr
}

func (tr tree) at(name string) string { return filepath.Join(tr.path, name) }

func (tr tree) write(content files) {
	tr.tb.Helper()
	for name, text := range content {
		require.NoError(tr.tb, os.MkdirAll(filepath.Dir(tr.at(name)), 0o755))
		require.NoError(tr.tb, os.WriteFile(tr.at(name), []byte(text), 0o644))
	}
}

func (tr tree) read() *ruledir.Result {
	tr.tb.Helper()
	res, err := tr.Read(tr.tb.Context())
	require.NoError(tr.tb, err)
	return res
}

// readPartly expects a usable result, and returns the problems too.
func (tr tree) readPartly() (*ruledir.Result, ruledir.Problems) {
	tr.tb.Helper()
	res, err := tr.Read(tr.tb.Context())
	var problems ruledir.Problems
	require.ErrorAs(tr.tb, err, &problems)
	require.NotNil(tr.tb, res)
	return res, problems
}

// refused expects the load to stop, and returns the first reason.
func (tr tree) refused() ruledir.Problem {
	tr.tb.Helper()
	res, err := tr.Read(tr.tb.Context())
	require.Nil(tr.tb, res)
	require.NotErrorAs(tr.tb, err, new(ruledir.Problems), "that type would tell the caller to load the rest")
	var p ruledir.Problem
	require.ErrorAs(tr.tb, err, &p)
	p.File = tr.relative(p.File)
	return p
}

func (tr tree) relative(path string) string {
	return filepath.ToSlash(strings.ReplaceAll(path, tr.path+string(filepath.Separator), ""))
}

var namedCounter = regexp.MustCompile(` counter name "\w+"`)

// statements returns a section's nft text without comments, flushes and named counters.
func statements(tb testing.TB, res *ruledir.Result, s firewall.Section) (lines []string) {
	tb.Helper()
	rendered, err := res.Ruleset.Render(s)
	require.NoError(tb, err)
	for line := range strings.Lines(string(rendered.Parts[0].Rules.Text)) {
		if line[0] != '#' && !strings.HasPrefix(line, "flush") && !strings.HasPrefix(line, "add counter") {
			lines = append(lines, strings.TrimSpace(namedCounter.ReplaceAllString(line, "")))
		}
	}
	return lines
}

func connection(to string) firewall.Connection {
	p := netip.MustParseAddrPort(to)
	return firewall.Connection{From: p.Addr(), Port: p.Port()}
}

// action says what happens to TCP from an address to a port, as "address:port".
func action(res *ruledir.Result, fromAndPort string) firewall.Action {
	return res.Explain(connection(fromAndPort)).Action
}

func entry(prefix string, ports firewall.Ports) firewall.Entry {
	return firewall.Entry{Prefix: netip.MustParsePrefix(prefix), Ports: ports}
}

// hosts is a resolver that asks no server.
type hosts map[string][]string

func (h hosts) LookupNetIP(_ context.Context, _, host string) (addrs []netip.Addr, _ error) {
	texts, ok := h[host]
	if host == "slow.example" {
		return nil, &net.DNSError{Err: "timeout", IsTimeout: true}
	} else if !ok {
		return nil, &net.DNSError{Err: "no such host", IsNotFound: true}
	}
	for _, text := range texts {
		addrs = append(addrs, netip.MustParseAddr(text))
	}
	return addrs, nil
}
