package oncrpc

import (
	"cmp"
	"context"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/rpc/connlimit"
)

// Conn is a client's connection to a Server. Its pointer is its identity. It holds
// no buffers, so it is cheap to keep after it has closed.
type Conn struct {
	server        *Server
	socket        socket
	stream        io.ReadWriter // socket, or TLS over it; changed only by the one user
	transport     Transport
	place         *connlimit.Place
	peer          *peer
	remote, local netip.AddrPort
	ctx           context.Context
	cancel        context.CancelFunc

	users    atomic.Int32 // goroutines: the one that reads, and one for each detached call
	detached share

	// Deadlines on the server's clock; 0 is none.
	idleBy, recordBy, writeBy atomic.Int64

	writing sync.Mutex // keeps records whole; writeBy bounds how long it is held
}

func newConn(s *Server, conn net.Conn) *Conn {
	c := &Conn{
		server:   s,
		remote:   addrPort(conn.RemoteAddr()),
		local:    addrPort(conn.LocalAddr()),
		detached: share{limit: s.limits.MaxDetachedPerConn},
	}
	c.socket.open(conn, s.pacer)
	c.stream = &c.socket
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.users.Store(1)
	return c
}

func addrPort(addr net.Addr) netip.AddrPort {
	tcp, ok := addr.(*net.TCPAddr)
	if !ok {
		return netip.AddrPort{}
	}
	ap := tcp.AddrPort()
	return netip.AddrPortFrom(ap.Addr().Unmap(), ap.Port())
}

// RemoteAddr returns the client's address. IPv4 is never mapped into IPv6.
func (c *Conn) RemoteAddr() netip.AddrPort { return c.remote }

// LocalAddr returns the address that the client connected to.
func (c *Conn) LocalAddr() netip.AddrPort { return c.local }

// Context returns a context that ends when either side closes the connection.
func (c *Conn) Context() context.Context { return c.ctx }

// Closed reports whether either side has closed the connection.
func (c *Conn) Closed() bool { return c.ctx.Err() != nil }

// Transport returns what protects the connection.
func (c *Conn) Transport() Transport { return c.transport }

// Register says that the connection is a known client's, which is never closed to make room.
func (c *Conn) Register() { c.place.Register() }

// serve reads and answers calls until the stream ends or a call detaches, after
// which another goroutine does.
func (c *Conn) serve(in *recordReader) {
	defer c.leave()
	s := c.server
	for {
		answered, detached, err := c.serveBuffered(in)
		if detached {
			return
		}
		if err == nil {
			err = c.read(in, answered)
		}
		if err != nil {
			in.budget.give(cap(in.gathered))
			if !s.stopping.Load() {
				// The socket stays open for detached calls: the peer may only have
				// closed its sending half.
				c.cancel()
			}
			return
		}
	}
}

// serveBuffered answers the complete records of in, in as few writes as it can.
func (c *Conn) serveBuffered(in *recordReader) (answered, detached bool, err error) {
	// The Call and its reply buffer are borrowed, so an idle connection has neither.
	call := c.server.calls.Get().(*Call)
	call.conn, call.in = c, in
	defer call.recycle()
	for {
		record, cost, err := in.next()
		if record != nil {
			answered = true
			call.takeTurn()
			err = call.answer(record)
			call.forgetRecord()
			in.budget.give(cost)
		}
		if err != nil {
			c.server.broken.Add(1)
			c.server.log.Warn("closing a connection", zap.Stringer("peer", c.remote), zap.Error(err))
		}
		if call.probed {
			return answered, false, c.startTLS(call)
		}
		if record == nil || err != nil || call.detached {
			return answered, call.detached, cmp.Or(call.flush(), err)
		}
		if call.Reply.Len() >= batchSize {
			if err := call.flush(); err != nil {
				return answered, false, err
			}
		}
	}
}

// read waits for more bytes, under the time limit that applies.
func (c *Conn) read(in *recordReader, answered bool) error {
	s := c.server
	if s.stopping.Load() {
		return ErrServerClosed
	}
	switch {
	case !in.partial():
		in.deadline = 0
		c.idleBy.Store(s.deadline(s.limits.IdleTimeout))
		defer c.idleBy.Store(0)
		return in.fill(c.stream)
	case answered || in.deadline == 0:
		in.deadline = s.deadline(s.limits.RecordTimeout)
	}
	if in.deadline <= s.clock.Load() {
		// Bytes that keep coming could hide this from the watchdog.
		s.timedOut.Add(1)
		return context.DeadlineExceeded
	}
	c.recordBy.Store(in.deadline)
	defer c.recordBy.Store(0)
	return in.fill(c.stream)
}

// write sends whole records.
func (c *Conn) write(records []byte) error {
	if len(records) == 0 {
		return nil
	}
	s := c.server
	timeout := s.limits.WriteTimeout
	held := len(records)
	if cap(records) > maxPooledReply {
		held = cap(records) // a reply may have been cut short after its buffer grew
	}
	if held > windowSize {
		switch {
		case c.peer.buffers.take(held):
			defer c.peer.buffers.give(held)
		case held > maxPooledReply:
			// Even a second is too long to hold this much for each of a thousand connections.
			s.broken.Add(1)
			s.log.Warn("closing a connection", zap.Stringer("peer", c.remote), zap.Error(errNoMemory))
			c.abort()
			return errNoMemory
		default:
			timeout = s.tick // enough for a peer that reads
		}
	}
	c.writing.Lock()
	defer c.writing.Unlock()
	c.writeBy.Store(s.deadline(timeout))
	_, err := c.stream.Write(records)
	c.writeBy.Store(0)
	if err != nil {
		c.abort()
	}
	return err
}

// overdue reports whether c is past one of its deadlines.
func (c *Conn) overdue(now int64) bool {
	past := func(deadline *atomic.Int64) bool {
		t := deadline.Load()
		return t != 0 && t <= now
	}
	if t := c.idleBy.Load(); t != 0 && c.users.Load() > 1 {
		// A client that waits for a detached call is not idle.
		c.idleBy.CompareAndSwap(t, c.server.deadline(c.server.limits.IdleTimeout))
		return past(&c.writeBy)
	}
	return past(&c.idleBy) || past(&c.recordBy) || past(&c.writeBy)
}

// stopReading wakes the goroutine that reads, and lets calls finish.
func (c *Conn) stopReading() {
	if c.socket.SetReadDeadline(longAgo()) != nil {
		c.abort()
	}
}

func (c *Conn) abort() {
	c.cancel()
	closeQuietly(&c.socket)
}

func (c *Conn) evict() {
	c.server.refused.Add(1)
	c.server.log.Warn("closing a connection that never registered, to make room", zap.Stringer("peer", c.remote))
	c.abort()
}

// leave ends one goroutine's use of c. The last one closes it.
func (c *Conn) leave() {
	if c.users.Add(-1) == 0 {
		c.endTLS()
		c.abort()
		c.server.removeConn(c)
	}
}

// closeQuietly closes a socket that may be closed already, and whose failure to
// close nobody could act on.
func closeQuietly(c io.Closer) { _ = c.Close() }

// longAgo is a deadline that interrupts I/O at once.
func longAgo() time.Time { return time.Unix(1, 0) }
