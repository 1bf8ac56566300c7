package main

import (
	"fmt"
	"html"
	"strings"

	"github.com/fedgate/fedgate/bench/internal/figures"
)

// The chart's measures, in pixels.
const (
	margin      = 16
	labelWidth  = 160
	panelWidth  = 230
	longestBar  = 150
	rowHeight   = 22
	barHeight   = 14
	groupHeader = 52
	chartWidth  = 2*margin + labelWidth + 3*panelWidth
)

// chart draws the referral rates as bars: a row for each server, and a panel for each
// shape of load. Each panel has its own scale, from 0.
func (r *report) chart() string {
	var b strings.Builder
	text := func(x, y int, attributes, content string) {
		fmt.Fprintf(&b, "<text x=\"%d\" y=\"%d\" %s>%s</text>\n", x, y, attributes, html.EscapeString(content))
	}
	y := margin
	for _, group := range []struct{ section, title string }{
		{"referrals", "Referrals a second, with 1,000 junctions"},
		{"guest", "Referrals a second in an emulated guest, with 50 junctions"},
	} {
		s := r.Sections[group.section]
		if s == nil {
			continue
		}
		cases, servers, _ := axes(s)
		text(margin, y+14, `font-size="15" font-weight="bold"`, group.title)
		y += groupHeader
		for row, server := range servers {
			text(margin+labelWidth-8, y+row*rowHeight+11, `text-anchor="end"`, server)
		}
		for panel, name := range cases {
			x := margin + labelWidth + panel*panelWidth
			text(x, y-10, `fill="#555"`, name)
			rates, highest := make([]float64, len(servers)), 1.0
			for row, server := range servers {
				rates[row], _ = s.Value(figures.Key{Case: name, Server: server, Metric: figures.Rate})
				highest = max(highest, rates[row])
			}
			for row, rate := range rates {
				top, width := y+row*rowHeight, max(int(rate/highest*longestBar), 1)
				fmt.Fprintf(&b, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"%d\" fill=\"%s\"/>\n", x, top, width, barHeight, colour(servers[row]))
				text(x+width+6, top+11, "", number(rate))
			}
		}
		y += len(servers)*rowHeight + margin
	}
	text(margin, y+8, `fill="#555"`, "Panels are connections x calls in flight on each, and each has its own scale. The floor sends a canned reply.")
	y += 8 + margin
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12" fill="#111">
<rect width="100%%" height="100%%" fill="#fff"/>
%s</svg>
`, chartWidth, y, b.String())
}

func colour(server string) string {
	switch {
	case strings.HasPrefix(server, figures.Fedgate):
		return "#1f6fb5"
	case server == figures.Floor:
		return "#b8b8b8"
	}
	return "#d9822b"
}
