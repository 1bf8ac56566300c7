package referral

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

// ServerState is what the gateway knows of a file server.
type ServerState struct {
	health.Status
	Drained bool `json:"drained"`
	// Site is that of the server's address. A location's annotation may name another.
	Site string `json:"site,omitempty"`
}

func (e *Engine) probe(ctx context.Context, s fedfs.Server, ways health.Ways) error {
	answer := e.Names.Await(ctx, s)
	if dns, ok := errors.AsType[*net.DNSError](answer.Err); ok && dns.IsNotFound {
		return errors.New("its name is not in DNS")
	} else if len(answer.Chosen) == 0 && answer.Err != nil {
		return fmt.Errorf("%w: %w", health.ErrNotAsked, answer.Err)
	}
	ctx, cancel := context.WithTimeout(ctx, e.ProbeTimeout)
	defer cancel()
	return health.Probe(ctx, answer.Chosen, s.Port(), ways, rpcsecgss.ForNFS(e.Login, s.Host()))
}

// handshake follows a probe, so the name is known.
func (e *Engine) handshake(ctx context.Context, s fedfs.Server) error {
	answer := e.Names.Await(ctx, s)
	if len(answer.Chosen) == 0 {
		return health.ErrNotAsked
	}
	ctx, cancel := context.WithTimeout(ctx, e.ProbeTimeout)
	defer cancel()
	return health.Handshake(ctx, netip.AddrPortFrom(answer.Chosen[0], s.Port()))
}

// ExpectTLS says that there are clients that use TLS with every location.
func (e *Engine) ExpectTLS() { e.prober.ExpectTLS() }

// isDown reports whether s is down for every client.
func (e *Engine) isDown(s fedfs.Server) bool { return e.prober.IsDown(s, netip.Addr{}) }

// Unreachable reports whether a junction with these locations leads nowhere: it has none, or each is down.
func (e *Engine) Unreachable(n *namespace.Node, fsls []fedfs.FSL) bool {
	m := Mounting(n)
	return !slices.ContainsFunc(fsls, func(fsl fedfs.FSL) bool { return !e.isDown(m.Server(fsl.Location.Server)) })
}

// DownServers returns the servers of a junction's locations that are down, for all clients or for some.
func (e *Engine) DownServers(n *namespace.Node, fsls []fedfs.FSL) (down []health.Status) {
	m := Mounting(n)
	for _, fsl := range fsls {
		if s := e.prober.Status(m.Server(fsl.Location.Server)); s.DownForSome() && !slices.Contains(down, s) {
			down = append(down, s)
		}
	}
	return down
}

// Server returns the state of any file server, probed or not. It never waits.
func (e *Engine) Server(s fedfs.Server) ServerState { return e.serverState(e.prober.Status(s)) }

// Servers returns the state of each probed file server, by name. It never waits.
func (e *Engine) Servers() []ServerState {
	states := []ServerState{}
	for _, status := range e.prober.All() {
		states = append(states, e.serverState(status))
	}
	return states
}

func (e *Engine) serverState(status health.Status) ServerState {
	site, drained, _ := e.topology().locate(e.Names, status.Server, nil)
	return ServerState{Status: status, Drained: drained, Site: site.Name()}
}
