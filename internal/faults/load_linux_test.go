package faults

import (
	"bufio"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	batchGap  = 100 * time.Millisecond
	batchSize = 20
	// The load has this many stages, whatever its length, and a sample after each.
	stages = 24
)

// reloadStages end outside the samples that are compared. A collection that falls in
// a reload sees its working memory too, and the heap's gauge keeps that for a few stages.
var reloadStages = []int{2, stages / 2, stages/2 + 1, stages/2 + 2}

// gauges are what must stay flat: the later level may pass the earlier by a share and a sum.
var gauges = []struct {
	name       string
	share, sum float64
}{
	{"go_goroutines", 0, 2},
	{"process_open_fds", 0, 2},
	{"go_memstats_next_gc_bytes", 0.25, 2 << 20}, // twice the live heap
	{"process_resident_memory_bytes", 0.25, 8 << 20},
}

func TestLoad(t *testing.T) {
	c := newCrowd(t)
	for _, s := range c.subjects {
		for len(s.offenders) < maxOffenders-stages {
			s.addOffender()
		}
	}
	samples := map[service][]map[string]float64{}
	offences := 0
	c.barrage(c.pests, steady, func() {
		for stage, began := 1, time.Now(); stage <= stages; stage++ {
			for {
				for _, s := range c.subjects {
					s.offendAtRandom(batchSize)
				}
				offences += batchSize
				if time.Sleep(batchGap); time.Since(began) > *loadTime*time.Duration(stage)/stages {
					break
				}
			}
			for _, s := range c.subjects {
				s.check()
				samples[s.service] = append(samples[s.service], s.metrics())
				if s.hasLog {
					s.rotate()
				}
				if slices.Contains(reloadStages, stage) {
					s.reload(s.process)
				}
			}
		}
	})
	c.check()
	t.Logf("%d offences for each service, %d packets from offenders", offences, c.sent)

	for _, s := range c.subjects {
		for _, g := range gauges {
			// The first quarter warms up.
			early, late := median(t, samples[s.service][stages/4:stages/2], g.name), median(t, samples[s.service][3*stages/4:], g.name)
			t.Logf("%s %s: %.0f, then %.0f", s.name, g.name, early, late)
			assert.LessOrEqual(t, late, early*(1+g.share)+g.sum, "%s's %s grows", s.name, g.name)
		}
		s.stop()
	}
}

func median(t *testing.T, samples []map[string]float64, name string) float64 {
	var values []float64
	for _, sample := range samples {
		require.Contains(t, sample, name)
		values = append(values, sample[name])
	}
	slices.Sort(values)
	return values[len(values)/2]
}

func (p *process) metrics() map[string]float64 {
	loopback := netip.MustParseAddr("127.0.0.1")
	conn, err := p.network.server.Dial(p.t.Context(), "tcp", loopback, netip.AddrPortFrom(loopback, p.metricsPort()))
	require.NoError(p.t, err)
	defer conn.Close()
	require.NoError(p.t, conn.SetDeadline(time.Now().Add(patience)))
	fmt.Fprint(conn, "GET /metrics HTTP/1.0\r\n\r\n")
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(p.t, err)
	defer response.Body.Close()
	figures := map[string]float64{}
	lines := bufio.NewScanner(response.Body)
	for lines.Scan() {
		name, text, _ := strings.Cut(lines.Text(), " ")
		if value, err := strconv.ParseFloat(text, 64); err == nil {
			figures[name] = value
		}
	}
	require.NoError(p.t, lines.Err())
	return figures
}
