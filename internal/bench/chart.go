package bench

import (
	"fmt"
	"html"
	"math"
	"strings"
)

// The chart has no background, so its colours are ones that show on light and dark pages.
const (
	inkColour    = "#767f8a"
	metColour    = "#2f86d6"
	missedColour = "#d9682b"
)

// The layout, in pixels. The axis is logarithmic, from 0.5 to 1,000.
const (
	chartWidth, chartTop, rowHeight, tableGap = 920, 56, 22, 10
	axisOne, axisDecade                       = 520, 110
)

func axis(speed float64) float64 {
	return axisOne + axisDecade*math.Log10(min(max(speed, 0.5), 1000))
}

// chart draws a bar for each row whose target is to be faster than another program.
func (all figures) chart() string {
	var bars strings.Builder
	y := chartTop
	for _, t := range tables {
		top := y
		for _, r := range t.rows {
			if f, ok := all[1][r.name]; ok && r.form == timesAsFast && r.speed > 0 {
				bars.WriteString(r.bar(f, y))
				y += rowHeight
			}
		}
		if y > top {
			y += tableGap
		}
	}

	var svg strings.Builder
	const title = "Times as fast as the peer"
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" height="%[2]d" role="img" `+
		`font-family="Helvetica, Arial, sans-serif" font-size="13" fill="%s">`+"\n<title>%s</title>\n", chartWidth, y+20, inkColour, title)
	fmt.Fprintf(&svg, `<text x="8" y="20" font-size="16" font-weight="bold">%s</text>`+"\n", title)
	svg.WriteString(`<text x="8" y="40">The scale is logarithmic. A tick marks the target.</text>` + "\n")
	for speed := 1.; speed <= 1000; speed *= 10 {
		fmt.Fprintf(&svg, `<path d="M%.0f %dV%d" stroke="%s" opacity="0.3"/><text x="%.0[1]f" y="%[5]d" text-anchor="middle">%s×</text>`+"\n",
			axis(speed), chartTop-4, y-4, inkColour, y+12, number(speed))
	}
	return svg.String() + bars.String() + "</svg>\n"
}

func (r row) bar(f figure, y int) string {
	colour, label := metColour, f.over()+r.ratio(f.speed())
	if misses := r.misses(f); len(misses) > 0 {
		colour, label = missedColour, label+", missed: "+strings.Join(misses, ", ")
	}
	peer, _, _ := strings.Cut(strings.ReplaceAll(f.PeerName, "`", ""), " (")
	end, target := axis(f.speed()), axis(r.speed)
	return fmt.Sprintf(`<text x="8" y="%d">%s</text><text x="300" y="%[1]d">%[3]s</text>`, y+14, html.EscapeString(strings.ReplaceAll(r.work, "`", "")), html.EscapeString(peer)) +
		fmt.Sprintf(`<rect x="%.1f" y="%d" width="%.1f" height="10" fill="%s"/>`, min(end, axisOne), y+5, math.Abs(end-axisOne), colour) +
		fmt.Sprintf(`<rect x="%.1f" y="%d" width="2" height="18"/>`, target-1, y+1) +
		fmt.Sprintf(`<text x="%.1f" y="%d" font-weight="bold" fill="%s">%s</text>`+"\n", max(end, target)+6, y+14, colour, label)
}
