package referral

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/referral/health"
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
	return health.Probe(ctx, answer.Chosen, s.Port(), ways)
}

// Unreachable reports whether a junction with these locations leads nowhere: it has none, or each is down.
func (e *Engine) Unreachable(n *namespace.Node, fsls []fedfs.FSL) bool {
	return e.allDown(fsls, Mounting(n).Server)
}

func (e *Engine) allDown(fsls []fedfs.FSL, reached func(fedfs.Server) fedfs.Server) bool {
	for i := range fsls {
		if !e.prober.IsDown(reached(fsls[i].Location.Server), netip.Addr{}) {
			return false
		}
	}
	return true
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
