package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/ipdb/jail"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/fail2ban"
)

// maxListed is how many missed or ignored lines are printed unasked.
const maxListed = 20

// A lineList is the lines with one outcome.
type lineList struct {
	all, none bool // which to print
	count     int
	lines     []string
}

type lineLists struct{ matched, ignored, missed lineList }

func (ls *lineLists) add(line []byte, outcome fail2ban.Outcome) {
	l := [...]*lineList{fail2ban.Missed: &ls.missed, fail2ban.Ignored: &ls.ignored, fail2ban.Matched: &ls.matched}[outcome]
	if l.count++; l.all || l.count <= maxListed {
		l.lines = append(l.lines, string(line))
	}
}

// rematch moves a line that has turned out to be part of a failure.
func (ls *lineLists) rematch(line string) {
	if i := slices.Index(ls.missed.lines[max(len(ls.missed.lines)-1000, 0):], line); i >= 0 {
		i += max(len(ls.missed.lines)-1000, 0)
		ls.missed.lines = slices.Delete(ls.missed.lines, i, i+1)
	}
	ls.missed.count = max(ls.missed.count-1, 0)
	ls.add([]byte(line), fail2ban.Matched)
}

// An output prints what a trial finds.
type output struct {
	*trial
	began    time.Time
	filter   *fail2ban.Filter // nil for shipped patterns
	stats    func() fail2ban.Stats
	failures int                 // of shipped patterns
	byExpr   map[int][]string    // with -v
	addrs    map[string][]string // of names
}

func newOutput(t *trial) *output {
	return &output{trial: t, began: time.Now(), byExpr: map[int][]string{}, addrs: map[string][]string{}}
}

// A row is a failure, for the tokens that need more than its offender.
type row struct {
	id     string
	time   time.Time
	lines  []string
	fields map[string]string
}

func (o *output) failure(ctx context.Context, f *fail2ban.Failure) {
	if f.NoFail {
		return
	}
	if o.out == "" && o.filter.MaxLines > 1 {
		lines := f.Lines()
		for _, line := range lines[:len(lines)-1] {
			o.lists.rematch(line)
		}
	}
	if o.out == "" && o.verbose == 0 {
		return
	}
	if prefix, ok := f.Prefix(); ok && (o.out == "ip" || o.out == "id") {
		text, _ := jail.Offender{Prefix: prefix}.AppendText(o.w.AvailableBuffer())
		_, _ = o.w.Write(append(text, '\n')) // Flush has the error
		return
	}
	ids := []string{f.ID()}
	if f.IsName() && !o.raw {
		ids = o.lookUp(ctx, f.ID())
	}
	for _, id := range ids {
		r := row{id: id, time: cmp.Or(f.Time(), time.Now()), lines: f.Lines(), fields: f.Fields()}
		if o.out == "" {
			o.byExpr[f.Expr] = append(o.byExpr[f.Expr], diag.Escape(id)+"  "+r.time.Local().Format(time.ANSIC))
		} else {
			o.print(r)
		}
	}
}

func (o *output) match(m patterns.Match) {
	for range m.Count {
		if o.failures++; o.out != "" {
			o.print(row{id: m.Addr.String(), time: time.Now(), lines: []string{string(m.Line)}})
		}
	}
}

func (o *output) lookUp(ctx context.Context, name string) []string {
	addrs, known := o.addrs[name]
	if !known {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
		defer cancel()
		addrs, _ = net.DefaultResolver.LookupHost(ctx, name) // one without an address does not count
		o.addrs[name] = addrs
	}
	return addrs
}

var outputTag = regexp.MustCompile(`<[\w-]+>`)

func (o *output) print(r row) {
	var text string
	switch {
	case o.out == "msg":
		for _, line := range r.lines {
			fmt.Fprintln(o.w, diag.Escape(line))
		}
		return
	case o.out == "row":
		var fields []string
		for _, name := range slices.Sorted(maps.Keys(r.fields)) {
			fields = append(fields, pythonString(name)+": "+pythonString(r.fields[name]))
		}
		text = fmt.Sprintf("[%s,\t%s,\t{%s}],", pythonString(r.id), r.token("time"), strings.Join(fields, ", "))
	case outputTag.MatchString(o.out):
		text = outputTag.ReplaceAllStringFunc(o.out, func(tag string) string {
			if field, ok := strings.CutPrefix(tag[1:len(tag)-1], "F-"); ok && field != "ID" {
				return diag.Escape(cmp.Or(r.fields[strings.ToLower(field)], r.fields["f"+strings.ToLower(field)]))
			}
			return r.token(tag[1 : len(tag)-1])
		})
	default:
		text = r.token(o.out)
	}
	fmt.Fprintln(o.w, text)
}

func (r row) token(name string) string {
	offender := jail.ParseOffender(r.id)
	switch name {
	case "ip":
		if addr := cmp.Or(r.fields["ip4"], r.fields["ip6"]); offender.ID != "" && addr != "" {
			return addr
		}
		return diag.Escape(r.id)
	case "id", "fid", "F-ID":
		return diag.Escape(r.id)
	case "time":
		text := strconv.FormatFloat(float64(r.time.UnixMicro())/1e6, 'f', -1, 64)
		if !strings.Contains(text, ".") {
			text += ".0"
		}
		return text
	case "family":
		return map[int]string{0: "None", 32: "inet4", 128: "inet6"}[offender.Prefix.Addr().BitLen()]
	case "matches", "msg":
		return diag.Escape(strings.Join(r.lines, "\n"))
	}
	if text, captured := r.fields[name]; captured {
		return diag.Escape(text)
	}
	return "None"
}

func (o *output) printBlock(heading string, lines []string) {
	if len(lines) > 0 {
		fmt.Fprintf(o.w, "|- %s\n|  %s\n`-\n", heading, strings.Join(lines, "\n|  "))
	}
}

func (o *output) printHits(title string, exprs []fail2ban.Expr, hits []uint64, details map[int][]string) {
	var total uint64
	var lines []string
	for i, e := range exprs {
		if total += hits[i]; hits[i] > 0 || o.verbose > 0 {
			lines = append(lines, fmt.Sprintf("%2d) [%d] %s", i+1, hits[i], diag.Escape(e.Text)))
		}
		for _, detail := range details[i] {
			lines = append(lines, "    "+detail)
		}
	}
	fmt.Fprintf(o.w, "\n%s: %d total\n", title, total)
	o.printBlock(" #) [# of hits] regular expression", lines)
}

func (o *output) printReport() {
	fmt.Fprint(o.w, "\n\nResults\n=======\n")
	if o.filter == nil {
		fmt.Fprintf(o.w, "\nFailregex: %d total\n", o.failures)
	} else {
		stats := o.stats()
		if o.filter.Prefix.Text != "" {
			fmt.Fprintf(o.w, "\nPrefregex: %d total\n|  %s\n`-\n", stats.Prefix, diag.Escape(o.filter.Prefix.Text))
		}
		o.printHits("Failregex", o.filter.Fail, stats.Fail, o.byExpr)
		o.printHits("Ignoreregex", o.filter.Ignore, stats.Ignore, nil)
		var dates []string
		for _, pattern := range slices.SortedFunc(maps.Keys(stats.Dates), func(a, b string) int {
			return cmp.Or(cmp.Compare(stats.Dates[b], stats.Dates[a]), cmp.Compare(a, b))
		}) {
			dates = append(dates, fmt.Sprintf("[%d] %s", stats.Dates[pattern], pattern))
		}
		fmt.Fprint(o.w, "\nDate template hits:\n")
		o.printBlock("[# of hits] date format", dates)
	}
	ls := &o.lists
	fmt.Fprintf(o.w, "\nLines: %d lines, %d ignored, %d matched, %d missed\n[processed in %.2f sec]\n\n",
		ls.ignored.count+ls.matched.count+ls.missed.count, ls.ignored.count, ls.matched.count, ls.missed.count, time.Since(o.began).Seconds())
	ls.matched.none = !ls.matched.all
	for i, l := range []*lineList{&ls.matched, &ls.ignored, &ls.missed} {
		name := []string{"Matched", "Ignored", "Missed"}[i]
		switch {
		case l.none:
		case l.count > len(l.lines) || l.count > maxListed && !l.all:
			fmt.Fprintf(o.w, "%s line(s): too many to print.  Use --print-all-%s to print all %d lines\n", name, strings.ToLower(name), l.count)
		default:
			for i, line := range l.lines {
				l.lines[i] = diag.Escape(line)
			}
			o.printBlock(name+" line(s):", l.lines)
		}
	}
}
