//go:build linux

package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/bench/internal/figures"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/pki"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

// stormLimit is how long a client of a storm waits to be served.
const stormLimit = time.Minute

func clientAddress(i int) netip.Addr { return netip.AddrFrom4([4]byte{127, 1, byte(i >> 8), byte(i)}) }

// stormed is a server that storms are aimed at.
type stormed struct {
	name    string
	clients int
	options nfsclient.Options
	// restart returns once a new process is ready.
	restart func() bench.Config
}

func (s *section) measureStorms() {
	realm, authority := kdc.Start(s, kdc.Config{}), pki.NewAuthority(s)
	certificate := authority.Issue(s, "127.0.0.1")
	login := gss.Credentials{Keytab: realm.Keytab(s, "host/client"), Config: realm.ConfigFile, Memory: new(gss.Memory)}
	secure := authority.Config()
	secure.CurvePreferences = []tls.CurveID{tls.X25519} // without the post-quantum exchange that Go's client would choose
	servers := []stormed{
		s.stormedGateway(figures.Fedgate, s.today(), nfsclient.Options{}),
		s.stormedGateway(figures.Release, s.release(), nfsclient.Options{}),
		s.stormedGanesha(),
		s.stormedGateway(figures.Kerberos, s.today(), nfsclient.Options{
			Kerberos: &rpcsecgss.ClientConfig{Credentials: login, Service: "nfs/localhost", Protection: oncrpc.Integrity},
		}, "--keytab", realm.Keytab(s, "nfs/localhost")),
		s.stormedGateway(figures.TLS, s.today(), nfsclient.Options{TLS: secure}, "--tls-cert", certificate.File, "--tls-key", certificate.KeyFile),
	}
	var turns []turn
	for _, server := range servers {
		turns = append(turns, func() {
			clients := make([]*nfsclient.Client, server.clients)
			for _, name := range []string{figures.Arrival, figures.Return} {
				cfg := server.restart()
				before := s.stat(cfg.ServerPID)
				took, failures := s.storm(cfg, server.options, clients)
				after := s.stat(cfg.ServerPID)
				s.add(name, server.name, figures.Seconds, took.Seconds())
				s.add(name, server.name, figures.CPUSeconds, after.CPUTime()-before.CPUTime())
				s.add(name, server.name, figures.EachClient, float64(after.ResidentMemory()-before.ResidentMemory())/1024/float64(len(clients)))
				if s.add(name, server.name, figures.Errors, float64(len(failures))); len(failures) > 0 {
					s.Note(fmt.Sprintf("An error of %s, %s: %v.", server.name, name, failures[0]))
				}
			}
			server.restart()
			dismiss(clients)
		})
	}
	s.interleaveFew(turns)
}

func (s *section) stormedGateway(name string, b build, options nfsclient.Options, args ...string) stormed {
	g, cfg := s.startFedgate(b, 1000)
	g.Args = slices.Concat(g.Args, args)
	return stormed{name, s.Size(10_000), options, func() bench.Config {
		g.Restart(s)
		cfg.ServerPID = g.PID()
		return cfg
	}}
}

// stormedGanesha has the settings that served a trial storm soonest.
func (s *section) stormedGanesha() stormed {
	n := s.Size(10_000) - 1 // the most that its settings can allow
	var (
		best     *ganesha
		shortest time.Duration
	)
	for _, g := range s.ganeshas(1000) {
		g.restart(s)
		clients := make([]*nfsclient.Client, n)
		took, failures := s.storm(g.Config, nfsclient.Options{}, clients)
		fmt.Printf("trial of Ganesha with %s: %v, %d errors\n", g.settings, took, len(failures))
		if len(failures) > 0 {
			took += stormLimit
		}
		if best == nil || took < shortest {
			best, shortest = g, took
		}
		s.must(g.process.Kill())
		dismiss(clients)
	}
	s.Note(fmt.Sprintf("Ganesha: fastest in a storm with %s.", best.settings))
	return stormed{name: figures.Ganesha, clients: n, restart: func() bench.Config {
		best.restart(s)
		return best.Config
	}}
}

// storm has all clients connect at one moment, each from its own address, register and get a
// referral. Those that were connected before try their old session first. All stay connected.
func (s *section) storm(cfg bench.Config, options nfsclient.Options, clients []*nfsclient.Client) (took time.Duration, failures []error) {
	runtime.GC() // now, and not while it is timed
	ctx, cancel := context.WithTimeout(s.Context(), stormLimit)
	defer cancel()
	var all sync.WaitGroup
	now := make(chan struct{})
	failures = make([]error, len(clients))
	for i := range clients {
		options := options
		options.Minor, options.Source, options.Resume = 1, clientAddress(i), clients[i]
		j := cfg.Junctions[i%len(cfg.Junctions)]
		all.Go(func() {
			<-now
			if clients[i], failures[i] = nfsclient.Dial(ctx, cfg.Address, options); failures[i] == nil {
				failures[i] = askFor(ctx, clients[i], j)
			}
		})
	}
	began := time.Now()
	close(now)
	all.Wait()
	return time.Since(began), slices.DeleteFunc(failures, func(err error) bool { return err == nil })
}

func askFor(ctx context.Context, c *nfsclient.Client, j bench.Junction) error {
	r, err := c.Resolve(ctx, pathname.MustParse(j.Path))
	if err != nil {
		return err
	}
	var got []string
	for _, l := range r.Locations {
		for _, server := range l.Servers {
			got = append(got, server+":"+l.Path.String())
		}
	}
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(j.Locations))) {
		return fmt.Errorf("%s leads to %q, want %q", j.Path, got, j.Locations)
	}
	return nil
}

// dismiss closes clients whose server has gone.
func dismiss(clients []*nfsclient.Client) {
	for _, c := range clients {
		if c != nil {
			_ = c.Close()
		}
	}
}
