package manage

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/fedgate/fedgate/internal/fedfs"
)

// maxAliases bounds the names that one search looks up, since followers can report any.
const maxAliases = 10_000

// host is a file server under all its names and addresses.
type host struct {
	fedfs.Server
	lookUp func(fedfs.Server) []netip.Addr
	seen   map[string]bool
	// doubt says why has may have missed a name.
	doubt error
}

func (m *Manager) host(ctx context.Context, text string) (*host, error) {
	server, err := fedfs.ParseServer(text)
	h := &host{Server: server, seen: map[string]bool{server.Host(): true}}
	h.lookUp = func(s fedfs.Server) []netip.Addr {
		if addr, literal := s.Addr(); literal {
			return []netip.Addr{addr}
		}
		answer := m.referrals.Names.Await(ctx, s)
		if failure, ok := errors.AsType[*net.DNSError](answer.Err); len(answer.Addrs) == 0 && (!ok || !failure.IsNotFound) {
			h.doubt = fmt.Errorf("%s could not be looked up: %w", s.Host(), answer.Err)
		}
		return answer.Addrs
	}
	return h, err
}

// unknown warns of a name that DNS denies, for a search that found nothing: a typing error looks like an idle server.
func (h *host) unknown() (warning string) {
	if len(h.lookUp(h.Server)) > 0 || h.doubt != nil {
		return ""
	}
	return fmt.Sprintf("nothing was found, and the name %s does not resolve; check its spelling", h.Host())
}

// has reports whether s has the host's name or one of its addresses, on any port.
func (h *host) has(s fedfs.Server) bool {
	same, known := h.seen[s.Host()]
	if known {
		return same
	} else if len(h.seen) > maxAliases {
		h.doubt = fmt.Errorf("more than %d names would have to be looked up", maxAliases)
		return false
	}
	addrs := h.lookUp(h.Server)
	same = len(addrs) > 0 && slices.ContainsFunc(h.lookUp(s), func(addr netip.Addr) bool { return slices.Contains(addrs, addr) })
	h.seen[s.Host()] = same
	return same
}
