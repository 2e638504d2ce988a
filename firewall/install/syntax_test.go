//go:build linux

package install

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
)

const tricky = `# table ip comment
flush ruleset ip6; table inet a { chain c { log prefix "} ; table ip string # "
	}
}
add table b; create table \
	ip6 c
table ip gone; delete table ip gone
flush \
ruleset # again
add rule ip other c log prefix "flush ruleset"
table ip6 c{}`

func TestDeclaredTables(t *testing.T) {
	assert.Equal(t, "[inet a ip b ip6 c]", fmt.Sprint(declaredTables([]byte(tricky))))
}

func TestWithoutFlush(t *testing.T) {
	out := withoutFlush(fileText("t", []byte(tricky))).data
	assert.Equal(t, 1, bytes.Count(out, []byte("flush")))
	assert.Contains(t, string(out), `log prefix "flush ruleset"`)
	assert.Contains(t, string(out), "; table inet a {")
}

func TestInterfaceNames(t *testing.T) {
	const kept = "fib saddr . iif oif missing drop\nlog prefix \"iif\"\niif @lan accept\n"
	out := withInterfaceNames(fileText("t", []byte("iif eth0 meta oif != lo accept\n"+kept)))
	assert.Equal(t, "iifname eth0 meta oifname != lo accept\n"+kept, string(out.data))
}

func TestOriginsSurviveCompression(t *testing.T) {
	origins := []firewall.Origin{{File: "a", Line: 1}, {File: "a", Line: 2}, {File: "a", Line: 2}, {File: "a", Line: 2}, {File: "b"}, {File: "a", Line: 3}, {File: "a", Line: 5}}
	var out text
	for _, o := range origins {
		out.writeLine([]byte("x\n"), o)
	}
	for i, o := range origins {
		assert.Equal(t, o, out.origin(i+1))
	}
}

func FuzzSyntax(f *testing.F) {
	f.Add([]byte(tricky))
	f.Fuzz(func(t *testing.T, data []byte) {
		in := fileText("t", data)
		out := withoutFlush(in)
		require.Equal(t, in.lines, bytes.Count(out.data, []byte{'\n'}))
		require.Equal(t, in.lines, bytes.Count(withInterfaceNames(in).data, []byte{'\n'}))
		for _, c := range commands(out.data) {
			require.False(t, c.flushesRuleset())
		}
		declaredTables(data)
		fillsOnly(data, "filter", "blacklist")
	})
}

func FuzzStoredElements(f *testing.F) {
	f.Add("@ip/t/s +192.0.2.1 -192.0.2.0/24 +192.0.2.7-192.0.2.9\n+", "add set\n192.0.2.0/24,\n")
	f.Fuzz(func(t *testing.T, edits, elements string) {
		records := []setRecord{{Table: "t", Name: "s", Interval: true}}
		j := parseJournal(edits)
		require.LessOrEqual(t, j.finished(), j.size)
		_, _ = parseElements([]byte(elements), records)
		sets := j.applyTo([]firewall.Set{{SetID: records[0].id()}})
		again, err := parseElements(renderElements(sets), records)
		require.NoError(t, err)
		require.Empty(t, editsBetween(sets, again))
	})
}
