package main

import (
	"bytes"
	"cmp"
	"fmt"
)

// drawChart draws a panel of bars for each scenario, in two columns.
func drawChart(all []results) []byte {
	const panelWidth, labelWidth, barWidth, rowHeight, margin = 430, 95, 240, 21, 20
	var body bytes.Buffer
	top, bottom := margin, margin
	for i, r := range all {
		if i%2 == 0 {
			top = bottom
		}
		x, y := margin+i%2*panelWidth, top+12
		unit := "per second, more is better"
		if r.unit == "ms" {
			unit = cmp.Or(r.statistic, "median") + " ms, less is better"
		}
		fmt.Fprintf(&body, `<text x="%d" y="%d"><tspan font-weight="600">%s</tspan><tspan dx="8" fill="#667085">%s</tspan></text>`+"\n", x, y, r.name, unit)
		most := 0.0
		for _, sub := range r.subjects {
			most = max(most, median(r.figures(sub.name, "")))
		}
		for _, sub := range r.subjects {
			y += rowHeight
			value, colour := median(r.figures(sub.name, "")), "#b4bcc9"
			if sub.name == "onceward" {
				colour = "#1f6feb"
			}
			width := max(1, int(barWidth*value/most))
			fmt.Fprintf(&body, `<text x="%d" y="%d">%s</text><rect x="%d" y="%d" width="%d" height="15" rx="2" fill="%s"/><text x="%d" y="%d">%s</text>`+"\n",
				x, y, sub.name, x+labelWidth, y-12, width, colour, x+labelWidth+width+6, y, number(value))
		}
		bottom = max(bottom, y+margin+4)
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13" fill="#1d2433">
<rect width="100%%" height="100%%" fill="#fff"/>
%s</svg>
`, 2*panelWidth+margin, bottom, body.Bytes())
}
