package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/fedgate/fedgate/bench/internal/figures"
)

func (r *report) targetTable() string {
	rows := [][]string{{"Target", "Outcome", "Bound", "Measured"}}
	for _, v := range r.Targets {
		measured := ""
		if v.Measured != nil {
			measured = number(*v.Measured)
		}
		rows = append(rows, []string{v.Target, v.Outcome, v.Bound, measured})
	}
	return "### Targets\n\n" + table(rows, 3)
}

func (r *report) sectionTables() string {
	var b strings.Builder
	for _, s := range sections() {
		result := r.Sections[s.name]
		if result == nil {
			continue
		}
		fmt.Fprintf(&b, "### %s\n\n%s\n", s.title, sectionTable(result))
		for _, note := range result.Notes {
			fmt.Fprintf(&b, "- %s\n", note)
		}
		if len(result.Notes) > 0 {
			b.WriteString("\n")
		}
	}
	return b.String()
}

// axes returns a section's cases, servers and metrics, in the order of their first use.
func axes(s *figures.Section) (cases, servers []string, metrics []figures.Metric) {
	for _, series := range s.Series {
		cases, servers, metrics = include(cases, series.Case), include(servers, series.Server), include(metrics, series.Metric)
	}
	return cases, servers, metrics
}

func include[T comparable](set []T, item T) []T {
	if slices.Contains(set, item) {
		return set
	}
	return append(set, item)
}

func sectionTable(s *figures.Section) string {
	cases, servers, metrics := axes(s)
	rows := [][]string{{"Case", "Server"}}
	for _, metric := range metrics {
		rows[0] = append(rows[0], string(metric))
	}
	for _, name := range cases {
		for _, server := range servers {
			cells := make([]string, len(metrics))
			for i, metric := range metrics {
				if value, ok := s.Value(figures.Key{Case: name, Server: server, Metric: metric}); ok {
					cells[i] = number(value)
				}
			}
			if strings.Join(cells, "") != "" {
				rows = append(rows, append([]string{name, server}, cells...))
			}
		}
	}
	return table(rows, 2)
}

// table writes Markdown that also reads well in a terminal. The columns from
// firstNumber on are aligned to the right.
func table(rows [][]string, firstNumber int) string {
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	rule := make([]string, len(widths))
	for i, width := range widths {
		if rule[i] = strings.Repeat("-", width); i >= firstNumber {
			rule[i] = rule[i][1:] + ":"
		} else {
			widths[i] = -width
		}
	}
	var b strings.Builder
	for _, row := range slices.Insert(rows, 1, rule) {
		for i, cell := range row {
			fmt.Fprintf(&b, "| %*s ", widths[i], cell)
		}
		b.WriteString("|\n")
	}
	return b.String()
}

// number rounds to three significant digits, or to three decimal places if that is less.
func number(value float64) string {
	if math.Abs(value) < 1 {
		value = math.Round(value*1000) / 1000
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(value, 'g', 3, 64), 64)
	text := strconv.FormatFloat(rounded, 'f', -1, 64)
	for i := len(text) - 3; i > 0 && rounded >= 1000; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}
