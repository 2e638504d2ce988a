package f2bconf

import (
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * 60 * 60

// units has each unit's longest spelling, of which any beginning is enough.
// "m" is a minute because that comes before the month.
var units = []struct {
	name    string
	seconds float64
}{
	{"seconds", 1}, {"minutes", 60}, {"hours", 60 * 60}, {"days", day}, {"weeks", 7 * day}, {"months", 30.4375 * day}, {"years", 365.25 * day},
}

var (
	unitWord     = regexp.MustCompile(`([\d.)])\s*([a-z]+)`)
	adjacentTerm = regexp.MustCompile(`\x00\s*([\d.(])`)
)

// Seconds reads a time such as 600, 10m, "1d 12h" or 24*60*60.
func Seconds(text string) (float64, bool) {
	text = unitWord.ReplaceAllStringFunc(strings.ToLower(text), func(match string) string {
		word := strings.TrimSpace(match[1:])
		if len(word) == 2 && word[0] == word[1] {
			word = word[:1]
		}
		for _, unit := range units {
			if strings.HasPrefix(unit.name, word) {
				return match[:1] + "*" + strconv.FormatFloat(unit.seconds, 'f', -1, 64) + "\x00"
			}
		}
		return match
	})
	text = strings.ReplaceAll(adjacentTerm.ReplaceAllString(text, "+$1"), "\x00", "")
	formula, err := ParseFormula(text)
	if err != nil {
		return 0, false
	}
	seconds := formula(nil)
	return seconds, !math.IsNaN(seconds) && !math.IsInf(seconds, 0)
}

// Duration converts seconds. What is negative, or more than 290 years, is the longest duration.
func Duration(seconds float64) time.Duration {
	if seconds < 0 || seconds >= math.MaxInt64/float64(time.Second) {
		return math.MaxInt64
	}
	return time.Duration(seconds * float64(time.Second)).Round(time.Microsecond)
}

// Duration reads a time. A negative one is the longest duration.
func (v Value) Duration() (time.Duration, error) {
	seconds, ok := Seconds(v.Word())
	if !ok {
		return 0, v.Invalid("seconds, or a time such as 10m, 1h or 1d12h")
	}
	return Duration(seconds), nil
}

// Int reads a whole number, which is at least least.
func (v Value) Int(least int) (int, error) {
	n, err := strconv.ParseInt(v.Word(), 10, 32)
	if err != nil || int(n) < least {
		return 0, v.Invalid("a whole number, " + strconv.Itoa(least) + " or more")
	}
	return int(n), nil
}

var zoneSyntax = regexp.MustCompile(`^(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?)?$`)

// Zone reads a time zone such as UTC+0200 or Europe/Paris. Without one it returns nil.
func (v Value) Zone() (*time.Location, error) {
	if v.Word() == "" {
		return nil, nil
	}
	if m := zoneSyntax.FindStringSubmatch(strings.ToUpper(v.Word())); m != nil {
		hours, _ := strconv.Atoi(m[1] + m[2])
		minutes, _ := strconv.Atoi(m[1] + m[3])
		return time.FixedZone(v.Word(), 3600*hours+60*minutes), nil
	}
	zone, err := time.LoadLocation(v.Word())
	if err != nil {
		return nil, v.Invalid("UTC, an offset such as UTC+0200, or a name such as Europe/Paris")
	}
	return zone, nil
}
