package gateway

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/referral/wirename"
)

// healthFile, in the state directory, carries what the prober knows over a restart.
const healthFile = "health.json"

func (g *Gateway) startProber(names *wirename.Names) *health.Prober {
	timeout := time.Duration(g.cfg.ProbeTimeout)
	prober := health.Start(health.Config{
		Interval:   time.Duration(g.cfg.ProbeInterval),
		Listed:     g.ns.ReplicaServers,
		MaxServers: g.cfg.MaxProbedServers,
		File:       filepath.Join(g.cfg.State, healthFile),
		Logger:     g.log.Named("health"),
		Probe: func(ctx context.Context, s fedfs.Server) error {
			answer := names.Await(ctx, s)
			if len(answer.Chosen) == 0 && answer.Err != nil {
				return fmt.Errorf("%w: %w", health.ErrNotAsked, answer.Err) // clients may have other DNS
			}
			ctx, cancel := context.WithTimeout(ctx, timeout)
			defer cancel()
			return health.Probe(ctx, answer.Chosen, s.Port())
		},
	})
	g.closeOnShutdown(prober.Close)
	return prober
}

// serverState returns the state of any file server, probed or not. It never waits.
func (g *Gateway) serverState(s fedfs.Server) control.ServerState {
	return g.locator.serverState(g.locator.prober.Status(s))
}

// probedServers returns the state of each probed file server, by name. It never waits.
func (g *Gateway) probedServers() []control.ServerState {
	states := []control.ServerState{}
	for _, status := range g.locator.prober.All() {
		states = append(states, g.locator.serverState(status))
	}
	return states
}

func (l *locator) serverState(status health.Status) control.ServerState {
	site, drained, _ := l.topology().locate(l.names, status.Server, nil)
	return control.ServerState{Status: status, Drained: drained, Site: site.Name()}
}

func (g *Gateway) listServers(_ context.Context, r control.ServersRequest) ([]control.ServerState, error) {
	if r.Server.IsZero() {
		return g.probedServers(), nil
	}
	return []control.ServerState{g.serverState(r.Server)}, nil
}
