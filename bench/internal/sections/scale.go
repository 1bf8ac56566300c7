//go:build linux

package main

import (
	"context"
	"runtime/debug"
	"time"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/lab"
)

const (
	// maxStarts is how often the slow measurements that need a new process are repeated.
	maxStarts = 3
	// addsInTurn is how many junctions a turn adds, one at a time.
	addsInTurn = 128
)

func (s *section) measureScale() {
	var referrals, pages, adds []turn
	for _, size := range []struct {
		name string
		n    int
	}{{figures.Thousand, 1000}, {figures.HundredThousand, s.Size(100_000)}, {figures.Million, s.Size(1_000_000)}} {
		g, cfg := s.startFedgate(size.n)
		debug.FreeOSMemory() // now, and not while something is timed
		for range min(s.Rounds, maxStarts) {
			g.Stop(s)
			began := time.Now()
			g.Restart(s)
			s.add(figures.Start, size.name, figures.Seconds, time.Since(began).Seconds())
			cfg.ServerPID = g.PID()
			s.recordMemory(figures.Start, size.name, cfg)
		}
		server := plain(size.name, cfg)
		referrals = append(referrals, s.turns(shape(figures.Parallel, 16, 1), server)...)
		pages = append(pages, s.turns(load{figures.Page, listing}, server)...)
		adds = append(adds, func() { s.timeAdds(size.name, g) })
		defer s.recordMemory(figures.Loaded, size.name, cfg)
	}
	s.interleave(append(append(referrals, pages...), adds...))
}

// recordMemory also shows that the gateway answers.
func (s *section) recordMemory(name, server string, cfg bench.Config) {
	cfg.Junctions = cfg.Junctions[len(cfg.Junctions)-1:]
	r := s.run(cfg, load{name, func(c *bench.Config) { c.Count = 1 }}, s.Duration)
	s.add(name, server, figures.Resident, float64(r.Server.Resident)/1e6)
	s.add(name, server, figures.Peak, float64(r.Server.Peak)/1e6)
}

// timeAdds adds junctions all over the large directory, through the control socket, and
// then removes them. The mean includes the commits that move gathered changes.
func (s *section) timeAdds(server string, g *lab.Gateway) {
	client := control.NewClient(g.State)
	defer client.Close()
	var (
		changes []func(context.Context) error
		costs   []float64
		total   float64
	)
	for i := range addsInTurn {
		change := s.changer(client, junction(i).Path+"-added")
		began := time.Now()
		s.must(change(s.Context()))
		cost := microseconds(time.Since(began))
		changes, costs, total = append(changes, change), append(costs, cost), total+cost
	}
	for _, remove := range changes {
		s.must(remove(s.Context()))
	}
	s.add(figures.Add, server, figures.P50, figures.Median(costs))
	s.add(figures.Add, server, figures.Mean, total/addsInTurn)
}

func (s *section) measureClients() {
	g, cfg := s.startFedgate(1000)
	clients := s.Size(10_000)
	arrival := load{figures.Arrival, func(c *bench.Config) {
		// The last is due after 9 s, which leaves it a second to be served.
		c.Workload, c.Minor, c.Connections, c.Count, c.Rate = bench.Idle, 1, 64, clients, 10_000/9.0
	}}
	for range min(s.Rounds, maxStarts) {
		g.Restart(s) // or memory that the last round freed would be used again
		cfg.ServerPID = g.PID()
		r := s.run(cfg, arrival, 10*time.Second)
		add := func(metric figures.Metric, value float64) { s.add(figures.Arrival, figures.Fedgate41, metric, value) }
		add(figures.Clients, float64(r.Operations))
		add(figures.Seconds, r.Elapsed.Seconds())
		s.recordStats(figures.Arrival, figures.Fedgate41, r.Stats)
		if r.Server != nil {
			add(figures.Resident, float64(r.Server.Resident)/1e6)
			add(figures.EachClient, float64(r.Server.Resident-r.Server.ResidentBefore)/1024/float64(clients))
		}
	}
}
