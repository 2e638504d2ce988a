package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nftward/nftward/internal/intake"
)

// Sources declares the figures of the sources of lines, which may come and go.
func (e *Endpoint) Sources(read func() map[string]intake.Activity) {
	figure := func(name, help string, kind prometheus.ValueType, value func(intake.Activity) float64) {
		opts := e.opts(name, help, nil)
		desc := prometheus.NewDesc(prometheus.BuildFQName(opts.Namespace, opts.Subsystem, opts.Name), help, []string{"source"}, nil)
		e.registry.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
			for source, activity := range read() {
				out <- prometheus.MustNewConstMetric(desc, kind, value(activity), strings.ToValidUTF8(source, "?"))
			}
		}))
	}
	if e == nil {
		return
	}
	figure("source_lines_total", "Lines read.", prometheus.CounterValue,
		func(a intake.Activity) float64 { return float64(a.Lines) })
	figure("source_matches_total", "Lines that were of use.", prometheus.CounterValue,
		func(a intake.Activity) float64 { return float64(a.Matches) })
	figure("source_last_line_timestamp_seconds", "When a line was last read; 0 if none has been.", prometheus.GaugeValue,
		func(a intake.Activity) float64 { return float64(max(a.LastLine.Unix(), 0)) })
	figure("source_last_match_timestamp_seconds", "When a line was last of use; 0 if none has been.", prometheus.GaugeValue,
		func(a intake.Activity) float64 { return float64(max(a.LastMatch.Unix(), 0)) })
}
