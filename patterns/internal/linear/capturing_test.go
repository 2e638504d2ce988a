package linear

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/patterns/internal/syntax"
)

func compilePlain(t *testing.T, expr string, multiline bool) (*Capturing, int) {
	tree, groups, err := syntax.ParsePlain(expr, multiline)
	require.Nil(t, err, expr)
	all := make([]int, groups.Count)
	for i := range all {
		all[i] = i + 1
	}
	return new(Compiler).CompileCapturing(tree, all), groups.Count
}

// A drawing is a random expression over few letters, so that most texts nearly match.
type drawing struct {
	*rand.Rand
	opened int
	closed []int
}

func (d *drawing) pick(from ...string) string { return from[d.IntN(len(from))] }

func (d *drawing) char() string {
	return d.pick("a", "a", "b", " ", "é", ".", `\w`, `\S`, `\s`, "[^a]", `\n`)
}

// sequence draws no group inside a repeat: what Python keeps of an abandoned turn is accident.
func (d *drawing) sequence(depth int, groups bool) (text string) {
	for range 1 + d.IntN(3) {
		text += d.part(depth, groups)
	}
	return text
}

func (d *drawing) part(depth int, groups bool) string {
	quantifier := d.pick("*", "+", "?", "{2}", "{1,3}") + d.pick("", "", "?")
	switch kind := d.IntN(20); {
	case kind < 3:
		return d.pick("ab", "a ", "b", "(?i:A)")
	case kind < 4:
		return d.pick("^", "$", `\b`, `\Z`, "(?<=a)", `(?<!\w.)`)
	case kind < 7 && len(d.closed) > 0:
		group := d.closed[d.IntN(len(d.closed))]
		return d.pick(fmt.Sprintf(`(?:\%d)`, group), fmt.Sprintf("(?(%d)%s|%s)", group, d.char(), d.char()))
	case kind < 11 || depth == 0:
		return d.char() + d.pick("", quantifier, quantifier)
	case kind < 13:
		return "(?:" + d.sequence(depth-1, groups) + "|" + d.sequence(depth-1, groups) + ")"
	case kind < 15:
		return d.pick("(?=", "(?!") + d.sequence(depth-1, false) + ")"
	case kind < 17 || !groups:
		return "(?:" + d.char() + d.sequence(depth-1, false) + ")" + quantifier
	}
	d.opened++
	group, body := d.opened, d.sequence(depth-1, true)
	d.closed = append(d.closed, group)
	return "(" + body + ")" + d.pick("", "", "?")
}

const pythonGroups = `
import json, re, sys
def groups(case):
    m = re.search(case["Expr"], case["Text"], re.M if case["Multiline"] else 0)
    return m and list(m.groups())
json.dump([groups(case) for case in json.load(sys.stdin)], sys.stdout)
`

func TestCapturingAgreesWithPython(t *testing.T) {
	type searchCase struct {
		Expr, Text string
		Multiline  bool
	}
	r := rand.New(rand.NewPCG(1, 2))
	cases := []searchCase{{Expr: `((?:|a)*)b`, Text: "aab"}, {Expr: `((?:a*)*)b`, Text: "aab"}, {Expr: `(?=(a+))\1b`, Text: "aab"}, {Expr: `((?:a|)*)$`, Text: "aa\n"}}
	for range 3000 {
		d := &drawing{Rand: r, opened: 1}
		expr, multiline := "("+d.sequence(2, true)+d.sequence(2, true)+")", r.IntN(3) == 0
		for range 8 {
			var text string
			for range 1 + r.IntN(12) {
				text += d.pick("a", "a", "b", "ab", " ", "é", "\n")
			}
			cases = append(cases, searchCase{expr, text, multiline})
		}
	}
	input, err := json.Marshal(cases)
	require.NoError(t, err)
	python := exec.CommandContext(t.Context(), testenv.Tool(t, "python3"), "-I", "-X", "utf8", "-c", pythonGroups)
	python.Stdin = bytes.NewReader(input)
	output, err := python.Output()
	require.NoError(t, err)
	var answers [][]*string
	require.NoError(t, json.Unmarshal(output, &answers))

	var s Searcher
	var re *Capturing
	var sieve *Sieve
	var count, matched, ruledOut int
	for i, c := range cases {
		if i == 0 || c.Expr != cases[i-1].Expr || c.Multiline != cases[i-1].Multiline {
			re, count = compilePlain(t, c.Expr, c.Multiline)
			tree, _, _ := syntax.ParsePlain(c.Expr, c.Multiline)
			sieve = NewSieve([]*syntax.Node{{Op: syntax.Concat}, tree})
		}
		groups := func(outcome Outcome) (all []*string) {
			for g := 0; g < count && outcome == Match; g++ {
				all = append(all, nil)
				if start, end, ok := s.Group(g); ok {
					all[g] = new(c.Text[start:end])
				}
			}
			return all
		}
		require.Equal(t, answers[i], groups(s.Search(re, []byte(c.Text))), "%+v", c)
		require.Equal(t, answers[i], groups(s.attemptMarked(re.marked(), markedFuel)), "with marks: %+v", c)
		s.release()
		if candidates := sieve.Candidates([]byte(c.Text)); answers[i] != nil {
			require.Equal(t, []int{0, 1}, candidates, "%+v", c)
			matched++
		} else if len(candidates) == 1 {
			ruledOut++
		}
	}
	require.Greater(t, ruledOut, len(cases)/10)
	require.Greater(t, matched, len(cases)/10)
}

func TestCraftedTextsGetExactAnswers(t *testing.T) {
	many := strings.Repeat("a", 20_000)
	for _, c := range []struct {
		expr, text string
		want       Outcome
	}{
		{`^(a+)+$`, many + "!", NoMatch},
		{`^(?:a|aa)*b|(!)`, many + "!", Match},
		{`(a*)*a*a*a*c`, many, NoMatch},
		{`^(x)?(?:(?!b)a+)*(?(1)c|d)`, many + "c", NoMatch},
		{`^(a)(?:a*)*b\1`, many + "bc", NoMatch},
	} {
		re, _ := compilePlain(t, c.expr, false)
		require.Equal(t, c.want, new(Searcher).Search(re, []byte(c.text)), c.expr)
	}
}

func TestASearchThatGivesUpHasTheSupersetsGroups(t *testing.T) {
	re, _ := compilePlain(t, `^(a*)(a*)(a*)b\1\2\3c (\d+)`, false)
	text := strings.Repeat("a", 3000) + "b" + strings.Repeat("a", 3001) + "c 17"
	var s Searcher
	require.Equal(t, Undecided, s.Search(re, []byte(text)))
	start, end, _ := s.Group(3)
	require.Equal(t, "17", text[start:end])
	require.Equal(t, NoMatch, s.Search(re, []byte(text[:len(text)-4])), "the superset rules it out")
}
