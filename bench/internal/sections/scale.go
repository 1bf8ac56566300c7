//go:build linux

package main

import (
	"context"
	"runtime/debug"
	"slices"
	"time"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/lab"
)

// addsInTurn is how many junctions a turn adds, one at a time.
const addsInTurn = 128

func (s *section) measureScale() {
	var starts, referrals, pages, adds []turn
	million := s.Size(1_000_000)
	for _, size := range []struct {
		name string
		of   build
		n    int
	}{{figures.Thousand, s.today(), 1000}, {figures.Million, s.today(), million}, {figures.ReleaseMillion, s.release(), million}} {
		g, cfg := s.startFedgate(size.of, size.n)
		debug.FreeOSMemory() // now, and not while something is timed
		starts = append(starts, func() {
			g.Stop(s)
			began := time.Now()
			g.Restart(s)
			s.add(figures.Start, size.name, figures.Seconds, time.Since(began).Seconds())
			cfg.ServerPID = g.PID()
			s.recordMemory(figures.Start, size.name, cfg)
		})
		server := contender{size.name, []variant{{use: func() bench.Config { return cfg }}}}
		referrals = append(referrals, s.turns(shape(figures.Parallel, 16, 1), server)...)
		pages = append(pages, s.turns(load{figures.Page, listing}, server)...)
		adds = append(adds, func() { s.timeAdds(size.name, g) })
		defer func() { s.recordMemory(figures.Loaded, size.name, cfg) }()
	}
	s.interleaveFew(starts)
	s.interleave(slices.Concat(referrals, pages, adds))
}

// recordMemory also shows that the gateway answers.
func (s *section) recordMemory(name, server string, cfg bench.Config) {
	cfg.Junctions = cfg.Junctions[len(cfg.Junctions)-1:]
	r := s.run(cfg, load{name, func(c *bench.Config) { c.Count = 1 }}, s.Duration)
	s.add(name, server, figures.Resident, float64(r.Server.Resident)/1e6)
	s.add(name, server, figures.Peak, float64(r.Server.Peak)/1e6)
}

// timeAdds adds junctions all over the large directory, through the control socket, and
// then removes them.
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
