package patterns_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// classes spells n in sets of characters, which give the filter nothing to go by.
func classes(n int) string {
	var b strings.Builder
	for _, digit := range fmt.Sprintf("%04d", n) {
		fmt.Fprintf(&b, "[%c%c]", digit, digit-'0'+'a')
	}
	return b.String()
}

// sharing holds families of expressions that have their best literal in common.
var sharing = []struct {
	name string
	expr func(n int) string
}{
	{"start", func(n int) string { return `Failed password for ` + classes(n) + ` from __IP__ port \d+` }},
	{"end", func(n int) string { return `Failed password for .* from __IP__ port \d+ ssh2` + classes(n) }},
	{"middle", func(n int) string { return `Failed password for .*` + classes(n) + `x? from __IP__$` }},
	{"counts", func(n int) string {
		return fmt.Sprintf(`Failed password for \w{%d} from __IP__ port \d{%d}$`, 1+n/100, 1+n%100)
	}},
	{"number", func(n int) string { return `Failed password for \S+ from __IP__ port ` + strconv.Itoa(n) + `$` }},
	{"user", func(n int) string { return `Failed password for user` + strconv.Itoa(n) + ` from __IP__` }},
	{"short", func(n int) string {
		return fmt.Sprintf(`Failed password for %02d\w%02d\s+from __IP__`, n/100, n%100)
	}},
	{"before", func(n int) string { return classes(n) + `\]: Failed password for \S+ from __IP__$` }},
	{"optional", func(n int) string { return `Failed password for (?:u` + strconv.Itoa(n) + `)? from __IP__` }},
	{"lookahead", func(n int) string { return `Failed password for (?=u` + strconv.Itoa(n) + ` )\S+ from __IP__` }},
}

func family(expr func(int) string, count int) []string {
	exprs := make([]string, count)
	for n := range exprs {
		exprs[n] = expr(n * 7919 % 10_000)
	}
	return exprs
}

// Many candidates for a line take another way through the matcher than a few do.
func TestManyExpressionsAgreeWithEachAlone(t *testing.T) {
	var lines []string
	for _, user := range []string{"", "root", "7919", "xh9b9", "79x19", "u7919", "user7919", "é 192.0.2.9", strings.Repeat("a", 80)} {
		for _, end := range []string{"", " port 7919", " port 22 ssh25838", " port " + strings.Repeat("1", 20)} {
			lines = append(lines, "sshd[5838]: Failed password for "+user+" from 192.0.2.1"+end)
		}
	}
	lines = append(lines, strings.Repeat("long ", 2000)+lines[9])
	var all []string
	for _, f := range sharing {
		all = append(all, family(f.expr, 70)...)
	}
	for _, exprs := range slices.AppendSeq([][]string{all}, slices.Chunk(all, 70)) {
		want, got := map[string]int{}, map[string]int{}
		text := []byte(strings.Join(lines, "\n"))
		for i, expr := range slices.Backward(exprs) {
			for match := range withOptions(t, unhurried, expr).Scan(text) {
				want[string(match.Line)] = i + 1
			}
		}
		for match := range withOptions(t, unhurried, exprs...).Scan(text) {
			got[string(match.Line)] = match.Expr.Line
		}
		require.NotEmpty(t, want, exprs[0])
		require.Equal(t, want, got, exprs[0])
	}
}

// BenchmarkSharedLiteral shows how the cost grows with the number of expressions,
// when the filter cannot tell them apart.
func BenchmarkSharedLiteral(b *testing.B) {
	log := authLog(400)
	for _, f := range sharing {
		for _, count := range []int{1000, 10_000} {
			exprs := family(f.expr, count)
			b.Run(fmt.Sprint("compile/", f.name, "/", count), func(b *testing.B) {
				for b.Loop() {
					mustCompile(b, exprs...)
				}
			})
			b.Run(fmt.Sprint("scan/", f.name, "/", count), func(b *testing.B) {
				m := withOptions(b, unhurried, exprs...)
				countMatches(m, log) // builds what is built on first use
				for b.Loop() {
					countMatches(m, log)
				}
				require.Zero(b, m.Stats().Timeouts)
			})
		}
	}
}
