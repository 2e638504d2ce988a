package fail2ban

import (
	"bytes"
	"cmp"
	"strconv"
	"strings"
	"time"
)

// zoneMinutes has the offsets of the zones that a date may name.
var zoneMinutes = map[string]int{
	"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 60, "BST": 60, "CET": 60, "MET": 60, "CEST": 120, "MEST": 120,
	"EET": 120, "EEST": 180, "MSK": 180, "SAST": 120, "IST": 330, "HKT": 480, "SGT": 480, "AWST": 480, "JST": 540, "KST": 540,
	"ACST": 570, "ACDT": 630, "AEST": 600, "AEDT": 660, "NZST": 720, "NZDT": 780, "HST": -600, "AKST": -540, "AKDT": -480,
	"PST": -480, "PDT": -420, "MST": -420, "MDT": -360, "CST": -360, "CDT": -300, "EST": -300, "EDT": -240,
	"AST": -240, "ADT": -180, "NST": -210, "NDT": -150, "BRT": -180, "ART": -180,
}

// zoneOffset reads a name, an offset such as +01:30, or one after the other.
func zoneOffset(text []byte) (seconds int) {
	i := bytes.IndexAny(text, "+-")
	if i < 0 {
		return 60 * zoneMinutes[string(text)]
	}
	minutes := number(text[i+1:])
	if len(text)-i > 3 {
		minutes = minutes/100*60 + minutes%100
	} else {
		minutes *= 60
	}
	if text[i] == '-' {
		minutes = -minutes
	}
	return 60 * (zoneMinutes[string(text[:i])] + minutes)
}

// number reads the digits in text.
func number(text []byte) (n int) {
	for _, c := range text {
		if '0' <= c && c <= '9' {
			n = 10*n + int(c-'0')
		}
	}
	return n
}

// dateParts gathers what the codes of a pattern have matched.
type dateParts struct {
	any                                             bool
	year, month, day, yearDay, hour, minute, second int
	halfDay, afternoon, hasOffset                   bool
	offset                                          int
	whole                                           time.Time
}

func (p *dateParts) set(part byte, text []byte) {
	p.any = true
	switch n := number(text); part {
	case 'Y':
		p.year = cmp.Or(n, -1)
	case 'y':
		p.year = 2000 + n
	case 'm':
		p.month = n
	case 'b':
		name := [...]byte{text[0] | ' ', text[1] | ' ', text[2] | ' ', ' '}
		p.month = 1 + strings.Index("jan feb mar apr may jun jul aug sep oct nov dec ", string(name[:]))/4
	case 'd':
		p.day = n
	case 'j':
		p.yearDay = n
	case 'H', 'I':
		p.hour, p.halfDay = n, part == 'I'
	case 'M':
		p.minute = n
	case 'S':
		p.second = n
	case 'p':
		p.afternoon = text[0]|' ' == 'p'
	case 'z':
		p.offset, p.hasOffset = zoneOffset(text), true
	case 'e':
		p.whole = epoch(string(text))
	case 't':
		label, _ := strconv.ParseUint(string(text[1:17]), 16, 64)
		p.whole = time.Unix(int64(label&(1<<36-1)), 0)
	}
}

// epoch reads seconds, milliseconds or microseconds.
func epoch(text string) time.Time {
	whole, fraction, _ := strings.Cut(text, ".")
	for len(whole) > 11 {
		whole, fraction = whole[:len(whole)-3], whole[len(whole)-3:]+fraction
	}
	seconds, _ := strconv.ParseInt(whole, 10, 64)
	return time.Unix(seconds, 1000*int64(number([]byte(fraction + "000000")[:6])))
}

// time fills in what is missing from the present. It is zero for a day that does not exist.
func (p *dateParts) time(zone *time.Location, now time.Time) time.Time {
	if !p.whole.IsZero() || p.year < 0 {
		return p.whole
	}
	if p.halfDay {
		if p.hour %= 12; p.afternoon {
			p.hour += 12
		}
	}
	if p.hasOffset {
		zone = time.UTC
	}
	shift := time.Duration(p.offset) * time.Second
	year, month, day := now.Add(shift).In(zone).Date()
	dayless := p.month+p.day+p.yearDay == 0
	if p.yearDay > 0 {
		month, day = time.January, p.yearDay
	} else if !dayless {
		month, day = cmp.Or(time.Month(p.month), month), cmp.Or(p.day, 1)
	}
	on := func(year, day int) time.Time {
		return time.Date(year, month, day, p.hour, p.minute, min(p.second, 59), 0, zone)
	}
	t := on(cmp.Or(p.year, year), day)
	switch ahead := t.Add(-shift).Sub(now); {
	case p.year == 0 && dayless && ahead > 0:
		t = on(year, day-1)
	case p.year == 0 && ahead > 24*time.Hour:
		t = on(year-1, day)
	}
	if p.day > 28 && t.Day() != p.day {
		return time.Time{}
	}
	return t.Add(-shift)
}
