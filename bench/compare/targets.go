package main

import (
	"fmt"

	f "github.com/fedgate/fedgate/bench/internal/figures"
)

// bound says which values meet a target.
type bound struct {
	words string
	limit float64
}

func atLeast(limit float64) bound { return bound{"at least", limit} }
func atMost(limit float64) bound  { return bound{"at most", limit} }
func under(limit float64) bound   { return bound{"under", limit} }

func (b bound) holds(value float64) bool {
	switch b {
	case atLeast(b.limit):
		return value >= b.limit
	case atMost(b.limit):
		return value <= b.limit
	}
	return value < b.limit
}

// target bounds a figure, or its ratio to the same figure of another server.
type target struct {
	section, text string
	name, server  string
	metric        f.Metric
	over          string // the other server, if any
	bound         bound
}

func targets() []target {
	// about is how much dearer an operation may be and still cost about the same.
	const about = 1.5
	// none leaves room for what the runtime and the health probes allocate meanwhile.
	const none = 0.01
	return []target{
		{"referrals", "16 x 1: rate over the floor's", f.Parallel, f.Fedgate, f.Rate, f.Floor, atLeast(0.9)},
		{"referrals", "16 x 1: rate over Ganesha's", f.Parallel, f.Fedgate, f.Rate, f.Ganesha, atLeast(4.5)},
		{"guest", "16 x 1: rate over nfsd's (emulated)", f.Parallel, f.Fedgate, f.Rate, f.NFSD, atLeast(1)},
		{"referrals", "16 x 16: rate over the floor's", f.Pipelined, f.Fedgate, f.Rate, f.Floor, atLeast(0.5)},
		{"guest", "16 x 16: rate over nfsd's (emulated)", f.Pipelined, f.Fedgate, f.Rate, f.NFSD, atLeast(4)},
		{"referrals", "16 x 1: rate on 4.1 over that on 4.0", f.Parallel, f.Fedgate41, f.Rate, f.Fedgate, atLeast(0.85)},
		{"referrals", "16 x 16: rate on 4.1 over that on 4.0", f.Pipelined, f.Fedgate41, f.Rate, f.Fedgate, atLeast(0.85)},
		{"allocations", "Allocations for a built-in referral, 4.0", f.Builtin, f.Fedgate, f.Allocations, "", under(none)},
		{"allocations", "Allocations for a built-in referral, 4.1", f.Builtin, f.Fedgate41, f.Allocations, "", under(none)},
		{"allocations", "Allocations for a cached referral, 4.0", f.Cached, f.Fedgate, f.Allocations, "", under(none)},
		{"allocations", "Allocations for a cached referral, 4.1", f.Cached, f.Fedgate41, f.Allocations, "", under(none)},
		{"ldap", "Cold resolution: rate over go-ldap's alone", f.Cold, f.Fedgate, f.Rate, f.PlainLDAP, atLeast(0.7)},
		{"scale", "1,000,000 junctions: seconds until ready", f.Start, f.Million, f.Seconds, "", atMost(10)},
		{"scale", "1,000,000 junctions: MB resident after load", f.Loaded, f.Million, f.Resident, "", under(600)},
		{"scale", "1,000,000 junctions: MB resident at the peak", f.Loaded, f.Million, f.Peak, "", under(600)},
		{"scale", "1,000,000 junctions: 16 x 1 rate over that at 1,000", f.Parallel, f.Million, f.Rate, f.Thousand, atLeast(0.8)},
		{"scale", "1,000,000 junctions: median time to add one, over that at 1,000", f.Add, f.Million, f.P50, f.Thousand, atMost(about)},
		{"scale", "1,000,000 junctions: mean time to add one, over that at 1,000", f.Add, f.Million, f.Mean, f.Thousand, atMost(about)},
		{"scale", "1,000,000 junctions: time for a READDIR page, over that at 1,000", f.Page, f.Million, f.P50, f.Thousand, atMost(about)},
		{"clients", "10,000 clients: KiB for each while idle", f.Arrival, f.Fedgate41, f.EachClient, "", under(32)},
		{"clients", "10,000 clients: refused or dropped", f.Arrival, f.Fedgate41, f.Errors, "", atMost(0)},
		{"clients", "10,000 clients: seconds until all are served", f.Arrival, f.Fedgate41, f.Seconds, "", atMost(10)},
		{"followers", "10,000 followers: cores while nothing changes", f.Quiet, f.Fedgate, f.Cores, "", under(0.25)},
		{"followers", "10,000 followers: seconds until the last knows of a move", f.Moved, f.Fedgate, f.Seconds, "", atMost(5)},
	}
}

// verdict is how a target fared.
type verdict struct {
	Target string `json:"target"`
	Bound  string `json:"bound"`
	// Measured is nil if a figure is missing.
	Measured *float64 `json:"measured"`
	Outcome  string   `json:"outcome"`
}

// judge gives a verdict on each target of the sections that ran.
func (r *report) judge() {
	for _, t := range targets() {
		s := r.Sections[t.section]
		if s == nil {
			continue
		}
		v := t.judge(s)
		if r.Small && (t.section == "scale" || t.section == "clients" || t.section == "followers") {
			v.Outcome = "not judged: small run"
		}
		r.Targets = append(r.Targets, v)
	}
}

func (t target) judge(s *f.Section) verdict {
	v := verdict{Target: t.text, Bound: fmt.Sprint(t.bound.words, " ", t.bound.limit), Outcome: "missed: not measured"}
	figure := func(server string, metric f.Metric) (float64, bool) {
		return s.Value(f.Key{Case: t.name, Server: server, Metric: metric})
	}
	value, ok := figure(t.server, t.metric)
	if t.over != "" {
		other, _ := figure(t.over, t.metric)
		value, ok = value/other, ok && other > 0
	}
	if !ok {
		return v
	}
	ours, _ := figure(t.server, f.Errors)
	theirs, _ := figure(t.over, f.Errors)
	v.Measured = &value
	switch {
	case ours+theirs > 0:
		v.Outcome = "missed: there were errors"
	case t.bound.holds(value):
		v.Outcome = "met"
	default:
		v.Outcome = "missed"
	}
	return v
}
