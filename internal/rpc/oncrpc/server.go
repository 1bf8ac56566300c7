package oncrpc

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/rpc/connlimit"
)

// ErrServerClosed is what Serve returns after Shutdown or Close.
var ErrServerClosed = errors.New("rpc: server closed")

// The pause after Accept fails for want of descriptors or memory.
const (
	minAcceptPause = 5 * time.Millisecond
	maxAcceptPause = time.Second
)

// Program is one version of an RPC program.
type Program struct {
	Number, Version uint32
	Handler         Handler
	// NewHandler stands in for Handler if it is set. What it returns serves one call at
	// a time, and so can keep its working memory from one to the next.
	NewHandler func() Handler
}

// ServerConfig sets up a Server.
type ServerConfig struct {
	Programs []Program
	// Authenticators adds flavours to AUTH_NONE and AUTH_SYS, or replaces those.
	Authenticators map[Flavor]Authenticator
	// Allow lists the prefixes that may connect. If it is empty, all may.
	Allow []netip.Prefix
	// TLS, if not nil, lets clients start TLS (RFC 9289). One that presents a certificate
	// has MutualTLS; if that is Least, only with one that TLS verifies.
	TLS *tls.Config
	// Least is the weakest transport that may call anything but procedure 0.
	Least  Transport
	Limits Limits
	Logger *zap.Logger // may be nil
}

// Stats counts what a Server holds now, and what it has turned away.
type Stats struct {
	Conns         int
	Detached      int
	BufferedBytes int // of Limits.BufferBudget

	Refused  uint64 // connections not allowed, over a limit, or closed to make room
	TimedOut uint64 // connections closed by a time limit
	Broken   uint64 // connections closed for a record that was malformed or did not fit
	Panics   uint64

	Handshakes, FailedHandshakes uint64 // of TLS
}

// Server answers calls on any number of listeners.
type Server struct {
	programs       []Program
	authenticators []flavorAuthenticator
	allow          []netip.Prefix
	tls            *tls.Config
	least          Transport
	limits         Limits
	log            *zap.Logger

	// Time limits cost a call no timer and no reading of the time: connections note
	// their deadlines on this coarse clock, which the watchdog moves and checks.
	clock atomic.Int64 // nanoseconds
	tick  time.Duration

	pacer    *pacer
	calls    sync.Pool     // of *Call
	stopping atomic.Bool   // set with mu held
	stop     chan struct{} // closed when stopping is set
	drained  chan struct{} // closed when stopping and no connection is left
	watchdog sync.WaitGroup

	mu        sync.Mutex
	watching  bool
	listeners map[*net.Listener]struct{}
	conns     map[*Conn]struct{}
	peers     map[netip.Prefix]*peer

	places *connlimit.Pool
	all    *peer // the whole server's shares

	refused, timedOut, broken, panics atomic.Uint64
	handshakes, failedHandshakes      atomic.Uint64
}

type flavorAuthenticator struct {
	Authenticator
	flavor Flavor
}

// NewServer returns a server that does nothing until Serve.
func NewServer(cfg ServerConfig) *Server {
	limits := cfg.Limits.withDefaults()
	shortest := min(limits.RecordTimeout, limits.WriteTimeout, limits.IdleTimeout, limits.HandshakeTimeout)
	s := &Server{
		programs:  slices.Clone(cfg.Programs),
		allow:     slices.Clone(cfg.Allow),
		tls:       restrict(cfg.TLS),
		least:     cfg.Least,
		limits:    limits,
		log:       cfg.Logger,
		tick:      min(max(shortest/4, time.Millisecond), time.Second),
		pacer:     newPacer(),
		stop:      make(chan struct{}),
		drained:   make(chan struct{}),
		listeners: map[*net.Listener]struct{}{},
		conns:     map[*Conn]struct{}{},
		peers:     map[netip.Prefix]*peer{},
		places:    connlimit.NewPool(limits.MaxConns, limits.MaxConnsPerAddr),
	}
	s.all = s.newPeer(nil, func(all, _ int) int { return all })
	s.calls.New = func() any { return s.newCall() }
	if s.log == nil {
		s.log = zap.NewNop()
	}
	flavors := map[Flavor]Authenticator{FlavorNone: noneAuthenticator{}, FlavorSys: sysAuthenticator{}}
	if s.tls != nil {
		flavors[flavorTLS] = probeAuthenticator{}
	}
	maps.Copy(flavors, cfg.Authenticators)
	for flavor, a := range flavors {
		s.authenticators = append(s.authenticators, flavorAuthenticator{a, flavor})
	}
	return s
}

// Serve accepts connections until l fails or the server stops, and closes l. Its
// error is never nil. The connections live on until Shutdown or Close.
func (s *Server) Serve(l net.Listener) error {
	defer closeQuietly(l)
	if !s.addListener(&l) {
		return ErrServerClosed
	}
	defer s.removeListener(&l)
	pause := minAcceptPause
	for {
		socket, err := l.Accept()
		switch {
		case err == nil:
			pause = minAcceptPause
			s.accept(socket)
			continue
		case s.stopping.Load():
			return ErrServerClosed
		case !passing(err):
			return fmt.Errorf("rpc: %w", err)
		}
		s.log.Warn("cannot accept a connection", zap.Error(err), zap.Duration("retry_in", pause))
		select {
		case <-time.After(pause):
			pause = min(2*pause, maxAcceptPause)
		case <-s.stop:
			return ErrServerClosed
		}
	}
}

// passing reports whether an error from Accept leaves the listener usable. Besides
// shortages, accept(2) reports network errors of the new connection.
func passing(err error) bool {
	errno, ok := errors.AsType[syscall.Errno](err)
	return ok && errno != syscall.EBADF && errno != syscall.EINVAL && errno != syscall.ENOTSOCK
}

func (s *Server) addListener(l *net.Listener) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping.Load() {
		return false
	}
	s.listeners[l] = struct{}{}
	if !s.watching {
		s.watching = true
		s.watchdog.Go(s.watch)
	}
	return true
}

func (s *Server) removeListener(l *net.Listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.listeners, l)
}

func (s *Server) accept(socket net.Conn) {
	c := newConn(s, socket)
	if err := s.addConn(c); err != nil {
		s.refused.Add(1)
		s.log.Warn("connection refused", zap.Stringer("peer", c.remote), zap.Error(err))
		c.abort()
		return
	}
	connlimit.BoundBuffers(socket)
	go c.serve(newRecordReader(MaxRecord, &c.peer.buffers))
}

func (s *Server) addConn(c *Conn) (err error) {
	addr := c.remote.Addr()
	if !connlimit.Allows(s.allow, addr) {
		return errors.New("the address is not on the allow list")
	}
	if c.place, err = s.places.Take(addr, c.evict); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping.Load() {
		c.place.Free()
		return ErrServerClosed
	}
	c.peer = s.joinLocked(netip.PrefixFrom(addr, addr.BitLen()))
	c.detached.parent = &c.peer.detached
	s.conns[c] = struct{}{}
	return nil
}

func (s *Server) removeConn(c *Conn) {
	c.place.Free()
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, c)
	s.partLocked(c.peer)
	if s.stopping.Load() && len(s.conns) == 0 {
		close(s.drained)
	}
}

// watch moves the clock and closes the connections that are past a deadline.
func (s *Server) watch() {
	ticker := time.NewTicker(s.tick)
	defer ticker.Stop()
	for {
		select {
		case <-s.drained:
			return
		case <-ticker.C:
		}
		// Counting ticks keeps a pause of this process from being blamed on peers.
		now := s.clock.Add(int64(s.tick))
		for _, c := range s.connsWhere(func(c *Conn) bool { return c.overdue(now) }) {
			s.timedOut.Add(1)
			s.log.Debug("connection timed out", zap.Stringer("peer", c.remote))
			c.abort()
		}
	}
}

// deadline returns a reading of the clock that is at least d away.
func (s *Server) deadline(d time.Duration) int64 {
	const longest = 100 * 365 * 24 * time.Hour // keeps the sum from overflowing
	return s.clock.Load() + int64(min(d, longest)+s.tick)
}

func (s *Server) connsWhere(match func(*Conn) bool) []*Conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	var found []*Conn
	for c := range s.conns {
		if match(c) {
			found = append(found, c)
		}
	}
	return found
}

// Shutdown stops accepting and reading, and waits until every call that was read
// has been answered. If ctx ends first it returns ctx's error; Close ends the rest.
func (s *Server) Shutdown(ctx context.Context) error {
	for _, c := range s.beginStop() {
		c.stopReading()
	}
	select {
	case <-s.drained:
		s.watchdog.Wait()
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Close closes all listeners and connections, cancels the contexts of detached
// calls, and waits for their handlers to return. Its error is always nil.
func (s *Server) Close() error {
	for _, c := range s.beginStop() {
		c.abort()
	}
	<-s.drained
	s.watchdog.Wait()
	return nil
}

// beginStop closes the listeners and returns the connections, to which no more
// will be added.
func (s *Server) beginStop() []*Conn {
	s.mu.Lock()
	if !s.stopping.Swap(true) {
		close(s.stop)
		if len(s.conns) == 0 {
			close(s.drained)
		}
	}
	listeners := slices.Collect(maps.Keys(s.listeners))
	conns := slices.Collect(maps.Keys(s.conns))
	s.mu.Unlock()
	for _, l := range listeners {
		closeQuietly(*l)
	}
	return conns
}

// Stats returns the current counts.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Stats{
		Conns:         len(s.conns),
		Detached:      int(s.all.detached.used.Load()),
		BufferedBytes: int(s.all.buffers.used.Load()),
		Refused:       s.refused.Load(),
		TimedOut:      s.timedOut.Load(),
		Broken:        s.broken.Load(),
		Panics:        s.panics.Load(),

		Handshakes:       s.handshakes.Load(),
		FailedHandshakes: s.failedHandshakes.Load(),
	}
}
