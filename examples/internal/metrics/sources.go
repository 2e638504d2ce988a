package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nftward/nftward/internal/intake"
)

// Each declares a figure for each of some things that may come and go, with the thing's
// name as the label. It is a counter if its name ends in "_total".
func Each[T any](e *Endpoint, name, help, label string, read func() map[string]T, value func(T) float64) {
	if e == nil {
		return
	}
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	opts := e.opts(name, help, nil)
	desc := prometheus.NewDesc(prometheus.BuildFQName(opts.Namespace, opts.Subsystem, opts.Name), help, []string{label}, nil)
	e.registry.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		for thing, figures := range read() {
			out <- prometheus.MustNewConstMetric(desc, kind, value(figures), strings.ToValidUTF8(thing, "?"))
		}
	}))
}

// Sources declares the figures of the sources of lines.
func (e *Endpoint) Sources(read func() map[string]intake.Activity) {
	Each(e, "source_lines_total", "Lines read.", "source", read,
		func(a intake.Activity) float64 { return float64(a.Lines) })
	Each(e, "source_matches_total", "Lines that were of use.", "source", read,
		func(a intake.Activity) float64 { return float64(a.Matches) })
	Each(e, "source_last_line_timestamp_seconds", "When a line was last read; 0 if none has been.", "source", read,
		func(a intake.Activity) float64 { return float64(max(a.LastLine.Unix(), 0)) })
	Each(e, "source_last_match_timestamp_seconds", "When a line was last of use; 0 if none has been.", "source", read,
		func(a intake.Activity) float64 { return float64(max(a.LastMatch.Unix(), 0)) })
}
