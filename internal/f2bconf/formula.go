package f2bconf

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"

	"github.com/nftward/nftward/internal/diag"
)

// A Formula is arithmetic in Python's syntax. It takes the values of its variables.
type Formula func(variables []float64) float64

const maxFormula = 1000 // bytes

var formulaToken = regexp.MustCompile(`(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_][\w.]*|\*\*|//|<<|>>|[<>=!]=|\S`)

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

type operators map[string]func(a, b float64) float64

// precedence lists the operators that group from the left, loosest first.
var precedence = []operators{
	{"or": func(a, b float64) float64 { return cmp.Or(a, b) }},
	{"and": func(a, b float64) float64 { return truth(a != 0) * b }},
	{
		"<": func(a, b float64) float64 { return truth(a < b) }, "<=": func(a, b float64) float64 { return truth(a <= b) },
		">": func(a, b float64) float64 { return truth(a > b) }, ">=": func(a, b float64) float64 { return truth(a >= b) },
		"==": func(a, b float64) float64 { return truth(a == b) }, "!=": func(a, b float64) float64 { return truth(a != b) },
	},
	{"<<": func(a, b float64) float64 { return a * math.Exp2(b) }, ">>": func(a, b float64) float64 { return math.Floor(a / math.Exp2(b)) }},
	{"+": func(a, b float64) float64 { return a + b }, "-": func(a, b float64) float64 { return a - b }},
	{
		"*": func(a, b float64) float64 { return a * b }, "/": func(a, b float64) float64 { return a / b },
		"//": func(a, b float64) float64 { return math.Floor(a / b) }, "%": func(a, b float64) float64 { return a - b*math.Floor(a/b) },
	},
}

var (
	constants   = map[string]float64{"math.e": math.E, "math.pi": math.Pi}
	ofOneNumber = map[string]func(float64) float64{
		"float": func(x float64) float64 { return x }, "int": math.Trunc, "abs": math.Abs, "round": math.RoundToEven,
		"math.exp": math.Exp, "math.log": math.Log, "math.log2": math.Log2, "math.log10": math.Log10, "math.log1p": math.Log1p,
		"math.sqrt": math.Sqrt, "math.floor": math.Floor, "math.ceil": math.Ceil, "math.trunc": math.Trunc, "math.fabs": math.Abs,
		"math.factorial": func(x float64) float64 { return math.Round(math.Gamma(x + 1)) },
	}
	ofMoreNumbers = operators{
		"min": math.Min, "max": math.Max, "pow": math.Pow, "math.pow": math.Pow,
		"math.log": func(x, base float64) float64 { return math.Log(x) / math.Log(base) },
	}
)

// ParseFormula reads a formula over the named variables.
func ParseFormula(text string, variables ...string) (Formula, error) {
	if len(text) > maxFormula {
		return nil, fmt.Errorf("it is longer than %d bytes", maxFormula)
	}
	p := formulaParser{tokens: formulaToken.FindAllString(text, -1), variables: variables}
	f := p.conditional()
	if len(p.tokens) > 0 {
		p.fail()
	}
	return f, p.err
}

// A formulaParser descends recursively. The first error empties tokens.
type formulaParser struct {
	tokens, variables []string
	err               error
}

func (p *formulaParser) fail() Formula {
	if p.err == nil && len(p.tokens) == 0 {
		p.err = errors.New("it ends too early")
	} else if p.err == nil {
		p.err = fmt.Errorf("%s is not understood", diag.Quote(p.tokens[0]))
	}
	p.tokens = nil
	return nil
}

func (p *formulaParser) peek() string {
	if len(p.tokens) == 0 {
		return ""
	}
	return p.tokens[0]
}

func (p *formulaParser) eat(token string) bool {
	if len(p.tokens) == 0 || p.tokens[0] != token {
		return false
	}
	p.tokens = p.tokens[1:]
	return true
}

func (p *formulaParser) expect(token string) {
	if !p.eat(token) {
		p.fail()
	}
}

func (p *formulaParser) conditional() Formula {
	yes := p.binary(0)
	if !p.eat("if") {
		return yes
	}
	condition := p.binary(0)
	p.expect("else")
	no := p.conditional()
	return func(v []float64) float64 {
		if condition(v) != 0 {
			return yes(v)
		}
		return no(v)
	}
}

func combine(op func(a, b float64) float64, a, b Formula) Formula {
	return func(v []float64) float64 { return op(a(v), b(v)) }
}

func constant(n float64) Formula { return func([]float64) float64 { return n } }

func (p *formulaParser) binary(level int) Formula {
	if level == len(precedence) {
		return p.signed()
	}
	f := p.binary(level + 1)
	for op := precedence[level][p.peek()]; op != nil; op = precedence[level][p.peek()] {
		p.eat(p.peek())
		f = combine(op, f, p.binary(level+1))
	}
	return f
}

func (p *formulaParser) signed() Formula {
	if p.eat("-") {
		f := p.signed()
		return func(v []float64) float64 { return -f(v) }
	}
	p.eat("+")
	f := p.atom()
	if p.eat("**") {
		return combine(math.Pow, f, p.signed())
	}
	return f
}

func (p *formulaParser) atom() Formula {
	token := p.peek()
	if p.eat("(") {
		f := p.conditional()
		p.expect(")")
		return f
	}
	if i := slices.Index(p.variables, token); i >= 0 && p.eat(token) {
		return func(v []float64) float64 { return v[i] }
	}
	if n, known := constants[token]; known && p.eat(token) {
		return constant(n)
	}
	if n, err := strconv.ParseFloat(token, 64); err == nil && token[0] <= '9' && p.eat(token) {
		return constant(n)
	}
	one, more := ofOneNumber[token], ofMoreNumbers[token]
	if one == nil && more == nil {
		return p.fail()
	}
	p.eat(token)
	p.expect("(")
	f := p.conditional()
	if one != nil && p.eat(")") {
		return func(v []float64) float64 { return one(f(v)) }
	}
	if more == nil || p.peek() != "," {
		return p.fail()
	}
	for p.eat(",") {
		f = combine(more, f, p.conditional())
	}
	p.expect(")")
	return f
}
