package jailconf

import (
	"cmp"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/f2bconf"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/jail"
)

// readGrowth reads the keys that begin with "bantime.".
func (r *reader) readGrowth() {
	if !r.flag("bantime.increment", false) {
		return
	}
	g := &jail.Growth{Max: r.duration("bantime.maxtime"), Jitter: r.duration("bantime.rndtime"), AllJails: r.flag("bantime.overalljails", false)}
	if g.Jitter == ipdb.Forever {
		g.Jitter = 0
	}
	factor := 1.0
	if f := r.formula(r.get("bantime.factor")); f != nil {
		factor = f(nil)
	}
	base, multipliers := r.jail.Ban.Seconds(), r.multipliers()
	formula := r.formula(r.get("bantime.formula"), "ban.Time", "ban.Count", "banFactor")
	g.Length = func(earlier int) time.Duration {
		seconds := base * factor * math.Exp2(min(float64(earlier), 20))
		if len(multipliers) > 0 {
			seconds = base * factor * multipliers[min(earlier, len(multipliers)-1)]
		} else if formula != nil {
			seconds = formula([]float64{base, float64(earlier), factor})
		}
		if math.IsNaN(seconds) {
			return 0
		}
		return f2bconf.Duration(max(math.Floor(seconds), 0))
	}
	r.jail.Growth = g
}

// formula returns nil if there is none.
func (r *reader) formula(v f2bconf.Value, variables ...string) f2bconf.Formula {
	if v.Word() == "" {
		return nil
	}
	f, err := f2bconf.ParseFormula(v.Word(), variables...)
	if err != nil {
		over := cmp.Or(strings.Join(variables, ", "), "numbers")
		r.report(v.Problem("cannot read "+v.Key+": "+err.Error(), "write arithmetic over "+over))
		return nil
	}
	return f
}

func (r *reader) multipliers() (all []float64) {
	v := r.get("bantime.multipliers")
	for _, word := range words(v.Word()) {
		n, err := strconv.ParseFloat(word, 64)
		if err != nil {
			r.report(v.Invalid("numbers, with spaces between them"))
			return nil
		}
		all = append(all, n)
	}
	return all
}

// words splits at spaces and commas.
func words(text string) []string { return strings.Fields(strings.ReplaceAll(text, ",", " ")) }
