package main

import (
	"fmt"
	"strings"

	f "github.com/fedgate/fedgate/bench/internal/figures"
)

// The lines between which the page holds results.
const (
	beginMarker = "<!-- results: written by make bench -->\n"
	endMarker   = "<!-- end of results -->\n"
)

func splice(page, results string) (string, error) {
	before, rest, _ := strings.Cut(page, beginMarker)
	_, after, ok := strings.Cut(rest, endMarker)
	if !ok {
		return "", fmt.Errorf("%s lacks the lines %q and %q", pageFile, beginMarker, endMarker)
	}
	return before + beginMarker + results + endMarker + after, nil
}

// headline is a row of the page: one figure, of our server first and then of others.
type headline struct {
	text, section, name string
	metric              f.Metric
	servers             []string
}

func headlines() []headline {
	ganesha := []string{f.Fedgate, f.Ganesha}
	ways := []string{f.ByReferral, f.ByClient, f.Autofs}
	million := []string{f.Million, f.ReleaseMillion}
	return []headline{
		{"Linux entering a junction, a second", "workloads", f.Crossing, f.Rate, ganesha},
		{"Pages of a listing, a second", "workloads", f.Page, f.Rate, ganesha},
		{"p99 in µs, at a quarter of Ganesha's best rate", "latency", f.Quarter, f.P99, ganesha},
		{"The same at half", "latency", f.Half, f.P99, ganesha},
		{"The same at 90%", "latency", f.Most, f.P99, ganesha},
		{"Seconds to serve 10,000 clients that connect at once", "storms", f.Arrival, f.Seconds, append(ganesha, f.Kerberos, f.TLS)},
		{"The same, after a restart under them", "storms", f.Return, f.Seconds, append(ganesha, f.Kerberos, f.TLS)},
		{"Seconds until 10,000 followers know of a move", "followers", f.Moved, f.Seconds, []string{f.Fedgate}},
		{"Cores that they take while nothing changes", "followers", f.Quiet, f.Cores, []string{f.Fedgate}},
		{"First entry by referral, in ms (emulated)", "user", f.FirstEntry, f.Millis, ways},
		{"`ls -l` of 5,000 referrals, in ms (emulated)", "user", f.Listing, f.Millis, []string{f.ByReferral, f.Autofs}},
		{"Uncached look-ups in slapd, a second", "ldap", f.Cold, f.Rate, []string{f.Fedgate, f.PlainLDAP}},
		{"Seconds to start with a million junctions", "scale", f.Start, f.Seconds, million},
		{"MB resident with them", "scale", f.Loaded, f.Resident, million},
		{"Seconds to import 300,000", "bulk", f.Import, f.Seconds, []string{f.LocalLarge, f.ReleaseLarge}},
		{"p99 in µs meanwhile, at 2,000 referrals a second", "bulk", f.FixedRate, f.P99, []string{f.Importing, f.Idle}},
	}
}

// figure returns a cell of the page, which says so if some operations failed.
func (r *report) figure(section string, k f.Key) string {
	s := r.Sections[section]
	if s == nil {
		return "not measured"
	}
	value, ok := s.Value(k)
	if k.Metric = f.Errors; !ok {
		return "not measured"
	} else if errors, _ := s.Value(k); errors > 0 {
		return fmt.Sprintf("%s (%s errors)", number(value), number(errors))
	}
	return number(value)
}

// markdown is what the page holds: the chief figures, without the verdicts on one run.
func (r *report) markdown() string {
	rows := [][]string{{"Measured", "fedgate", "Beside"}}
	for _, h := range headlines() {
		cell := func(server string) string {
			return r.figure(h.section, f.Key{Case: h.name, Server: server, Metric: h.metric})
		}
		var others []string
		for _, server := range h.servers[1:] {
			name, _, _ := strings.Cut(strings.Replace(server, f.Fedgate+", ", f.Fedgate+" with ", 1), ",")
			others = append(others, name+" "+cell(server))
		}
		rows = append(rows, []string{h.text, cell(h.servers[0]), strings.Join(others, "; ")})
	}
	bulk := [][]string{{"Seconds, by store and junctions", f.LocalSmall, f.LocalLarge, f.EtcdSmall, f.EtcdLarge}}
	for _, command := range f.BulkCommands() {
		row := []string{"`" + command + "`"}
		for _, store := range bulk[0][1:] {
			row = append(row, r.figure("bulk", f.Key{Case: command, Server: store, Metric: f.Seconds}))
		}
		bulk = append(bulk, row)
	}
	small := ""
	if r.Small {
		small = "This was a small run: the large sizes are a hundredth of what their names say.\n"
	}
	return fmt.Sprintf("\n![Referrals a second for each server](%s)\n\n%s\n%s\nMeasured on %s with `make bench`, on %s.\nSoftware: %s.\n%s\n",
		chartFile, table(rows, 3), table(bulk, 1), r.Date, r.Machine, strings.Join(r.Software, ", "), small)
}
