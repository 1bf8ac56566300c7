//go:build linux

package main

import (
	"context"
	"fmt"
	"net"
	"runtime"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/bench/internal/floor"
	"github.com/fedgate/fedgate/gateway"
	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/pathname"
)

func (s *section) measureReferrals() {
	_, fedgate := s.startFedgate(s.today(), 1000)
	_, release := s.startFedgate(s.release(), 1000)
	contenders := []contender{
		plain(figures.Floor, s.startFloor(fedgate.Junctions)),
		plain(figures.Fedgate, fedgate),
		plain(figures.Release, release),
		plain(figures.Fedgate41, withMinor(fedgate, 1)),
		plain("fedgate, with sites", s.startWithSites(1000)),
		s.startGanesha(1000),
	}
	var turns []turn
	for _, l := range shapes() {
		turns = append(turns, s.turns(l, contenders...)...)
	}
	s.interleave(turns)
}

// startWithSites gives the ranking all its work: each server has a site of its own, the
// generator shares one of them, and a server is drained.
func (s *section) startWithSites(n int) bench.Config {
	g, cfg := s.startFedgate(s.today(), n)
	for i := range fileServers {
		g.Run(s, "site", "add", fmt.Sprint("site", i), fileServer(i)+"/32")
	}
	g.Run(s, "site", "add", "site0", "127.0.0.0/24")
	g.Run(s, "drain", fileServer(1))
	return cfg
}

func (s *section) measureWorkloads() {
	g, cfg := s.startFedgate(s.today(), 1000)
	_, released := s.startFedgate(s.release(), 1000)
	fedgate, release, ganesha := plain(figures.Fedgate, cfg), plain(figures.Release, released), s.startGanesha(1000)
	client := control.NewClient(g.State)
	defer client.Close()
	var turns []turn
	add := func(name string, set func(*bench.Config), contenders ...contender) {
		turns = append(turns, s.turns(load{name, func(c *bench.Config) {
			c.Connections, c.Minor = 16, 1
			set(c)
		}}, contenders...)...)
	}
	add(figures.Crossing, func(c *bench.Config) { c.Workload = bench.Crossing }, fedgate, release, ganesha)
	add(figures.Mounting, func(c *bench.Config) { c.Workload = bench.Mount }, fedgate, release, ganesha)
	add(figures.Page, listing, fedgate, release, ganesha)
	add("referrals, Zipf", func(c *bench.Config) { c.Distribution = bench.Zipf }, fedgate)
	add("referrals", func(*bench.Config) {}, fedgate)
	change := s.changer(client, "/scratch/junction")
	add("referrals during changes", func(c *bench.Config) { c.Change = change }, fedgate)
	s.interleave(turns)
}

// measureLatency offers both servers the same rates, which the slower can just carry.
func (s *section) measureLatency() {
	_, fedgate := s.startFedgate(s.today(), 1000)
	parallel := shape(figures.Parallel, 16, 1)
	ganesha := s.fastest(parallel, s.startGanesha(1000)).use()
	var rates []float64
	for range trials {
		rates = append(rates, s.run(ganesha, parallel, s.Duration).Rate)
	}
	var turns []turn
	for _, offer := range []struct {
		name  string
		share float64
	}{{figures.Quarter, 0.25}, {figures.Half, 0.5}, {figures.Most, 0.9}} {
		offered := load{offer.name, func(c *bench.Config) { c.Connections, c.Rate = 16, offer.share*figures.Median(rates) }}
		turns = append(turns, s.turns(offered, plain(figures.Fedgate, fedgate), plain(figures.Ganesha, ganesha))...)
	}
	s.interleave(turns)
}

func listing(c *bench.Config) { c.Workload, c.Path, c.Junctions = bench.ReadDir, largeDirectory, nil }

// changer returns a function that adds and removes a junction by turns.
func (s *section) changer(client *control.Client, path string) func(context.Context) error {
	request := manage.AddJunctionRequest{Path: pathname.MustParse(path), Locations: s.locations(junction(0)), Spread: true}
	added := false
	return func(ctx context.Context) (err error) {
		if added = !added; added {
			_, err = control.AddJunction.Call(ctx, client, request)
		} else {
			_, err = control.RemoveJunction.Call(ctx, client, manage.PathRequest{Path: request.Path})
		}
		return err
	}
}

// measureAllocations runs the gateway in this process, where the runtime counts its
// allocations with the generator's. Two runs that differ only in length cancel those
// of the set-up. The floor shows that none are the generator's.
func (s *section) measureAllocations() {
	const n = 1000
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	defer listener.Close()
	go floor.Serve(listener)
	s.countAllocations(figures.Builtin, figures.Floor, floorLoad(listener.Addr().String(), junctions(n)))

	nsdb := s.startNSDB(n, 0)
	for _, c := range []struct{ name, store string }{{figures.Builtin, s.builtinStore(n)}, {figures.Cached, nsdb.store}} {
		cfg := gateway.DefaultConfig()
		cfg.State, cfg.Listen, cfg.LogLevel = s.newState(c.store), []string{"127.0.0.1:0"}, "error"
		for _, arg := range s.Serve { // each is --KEY=TEXT
			key, value, _ := strings.Cut(strings.TrimPrefix(arg, "--"), "=")
			s.must(toml.NewDecoder(strings.NewReader(key + " = '" + value + "'")).DisallowUnknownFields().Decode(&cfg))
		}
		g, err := gateway.Start(s.Context(), cfg)
		s.must(err)
		client := control.NewClient(cfg.State)
		status, err := control.GetStatus.Call(s.Context(), client, control.None{})
		s.must(err)
		client.Close()
		target := bench.Config{Address: status.NFS[0], Junctions: junctions(n)}
		s.warm(target)
		for range s.Rounds {
			s.countAllocations(c.name, figures.Fedgate, target)
			s.countAllocations(c.name, figures.Fedgate41, withMinor(target, 1))
		}
		s.must(g.Shutdown(s.Context()))
	}
}

func (s *section) countAllocations(name, server string, cfg bench.Config) {
	measure := func(count int) float64 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		r := s.run(cfg, load{name, func(c *bench.Config) { c.Connections, c.Depth, c.Count = 2, 16, count }}, lab.Patience)
		runtime.ReadMemStats(&after)
		s.add(name, server, figures.Errors, float64(int64(count)-r.Operations))
		return float64(after.Mallocs - before.Mallocs)
	}
	const short, more = 10_000, 100_000
	s.add(name, server, figures.Allocations, max(measure(short+more)-measure(short), 0)/more)
}
