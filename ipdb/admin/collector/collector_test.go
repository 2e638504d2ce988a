package collector_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/collector"
)

type source struct {
	status admin.Status
	err    error
}

func (s source) Status(context.Context) (admin.Status, error) { return s.status, s.err }

func TestThreeServicesOnOneRegistry(t *testing.T) {
	stale := admin.Problem{Kind: admin.ProblemLogStale}
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(
		collector.New(source{}, "well"), collector.New(source{err: errors.New("gone")}, "gone"),
		collector.New(source{status: admin.Status{Bans: 7, Repairs: 1, Problems: []admin.Problem{stale, stale}, Events: map[admin.EventKind]uint64{admin.EventLifted: 3}}}, "ill"),
	)
	families, err := registry.Gather()
	require.NoError(t, err)
	var lines []string
	for _, family := range families {
		for _, m := range family.Metric {
			line := family.GetName()
			for _, label := range m.Label {
				line += " " + label.GetValue()
			}
			lines = append(lines, fmt.Sprint(line, " ", m.Gauge.GetValue()+m.Counter.GetValue()))
		}
	}
	require.Subset(t, lines, []string{
		"nftward_healthy well 1", "nftward_healthy gone 0", "nftward_healthy ill 0", "nftward_bans ill 7", "nftward_repairs_total ill 1",
		"nftward_problems log-stale ill 2", "nftward_events_total lifted ill 3", "nftward_events_total banned well 0",
	})
	require.NotContains(t, lines, "nftward_bans gone 0")
}
