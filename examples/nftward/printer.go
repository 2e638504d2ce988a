package main

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/internal/diag"
)

// A printer is the only way from the services' text to a terminal. It escapes all of it.
type printer struct{ out *tabwriter.Writer }

func newPrinter(w io.Writer) *printer { return &printer{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} }

// row prints cells that line up with those of the rows next to it.
func (p *printer) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = diag.Escape(cell)
	}
	fmt.Fprintln(p.out, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
}

func (p *printer) line(format string, args ...any) { p.row(fmt.Sprintf(format, args...)) }

func (p *printer) flush() error { return p.out.Flush() }

func date(t time.Time) string { return t.Local().Format(time.DateTime) }

func untilText(until time.Time) string {
	if until.IsZero() {
		return "for ever"
	}
	return fmt.Sprintf("until %s (in %s)", date(until), cli.Span(time.Until(until)))
}

func networkText(info asn.Info) string {
	if info.AS == 0 {
		return ""
	}
	return strings.TrimSpace(fmt.Sprintf("%v %.40s", info.AS, info.Name))
}

// placeText is "" or such as " (AU, AS1221 Telstra)".
func placeText(info asn.Info) string {
	if text := strings.Trim(string(info.Country)+", "+networkText(info), ", "); text != "" {
		return " (" + text + ")"
	}
	return ""
}
