package patterns_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/patterns"
)

func mustCompile(tb testing.TB, exprs ...string) *patterns.Matcher {
	tb.Helper()
	m, err := patterns.Compile(exprs...)
	require.NoError(tb, err)
	return m
}

// found returns the addresses that m finds, each with its count if that is not 1.
func found(m *patterns.Matcher, lines string) string {
	var all []string
	for match := range m.Scan([]byte(lines)) {
		text := match.Addr.String()
		if match.Count != 1 {
			text += fmt.Sprint(" x", match.Count)
		}
		all = append(all, text)
	}
	return strings.Join(all, ", ")
}

func failure(addr string) string { return "Failed password for root from " + addr + " port 22 ssh2" }

func TestAddressIsWhole(t *testing.T) {
	for _, c := range []struct{ expr, line, want string }{
		{`__IP__.*select%20`, `www.example.com:443 192.0.2.7 - - "GET /?select%20a"`, "192.0.2.7"},
		{`from __IP__`, "from 192.0.2.7/0", "192.0.2.7"},
		{`from __IP__ port`, "from fe80::1%eth0 port 1", "fe80::1"},
		{`\[__IP__\]:\d+`, "[fe80::1%eth0.5]:22", "fe80::1"},
		{`__IP__%\w+ x`, "fe80::1%eth0 x", "fe80::1"},
		{`__IP__:\d+`, "2001:db8::a:4711", "2001:db8::a"},
		{`__IP__:\d+`, "2001:db8:1:2:3:4:5:6:54321", "2001:db8:1:2:3:4:5:6"},
		{`__IP__:\d+`, "2001:db8:::22", "2001:db8::"},
		{`__IP__:\d+`, "2001:db8::a:4711:1:beef", ""},
		{`__IP__`, "2001:db8::a:4711", "2001:db8::a:4711"},
		{`__IP__: 11`, "2001:db8::a: 11: Bye", "2001:db8::a"},
		{`.*__IP__`, "at 192.0.2.45", "192.0.2.45"},
		{`.*__IP__`, "at 2001:db8::1:2", "2001:db8::1:2"},
		{`.*__IP__`, "at 64:ff9b::192.0.2.1", "64:ff9b::c000:201"},
		{`__IP__\d`, "192.0.2.45", ""},
		{`__IP__`, "::ffff:192.0.2.9", "192.0.2.9"},
		{`::ffff:__IP__`, "::FFFF:192.0.2.9", "192.0.2.9"},
		{`\[IPv6:__IP__\]`, "[IPv6:2001:DB8::1]", "2001:db8::1"},
		{`SRC=__IP__ `, "SRC=2001:0db8:0000:0000:0000:0000:0000:0001 DST", "2001:db8::1"},
		{`__IP__`, "blocked 192.0.2.1.", "192.0.2.1"},
		{`__IP__`, "example.com:443:192.0.2.1", "192.0.2.1"},
		{`:22-__IP__:`, "sshd@0-198.51.100.1:22-192.0.2.1:4711.service", "192.0.2.1"},
		{`__IP__`, "192.0.2.256 1192.0.2.1 192.0.2 192.0.2.1.5 192.0.2.01 192.0.2.14198.51.100.3", ""},
		{`__IP__`, "192.0.2.1.example.com 192.0.2.1-dsl.example.com v192.0.2.1 host-192.0.2.1 192.0.2.1_x", ""},
		{`__IP__`, "22:00:01 MAC=00:11:22:33:44:55:66:77:88:99:aa:bb:08:00 std::bad a :: b 1::2::3 ::12345", ""},
	} {
		assert.Equal(t, c.want, found(mustCompile(t, c.expr), c.line), "%s on %s", c.expr, c.line)
		assert.Equal(t, c.want, found(mustCompile(t, "(?=.)"+c.expr), c.line), "%s on %s, backtracking", c.expr, c.line)
	}
}

func TestPythonSyntax(t *testing.T) {
	// Each expression matches the first text and not the second.
	for _, c := range [][3]string{
		{`FAILED`, "failed", "faile"},
		{`(?-i:Failed)`, "Failed", "failed"},
		{`(?i)k`, "K", "\u212a"},
		{`é\w+`, "Éé_1", "e1"},
		{`(?a:\w+)`, "a", "é"},
		{`caf.`, "caf\xe9", "caf"},
		{`a{,2}`, "aa", "aaa"},
		{`a{x}{`, "a{x}{", "a"},
		{`[]a-c-]+`, "]b-", "d"},
		{`[^\W\d]`, "a", "1"},
		{`[\b]\101\x42\u0043\0`, "\bABC\x00", "bABC0"},
		{`a\U000000a0`, "a\u00a0", "a "},
		{`\"\/\-\_`, `"/-_`, `\"`},
		{`a(?#note)+`, "aa", "ab"},
		{`(?x: a \  b [ ] c )`, "a b c", "abc"},
		{`a\b.\B.`, "a--", "a-b"},
		{`(invalid )?user`, "user", "valid user"},
		{`(?!root)\w+`, "admin", "root"},
		{`\w+(?<!t)`, "admin", "root"},
		{`(?>a|ab)c`, "ac", "abc"},
		{`a*+[ab]`, "aab", "aaa"},
		{`(\w+)=\1`, "ab=AB", "ab=ac"},
		{`(?P<q>['"])a(?P=q)`, `"a"`, `"a'`},
		{`(<)?a(?(1)>|!)`, "<a>", "a>"},
		{`(?:a*)*b`, "aab", "aac"},
	} {
		m := mustCompile(t, `\A`+c[0]+` __IP__\Z`)
		assert.Equal(t, "192.0.2.1", found(m, c[1]+" 192.0.2.1\n"+c[2]+" 192.0.2.2\n"), c[0])
	}
	either := mustCompile(t, `from __IP__|\[__IP__\]`)
	assert.Equal(t, "192.0.2.1, 192.0.2.2", found(either, "from 192.0.2.1\n[192.0.2.2]"))
}

func TestBadExpressions(t *testing.T) {
	for expr, want := range map[string]string{
		``:                              "has no __IP__",
		`from <HOST>`:                   "in place of <HOST>",
		`__IP__ to __IP__`:              "more than once",
		`(?:__IP__ )+`:                  "more than once",
		`a|b __IP__`:                    "could match without",
		`(?:__IP__)?`:                   "could match without",
		`(?!__IP__)`:                    "could match without",
		`[__IP__]`:                      "inside a set",
		`é(a __IP__`:                    `column 2: "(" is not closed`,
		`a) __IP__`:                     "closes no group",
		`__IP__ [a`:                     `"[" is not closed`,
		`*__IP__`:                       "nothing to repeat",
		`a** __IP__`:                    "nothing to repeat",
		`a{3,2} __IP__`:                 "minimum is above",
		`[z-a] __IP__`:                  "bad range",
		`[\w-.] __IP__`:                 "bad range",
		`[[:digit:]] __IP__`:            "no [:name:] classes",
		`\p{L} __IP__`:                  `\p is no escape`,
		`\xZ __IP__`:                    "bad escape",
		`\N{DASH} __IP__`:               "not supported",
		`__IP__ \`:                      "ends in a backslash",
		`\2 __IP__`:                     "names no group",
		`(?<n>a) __IP__`:                "(?P<name>",
		`(?P<n>)(?P<n>)__IP__`:          "two groups",
		`(?z) __IP__`:                   "unknown kind of group",
		`(?:a{999}){999}__IP__`:         "more than 20000 parts",
		`a{99999999999999999999}__IP__`: "more than 20000 parts",
		strings.Repeat("(", 200):        "nested more than",
		strings.Repeat("a", 1e5):        "longer than",
	} {
		m, err := patterns.Compile(`good __IP__`, expr)
		assert.Nil(t, m)
		var problem patterns.Problem
		require.ErrorAs(t, err, &problem, expr)
		assert.Equal(t, 2, problem.Line)
		assert.Contains(t, problem.Error(), want)
		assert.NotEmpty(t, problem.Remedy)
	}
	_, err := patterns.Compile()
	assert.Error(t, err)
}

func TestFirstExpressionCountsOnce(t *testing.T) {
	files := []*patterns.File{
		{Path: "a", Exprs: []patterns.Expr{{Text: `(`, Line: 3}, {Text: `to __IP__`, Line: 4}}},
		{Path: "b", Exprs: []patterns.Expr{{Text: `from __IP__`, Line: 5}}},
	}
	m, err := patterns.New(files, patterns.Options{})
	var problems patterns.Problems
	require.ErrorAs(t, err, &problems)
	require.Len(t, problems, 1)
	assert.Contains(t, problems.Error(), "a:3: ")

	var got []string
	for match := range m.Scan([]byte("from 192.0.2.1 to 192.0.2.2 to 192.0.2.3\n from 192.0.2.4 \r\n")) {
		got = append(got, fmt.Sprintf("%s:%d %s %q", match.File.Path, match.Expr.Line, match.Addr, match.Line))
	}
	assert.Equal(t, []string{`a:4 192.0.2.2 "from 192.0.2.1 to 192.0.2.2 to 192.0.2.3"`, `b:5 192.0.2.4 "from 192.0.2.4"`}, got)

	none, err := patterns.New(nil, patterns.Options{})
	require.NoError(t, err)
	assert.Empty(t, found(none, "Dec 24 22:00:01 h t: message repeated 2 times: [ 192.0.2.1]"))
}

// Past a few dozen literals the prefilter works in another way.
func TestManyExpressions(t *testing.T) {
	for _, literals := range [][]string{benchdata.Words(1000), benchdata.Numbered(1000)} {
		log, want := benchdata.Log{Lines: 10_000, Literals: literals}.Bytes()
		got := benchdata.Tally{}
		for match := range mustCompile(t, benchdata.Exprs(literals)...).Scan(log) {
			got[match.Addr]++
			require.Contains(t, string(match.Line), literals[match.Expr.Line-1])
		}
		require.Equal(t, want, got)
	}
}

func TestOddLinesDoNotStopAScan(t *testing.T) {
	lines := []string{
		"\xff\xfe\x00\x00",
		"Failed password for \xc3\x00\xff from 192.0.2.1 port 22 ssh2\r",
		"",
		"Failed password for " + strings.Repeat("x", 5<<20) + " from 192.0.2.2 port 22 ssh2",
		"Failed password for root", "from 192.0.2.9 port 22 ssh2",
		failure("192.0.2.3"),
	}
	assert.Equal(t, "192.0.2.1, 192.0.2.2, 192.0.2.3", found(mustCompile(t, sshdExpr), strings.Join(lines, "\n")))
}

// With plain backtracking each of these would outlast any test.
func TestHostileLinesGetTheRightAnswer(t *testing.T) {
	bait := strings.Repeat("a", 100_000)
	for _, expr := range []string{`(?:a+)+b __IP__`, `.*a.*a.*a.*a.*ab __IP__`, `(?:a|aa)*b __IP__`, `\w*?\w*?\w*?b __IP__`} {
		m := mustCompile(t, expr)
		assert.Equal(t, "192.0.2.2", found(m, bait+" 192.0.2.1\n"+bait+"! aaaaab 192.0.2.2"), expr)
		assert.Zero(t, m.Stats().Timeouts)
	}
}

func TestTimeLimitIsReported(t *testing.T) {
	file := &patterns.File{Exprs: []patterns.Expr{{Text: `^(?:a|aa)+(?=b)\S* __IP__`, Line: 1}, {Text: `! __IP__`, Line: 2}}}
	hostile := strings.Repeat("a", 200) + "! 192.0.2.1"
	var reported []string
	m, err := patterns.New([]*patterns.File{file}, patterns.Options{
		TimeLimit: time.Millisecond,
		OnTimeout: func(f *patterns.File, e *patterns.Expr, line []byte) {
			assert.Same(t, file, f)
			reported = append(reported, fmt.Sprint(e.Line, " ", string(line)))
		},
	})
	require.NoError(t, err)
	assert.Equal(t, "192.0.2.1, 192.0.2.2", found(m, hostile+"\n! 192.0.2.2"))
	assert.Equal(t, []string{"1 " + hostile}, reported)
	assert.EqualValues(t, 1, m.Stats().Timeouts)
}

func TestFilter(t *testing.T) {
	trial := &patterns.File{Name: "trial", Exprs: []patterns.Expr{{Text: `from __IP__`}}}
	live := &patterns.File{Exprs: []patterns.Expr{{Text: `to __IP__`}, {Text: `^(?:a|aa)+(?=b)\S* __IP__`}}}
	reported := 0
	m, err := patterns.New([]*patterns.File{trial, live}, patterns.Options{
		TimeLimit: time.Millisecond, OnTimeout: func(*patterns.File, *patterns.Expr, []byte) { reported++ },
	})
	require.NoError(t, err)
	assert.Same(t, m, m.Filter(func(*patterns.File) bool { return true }))

	const line = "from 192.0.2.1 to 192.0.2.2"
	kept := m.Filter(func(f *patterns.File) bool { return f != trial })
	assert.Equal(t, "192.0.2.2", found(kept, line))
	assert.Equal(t, "192.0.2.1", found(m, line))
	assert.Empty(t, found(m.Filter(func(*patterns.File) bool { return false }), line))

	assert.Empty(t, found(kept, strings.Repeat("a", 200)+"! 192.0.2.1"))
	assert.Equal(t, 1, reported)
	assert.EqualValues(t, 1, m.Stats().Timeouts)
}

func TestNoAllocationPerLine(t *testing.T) {
	folded := "Jan  5 10:00:00 gate sshd[1]: message repeated 2 times: [ " + failure("2001:db8::1") + "]\n"
	log := append(authLog(6000), strings.Repeat(folded, 1000)...)
	for _, expr := range []string{sshdExpr, anchoredExpr} {
		m := mustCompile(t, expr)
		require.InDelta(t, 2500, countMatches(m, log), 200)
		// The race detector makes pools drop their contents, so allow for setting up.
		assert.Less(t, testing.AllocsPerRun(5, func() { countMatches(m, log) }), 20.0)
	}
}

func TestConcurrentAndNestedScans(t *testing.T) {
	m := mustCompile(t, `(?:a*)*Bye __IP__`, `(?<=: )Disconnected from user git __IP__`, sshdExpr)
	log := authLog(300)
	want := found(m, string(log))
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			var got []string
			for match := range m.Scan(log) {
				got = append(got, found(m, string(match.Line)))
			}
			assert.Equal(t, want, strings.Join(got, ", "))
		})
	}
	wg.Wait()
}
