package f2bconf_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/txtar"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/f2bconf"
)

func unpack(t *testing.T, archive string) (dir string) {
	dir = t.TempDir()
	require.NoError(t, txtar.Write(txtar.Parse([]byte(archive)), dir))
	return dir
}

func open(t *testing.T, dir, call string) (f2bconf.Scope, error) {
	calls, err := f2bconf.Calls(f2bconf.Value{Text: call})
	require.NoError(t, err)
	return calls[0].Open(dir, func(string) bool { return true })
}

func TestValues(t *testing.T) {
	dir := unpack(t, `
-- base.conf --
[DEFAULT]
order = base
shared = default
own = default
[sub]
inner = sub <shared>
-- base.local --
[DEFAULT]
order = %(known/order)s twin
-- a.conf --
[INCLUDES]
before = base.conf
         missing.conf
         a.conf
after = last.conf
[Definition]
Order = %(known/order)s conf
own: section
lines = one ; a comment
  # another

  two;three #four
percent = 100%% %(__name__)s
mode = x
tag-x = chosen
nested = <tag-<mode>> <unknown> <sub/inner> %(sub/inner)s <a b>
init = definition
[Init]
init = init
block = four
[Init?family=inet6]
block = six
-- last.conf --
[Definition]
order = %(known/order)s after
[DEFAULT]
own = later default
-- a.d/2.conf --
[Definition]
order = %(known/order)s 2
-- a.d/1.conf --
[Definition]
order = %(known/order)s 1
-- a.d/0.local --
[Definition]
order = %(known/order)s 0
-- a.local --
[Definition]
order = %(known/order)s local
`)
	for _, c := range [][4]string{
		{"a", "", "order", "base twin conf after 1 2 local 0"},
		{"a", "", "own", "section"},
		{"a", "", "lines", "one\n\ntwo;three #four"},
		{"a", "", "percent", "100% Definition"},
		{"a", "", "nested", "chosen <unknown> sub default sub default <a b>"},
		{"a", "", "init", "init"},
		{`a[init="<known/init>, 5%"][ mode = 'y' ]`, "", "init", "init, 5%"},
		{"a[mode=y, shared=arg]", "", "nested", "<tag-y> <unknown> sub arg sub arg <a b>"},
		{"a", "inet6", "block", "six"},
		{"a[block=both]", "inet6", "block", "both"},
		{"a[block=<known/block>!]", "inet6", "block", "six!"},
		{"a[block=both, block?family=inet6=own]", "inet6", "block", "own"},
		{"a[block?family=inet6=own]", "inet4", "block", "four"},
	} {
		scope, err := open(t, dir, c[0])
		require.NoError(t, err)
		v, _, err := scope.ForFamily(c[1]).Get(c[2])
		require.NoError(t, err, c)
		require.Equal(t, c[3], v.Text, c)
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "a.conf"), []byte("\uFEFF[definition] \r\n KEY =  one \r\n\t\ttwo\r\n other=1"), 0o600))
	scope, err := open(t, dir, "a")
	require.NoError(t, err)
	v, _, err := scope.Get("key")
	require.NoError(t, err)
	require.Equal(t, "one\ntwo", v.Text)
	require.Equal(t, 3, v.Lines()[1].Line)
	require.True(t, scope.Has("other"))
}

func TestProblemsNameTheLine(t *testing.T) {
	var bomb strings.Builder
	for i := range 40 {
		fmt.Fprintf(&bomb, "k%d = <k%d><k%[2]d>\n", i, i+1)
	}
	for text, want := range map[string]string{
		"x = 1\n":                                            `a.conf:1: "x" stands before any section`,
		"[Definition\nx = 1\n":                               `a.conf:1: "[Definition" is no heading`,
		"[Definition]\nx = 1\nX = 2\n":                       `a.conf:3: "x" is set twice`,
		"[Definition]\nx\n":                                  `a.conf:2: "x" is not KEY = VALUE`,
		"[Definition]\n\nx = 5%\n":                           `a.conf:3: "x" has a % that begins no`,
		"[Definition]\nx = %(y)s\n":                          `a.conf:2: "x" refers to "y", which is not set`,
		"[Definition]\nx = <y>\ny = <x>":                     `a.conf:3: "x" refers to itself`,
		"[Definition]\nx = <k0>\n" + bomb.String() + "k40 =": "grows too large",
	} {
		scope, err := open(t, unpack(t, "-- a.conf --\n"+text), "a")
		if err == nil {
			_, _, err = scope.Get("x")
		}
		require.ErrorContains(t, err, want)
	}
}

func TestSeconds(t *testing.T) {
	const day = 86400
	for text, want := range map[string]float64{
		"600": 600, "-1": -1, "10m": 600, "10 MIN": 600, "1mm": 60, "1mo": 30.4375 * day, "1y 6mon": 1.5 * 365.25 * day, "1d12h": 1.5 * day,
		"1.5h": 5400, "2 weeks": 14 * day, "24*60*60": day, "2*1h30": 7230, "1h + 5": 3605, "(1+1)d": 2 * day, "1e3": 1000,
	} {
		got, ok := f2bconf.Seconds(text)
		require.True(t, ok, text)
		require.InDelta(t, want, got, 0, text)
	}
	for _, text := range []string{"", "soon", "10x", "1/0", "1 2", "(1", "__import__('os')", "nan"} {
		_, ok := f2bconf.Seconds(text)
		require.False(t, ok, text)
	}
}

func TestFormula(t *testing.T) {
	for text, want := range map[string]float64{
		"t * (1<<(n if n<20 else 20))": 80, "-2**2 + 7//2 - -7%4": -2, "2**3**2": 512, "max(1, n, 2) + math.log(8, 2)": 6,
		"t * math.exp(float(n+1))/math.exp(4)": 10, "n > 5 and 1 or 2": 2, "round(2.5) + int(1.9)": 3,
	} {
		f, err := f2bconf.ParseFormula(text, "t", "n")
		require.NoError(t, err, text)
		require.InDelta(t, want, f([]float64{10, 3}), 1e-9, text)
	}
}

func FuzzRead(f *testing.F) {
	f.Add("[Definition]\nx = a[b=<y>] %(y)s\ny = 1d\n[Init]\ny = %(known/y)s 2*(3")
	f.Fuzz(func(t *testing.T, text string) {
		path := filepath.Join(t.TempDir(), "a.conf")
		require.NoError(t, os.WriteFile(path, []byte(strings.ReplaceAll(text, "/", "")), 0o600)) // so that it includes nothing outside
		scope, err := open(t, filepath.Dir(path), "a")
		if err != nil {
			require.NotContains(t, err.Error(), "\x1b")
			return
		}
		v, _, _ := scope.Get("x")
		_, _ = f2bconf.Calls(v)
		_, _ = f2bconf.JournalMatches(v)
		_, _ = v.Duration()
	})
}
