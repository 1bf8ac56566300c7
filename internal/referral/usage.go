package referral

import (
	"net/netip"
	"slices"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/referral/census"
)

// ServerUsage is a file server, and what depends on it.
type ServerUsage struct {
	ServerState
	// Junctions name it just so. Those in LDAP count while they are cached.
	Junctions int `json:"junctions"`
	// Clients have used it within census.DefaultSpan, under any name or address and on any
	// port, as far as this gateway knows.
	Clients int `json:"clients"`
}

// Usage counts the junctions and clients of servers. It asks nobody, not even DNS.
func (e *Engine) Usage(servers []ServerState) []ServerUsage {
	type machine struct {
		address  netip.Addr
		hostname string
	}
	byServer, byAlias := map[fedfs.Server][]machine{}, map[string][]fedfs.Server{}
	for _, c := range census.Merge(e.Census.View(time.Now(), census.DefaultSpan)) {
		byServer[c.Server] = append(byServer[c.Server], machine{c.Address, c.Hostname})
	}
	for s := range byServer {
		for _, alias := range e.aliases(s) {
			byAlias[alias] = append(byAlias[alias], s)
		}
	}
	usage, tallies := make([]ServerUsage, len(servers)), e.freshSurvey().tallies
	for i, state := range servers {
		clients := map[machine]bool{}
		for _, alias := range e.aliases(state.Server) {
			for _, s := range byAlias[alias] {
				for _, m := range byServer[s] {
					clients[m] = true
				}
			}
		}
		usage[i] = ServerUsage{ServerState: state, Clients: len(clients)}
		if t := tallies[state.Server]; t != nil {
			usage[i].Junctions = t.junctions
		}
	}
	return usage
}

// ServersOf returns the probed servers that s names, under any name or address that is known,
// and on any port if s has the usual one. If there is none, it returns the state of s.
func (e *Engine) ServersOf(s fedfs.Server) []ServerState {
	wanted := e.aliases(s)
	states := slices.DeleteFunc(e.Servers(), func(state ServerState) bool {
		return s.Port() != fedfs.NFSPort && s.Port() != state.Server.Port() ||
			!slices.ContainsFunc(e.aliases(state.Server), func(alias string) bool { return slices.Contains(wanted, alias) })
	})
	if len(states) == 0 {
		return []ServerState{e.Server(s)}
	}
	return states
}

// aliases returns the host of s, and the addresses that it is known to have.
func (e *Engine) aliases(s fedfs.Server) []string {
	aliases := []string{s.Host()}
	if _, literal := s.Addr(); !literal {
		for _, addr := range e.Names.Known(s).Addrs {
			aliases = append(aliases, addr.String())
		}
	}
	return aliases
}
