package oncrpc

import (
	"net/netip"
	"runtime"
	"sync/atomic"

	"github.com/fedgate/fedgate/internal/rpc/connlimit"
)

// peer is what the connections of an address, of an IPv6 network, or of the whole server
// have in common.
type peer struct {
	prefix  netip.Prefix
	parent  *peer
	members int // its connections, or its addresses; guarded by Server.mu

	detached, buffers share
	handshakes        chan struct{} // holds a token for each; nil without TLS
	turns             turns
}

// newPeer returns a peer that has of each limit what part makes of the server's and an address's.
func (s *Server) newPeer(parent *peer, part func(all, perAddr int) int) *peer {
	l, processors := &s.limits, runtime.GOMAXPROCS(0)
	p := &peer{
		parent:   parent,
		detached: share{limit: part(l.MaxDetached, l.MaxDetachedPerAddr)},
		buffers:  share{limit: part(l.BufferBudget, l.BufferBudgetPerAddr)},
		turns:    turns{limit: int32(processors), passed: make(chan struct{}, processors)},
	}
	if parent != nil {
		p.detached.parent, p.buffers.parent = &parent.detached, &parent.buffers
	}
	if s.tls != nil {
		p.handshakes = make(chan struct{}, part(l.MaxHandshakes, l.MaxHandshakesPerAddr))
	}
	return p
}

// joinLocked returns the peer of an address or a network, with one more member.
func (s *Server) joinLocked(prefix netip.Prefix) *peer {
	p := s.peers[prefix]
	if p == nil {
		parent, part := s.all, func(_, perAddr int) int { return perAddr }
		if network := connlimit.Network(prefix.Addr()); network.Bits() < prefix.Bits() {
			parent = s.joinLocked(network)
		} else if !prefix.IsSingleIP() {
			part = connlimit.PerNetwork
		}
		p = s.newPeer(parent, part)
		p.prefix, s.peers[prefix] = prefix, p
	}
	p.members++
	return p
}

func (s *Server) partLocked(p *peer) {
	for ; p != s.all; p = p.parent {
		if p.members--; p.members > 0 {
			return
		}
		delete(s.peers, p.prefix)
	}
}

// turns lets one connection of an address answer calls on each processor. A thousand busy
// connections then delay other addresses, and build replies, no more than a few do.
type turns struct {
	limit  int32
	wanted atomic.Int32  // by connections that have a turn or wait for one
	passed chan struct{} // to those that wait; it has room for every turn
}

func (t *turns) take() {
	if t.wanted.Add(1) > t.limit {
		<-t.passed
	}
}

func (t *turns) give() {
	if t.wanted.Add(-1) >= t.limit {
		t.passed <- struct{}{}
	}
}
