//go:build linux

package main

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/bench/internal/figures"
)

// load is a case: a name, and what it sets in a server's Config.
type load struct {
	name string
	set  func(*bench.Config)
}

func shape(name string, connections, depth int) load {
	return load{name, func(c *bench.Config) { c.Connections, c.Depth = connections, depth }}
}

func shapes() []load {
	return []load{shape(figures.Serial, 1, 1), shape(figures.Parallel, 16, 1), shape(figures.Pipelined, 16, 16)}
}

// contender is a server, in one or more variants of which the fastest is measured.
type contender struct {
	name     string
	variants []variant
}

type variant struct {
	name string
	// use makes the server take on these settings, and returns its Config.
	use func() bench.Config
}

func plain(name string, cfg bench.Config) contender {
	return contender{name, []variant{{use: func() bench.Config { return cfg }}}}
}

func withMinor(cfg bench.Config, minor int) bench.Config {
	cfg.Minor = minor
	return cfg
}

func (s *section) run(cfg bench.Config, l load, duration time.Duration) *bench.Result {
	s.Helper()
	cfg.Duration, cfg.Timeout = duration, time.Minute
	l.set(&cfg)
	r, err := bench.Run(s.Context(), cfg)
	if err != nil {
		s.Fatalf("%s, on %s: %v", l.name, cfg.Address, err)
	}
	return r
}

// turn is one measurement of a round.
type turn func()

// turns warms each contender up, picks its best variant for l, and returns its turn.
func (s *section) turns(l load, contenders ...contender) (turns []turn) {
	for _, c := range contenders {
		best := s.fastest(l, c)
		turns = append(turns, func() { s.record(l.name, c.name, s.run(best.use(), l, s.Duration)) })
	}
	return turns
}

// trials is how often each of several variants is tried, so that one unlucky run does not
// leave a peer with its worse settings.
const trials = 5

func (s *section) fastest(l load, c contender) variant {
	if len(c.variants) == 1 {
		s.run(c.variants[0].use(), l, s.Duration)
		return c.variants[0]
	}
	rates := make([][]float64, len(c.variants))
	for range min(trials, s.Rounds) {
		for i, v := range c.variants {
			rates[i] = append(rates[i], s.run(v.use(), l, s.Duration).Rate)
		}
	}
	best := 0
	for i, v := range c.variants {
		fmt.Printf("trial of %s at %s with %s: %.0f a second\n", c.name, l.name, v.name, figures.Median(rates[i]))
		if figures.Median(rates[i]) > figures.Median(rates[best]) {
			best = i
		}
	}
	s.Note(fmt.Sprintf("%s: fastest at %s with %s.", c.name, l.name, c.variants[best].name))
	return c.variants[best]
}

// interleave runs every turn once in each round, and every other round backwards, so
// that a machine that drifts favours nobody.
func (s *section) interleave(turns []turn) { s.repeat(s.Rounds, turns) }

// maxStarts is how often the slow measurements that need a new process are repeated.
const maxStarts = 3

func (s *section) interleaveFew(turns []turn) { s.repeat(min(s.Rounds, maxStarts), turns) }

func (s *section) repeat(rounds int, turns []turn) {
	for round := range rounds {
		fmt.Printf("%s: round %d of %d\n", s.Which, round+1, rounds)
		for _, turn := range turns {
			turn()
		}
		slices.Reverse(turns)
	}
}

func (s *section) add(name, server string, metric figures.Metric, value float64) {
	s.Add(figures.Key{Case: name, Server: server, Metric: metric}, value)
}

func (s *section) record(name, server string, r *bench.Result) {
	s.recordStats(name, server, r.Stats)
	if r.Server != nil {
		s.add(name, server, figures.CPU, microseconds(r.Server.CPU)/float64(cmp.Or(r.Operations, 1)))
	}
	if r.Changes != nil {
		s.recordStats("the changes themselves", server, *r.Changes)
	}
}

func (s *section) recordStats(name, server string, stats bench.Stats) {
	s.add(name, server, figures.Rate, stats.Rate)
	s.add(name, server, figures.P50, microseconds(stats.Latency.P50))
	s.add(name, server, figures.P99, microseconds(stats.Latency.P99))
	s.add(name, server, figures.Errors, float64(stats.Errors))
	if stats.Errors > 0 {
		s.Note(fmt.Sprintf("An error of %s at %s: %s.", server, name, stats.FirstError))
	}
}

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
