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
	// none leaves room for what the runtime and the health probes allocate meanwhile.
	const none = 0.01
	all := []target{
		{"referrals", "16 x 1: rate over the floor's", f.Parallel, f.Fedgate, f.Rate, f.Floor, atLeast(0.9)},
		{"referrals", "16 x 16: rate over the floor's", f.Pipelined, f.Fedgate, f.Rate, f.Floor, atLeast(0.8)},
		{"guest", "16 x 1: rate over nfsd's (emulated)", f.Parallel, f.Fedgate, f.Rate, f.NFSD, atLeast(1)},
		{"guest", "16 x 16: rate over nfsd's (emulated)", f.Pipelined, f.Fedgate, f.Rate, f.NFSD, atLeast(4)},
		{"ldap", "Cold resolution: rate over go-ldap's alone", f.Cold, f.Fedgate, f.Rate, f.PlainLDAP, atLeast(0.7)},
		{"user", "First entry through fedgate client: time over autofs's", f.FirstEntry, f.ByClient, f.Millis, f.Autofs, atMost(1.5)},
		{"scale", "1,000,000 junctions: time until ready, over the release's", f.Start, f.Million, f.Seconds, f.ReleaseMillion, atMost(1)},
		{"scale", "1,000,000 junctions: memory after load, over the release's", f.Loaded, f.Million, f.Resident, f.ReleaseMillion, atMost(1)},
		{"scale", "1,000,000 junctions: 16 x 1 rate over that at 1,000", f.Parallel, f.Million, f.Rate, f.Thousand, atLeast(0.8)},
		{"bulk", "Import of 300,000: the release's time over ours", f.Import, f.ReleaseLarge, f.Seconds, f.LocalLarge, atLeast(4)},
		{"bulk", "2,000 referrals a second: p99 during that import, over idle", f.FixedRate, f.Importing, f.P99, f.Idle, atMost(3)},
		{"storms", "10,000 clients: KiB for each", f.Arrival, f.Fedgate, f.EachClient, "", under(32)},
		{"followers", "10,000 followers: cores while nothing changes", f.Quiet, f.Fedgate, f.Cores, "", under(0.25)},
		{"followers", "10,000 followers: seconds until the last knows of a move", f.Moved, f.Fedgate, f.Seconds, "", atMost(5)},
	}
	// each adds the target for several cases, whose names begin its text.
	each := func(section, text, server string, metric f.Metric, over string, b bound, names ...string) {
		for _, name := range names {
			all = append(all, target{section, name + ": " + text, name, server, metric, over, b})
		}
	}
	const steady = "rate over the release's"
	each("referrals", steady, f.Fedgate, f.Rate, f.Release, atLeast(0.97), f.Serial, f.Parallel, f.Pipelined)
	each("workloads", steady, f.Fedgate, f.Rate, f.Release, atLeast(0.97), f.Crossing, f.Mounting, f.Page)
	each("ldap", steady, f.Fedgate, f.Rate, f.Release, atLeast(0.97), f.Cold, f.Cached)
	each("referrals", "rate on 4.1 over that on 4.0", f.Fedgate41, f.Rate, f.Fedgate, atLeast(0.85), f.Parallel, f.Pipelined)
	each("latency", "p99 over Ganesha's", f.Fedgate, f.P99, f.Ganesha, under(1), f.Quarter, f.Half, f.Most)
	each("allocations", "allocations for a referral, 4.0", f.Fedgate, f.Allocations, "", under(none), f.Builtin, f.Cached)
	each("allocations", "allocations for a referral, 4.1", f.Fedgate41, f.Allocations, "", under(none), f.Builtin, f.Cached)
	each("scale", "median time at 1,000,000 junctions, over that at 1,000", f.Million, f.P50, f.Thousand, atMost(1.5), f.Add, f.Page)
	each("bulk", "time for 300,000 over that for 30,000, local", f.LocalLarge, f.Seconds, f.LocalSmall, atMost(12), f.BulkCommands()...)
	each("bulk", "time for 300,000 over that for 30,000, etcd", f.EtcdLarge, f.Seconds, f.EtcdSmall, atMost(12), f.BulkCommands()...)
	each("storms", "time for 10,000 clients, over Ganesha's", f.Fedgate, f.Seconds, f.Ganesha, atMost(0.667), f.Arrival, f.Return)
	each("storms", "clients refused, with Kerberos", f.Kerberos, f.Errors, "", atMost(0), f.Arrival, f.Return)
	each("storms", "clients refused, with TLS", f.TLS, f.Errors, "", atMost(0), f.Arrival, f.Return)
	return all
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
	for _, section := range sections() {
		for _, t := range targets() {
			if s := r.Sections[t.section]; s != nil && t.section == section.name {
				v := t.judge(s)
				if r.Small {
					v.Outcome = "not judged: small run"
				}
				r.Targets = append(r.Targets, v)
			}
		}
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
