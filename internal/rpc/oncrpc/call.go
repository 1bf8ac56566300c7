package oncrpc

import (
	"context"
	"errors"
	"fmt"
	"math"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	// batchSize is how many bytes of replies may wait to share a write.
	batchSize = 32 << 10
	// maxPooledReply keeps a rare large reply from staying in memory.
	maxPooledReply = 128 << 10
)

// ErrDrop is returned by a Handler or an Authenticator to send no reply at all
// (RFC 2203 5.3.3.1).
var ErrDrop = errors.New("rpc: call dropped")

// Handler carries out the procedures of a Program, procedure 0 included.
type Handler interface {
	// ServeRPC reads c.Args and appends the results to c.Reply. It holds up the
	// connection, and may hold up others of the same address, until it returns or
	// calls c.Detach. It must not keep c, or bytes from c.Args, after it returns.
	//
	// An error discards the results. An AcceptError or AuthError is sent as it is,
	// ErrDrop sends nothing, and any other, like a panic, is logged and sent as ErrSystem.
	ServeRPC(c *Call) error
}

// HandlerFunc makes a function a Handler.
type HandlerFunc func(c *Call) error

// ServeRPC calls f.
func (f HandlerFunc) ServeRPC(c *Call) error { return f(c) }

// Call is one call on a Server.
type Call struct {
	XID  uint32
	Proc uint32
	Args xdr.Decoder
	// Reply does not start empty: the handler may patch and truncate only what it
	// wrote itself. Offsets stay valid until it returns, across Detach too.
	Reply xdr.Encoder

	handlers []Handler // for each of the server's programs
	conn     *Conn
	in       *recordReader
	request  AuthRequest
	auth     AuthResult
	size     int // of the call's record
	start    int // offset in Reply of this reply's record mark
	sent     int // offset in Reply up to which Detach has written
	detached bool
	hasTurn  bool
	probed   bool // the reply agrees to start TLS
}

func (s *Server) newCall() *Call {
	c := &Call{handlers: make([]Handler, len(s.programs))}
	for i, p := range s.programs {
		if c.handlers[i] = p.Handler; p.NewHandler != nil {
			c.handlers[i] = p.NewHandler()
		}
	}
	return c
}

// Conn returns the connection that the call came on.
func (c *Call) Conn() *Conn { return c.conn }

// Principal returns who the call is from.
func (c *Call) Principal() Principal { return c.auth.Principal }

// Protection returns how the arguments and results are protected.
func (c *Call) Protection() Protection { return c.auth.Protection }

// Size returns the size of the call, with its RPC header and without record marks,
// as RFC 5661 18.36.3 counts it.
func (c *Call) Size() int { return c.size }

// ReplySize returns the size of the reply so far, counted as Size is, with room for
// its wrapping. A reply that ends up over MaxRecord is replaced by ErrSystem.
func (c *Call) ReplySize() int { return c.written() + c.auth.WrapOverhead }

func (c *Call) written() int { return c.Reply.Len() - c.start - markSize }

// Detach lets the handler wait without holding up other calls. It sends the replies
// to earlier calls, so the caller should hold no lock, and leaves the connection to
// a new goroutine. Args and Reply stay valid. The context ends when the connection
// closes; it has no deadline. Calling Detach again changes nothing.
//
// If too many calls are detached it returns false, and the handler must answer
// without waiting.
func (c *Call) Detach() (context.Context, bool) {
	conn := c.conn
	if c.detached {
		return conn.ctx, true
	}
	if !conn.detached.take(1) {
		return nil, false
	}
	c.endTurn()
	// A failed write closes the connection, which the context then shows.
	_ = conn.write(c.Reply.Bytes()[:c.start])
	c.sent, c.detached = c.start, true
	conn.users.Add(1)
	go conn.serve(c.in.fork())
	return conn.ctx, true
}

// answer appends the reply to record, if it gets one. An error means that the peer
// is not speaking RPC.
func (c *Call) answer(record []byte) error {
	c.start, c.size = c.Reply.Len(), len(record)
	c.request.Conn = c.conn
	var err error
	if c.XID, err = parseCall(record, &c.request); err == nil {
		err = c.run()
	} else if errors.Is(err, ErrMalformed) {
		return err
	}
	if err != nil {
		c.Reply.Truncate(c.start)
		if errors.Is(err, ErrDrop) {
			return nil
		}
		c.refuse(err)
	}
	c.Reply.Patch(c.start, lastFragment|uint32(c.written()))
	return nil
}

// run authenticates the call and carries it out.
func (c *Call) run() (err error) {
	s := c.conn.server
	defer func() {
		if v := recover(); v != nil {
			s.panics.Add(1)
			c.logFailure(fmt.Errorf("panic: %v", v), zap.Stack("stack"))
			err = ErrSystem
		}
	}()
	if err := c.authenticate(); err != nil {
		return err
	}
	// The handshake follows whatever the program (RFC 9289 4.1).
	c.probed = c.request.Credential.Flavor == flavorTLS
	if c.conn.transport < s.least && c.request.Proc != 0 {
		return AuthTooWeak
	}
	handler := c.handler()
	if handler == nil {
		return ErrProgMismatch // or no such program: refuse tells them apart
	}
	c.beginAccepted(acceptSuccess)
	results := c.Reply.Len()
	if c.auth.Answered {
		c.Reply.Fixed(c.auth.Results)
	} else {
		c.Proc = c.request.Proc
		c.Args.Reset(c.auth.Args)
		if err := handler.ServeRPC(c); err != nil {
			return err
		}
	}
	if c.auth.Wrap != nil {
		wrapped, err := c.auth.Wrap(c.Reply.Bytes()[results:])
		if err != nil {
			return err
		}
		c.Reply.Truncate(results)
		c.Reply.Fixed(wrapped)
	}
	if c.written() > MaxRecord {
		return fmt.Errorf("%w: a reply of %d bytes", ErrRecordTooLarge, c.written())
	}
	return nil
}

func (c *Call) authenticate() error {
	for _, a := range c.conn.server.authenticators {
		if a.flavor == c.request.Credential.Flavor {
			c.auth.Args = c.request.Body
			return a.Authenticate(&c.request, &c.auth)
		}
	}
	return AuthBadCred
}

func (c *Call) begin(replyStat uint32) {
	c.Reply.Pair(0, c.XID) // the record mark comes later
	c.Reply.Pair(msgReply, replyStat)
}

func (c *Call) beginAccepted(stat AcceptError) {
	c.begin(msgAccepted)
	c.auth.Verifier.Encode(&c.Reply)
	c.Reply.Uint32(uint32(stat))
}

// refuse writes the reply that stands for err.
func (c *Call) refuse(err error) {
	if stat, ok := errors.AsType[AuthError](err); ok {
		c.begin(msgDenied)
		c.Reply.Uint32(rejectAuth)
		c.Reply.Uint32(uint32(stat))
		return
	}
	stat, ok := errors.AsType[AcceptError](err)
	switch {
	case errors.Is(err, ErrRPCMismatch):
		c.begin(msgDenied)
		c.Reply.Uint32(rejectMismatch)
		c.Reply.Uint32(rpcVersion)
		c.Reply.Uint32(rpcVersion)
	case !ok:
		c.logFailure(err)
		c.beginAccepted(ErrSystem)
	case stat == ErrProgMismatch:
		low, high := c.conn.server.versions(c.request.Program)
		if low > high {
			c.beginAccepted(ErrProgUnavail)
			return
		}
		c.beginAccepted(stat)
		c.Reply.Uint32(low)
		c.Reply.Uint32(high)
	default:
		c.beginAccepted(stat)
	}
}

func (c *Call) logFailure(err error, more ...zap.Field) {
	c.conn.server.log.Error("call failed", append(more, zap.Error(err), zap.Stringer("peer", c.conn.remote),
		zap.Uint32("program", c.request.Program), zap.Uint32("procedure", c.request.Proc))...)
}

// takeTurn waits until the address may use another processor. The turn lasts until
// the next write, so it is never held while waiting for the peer.
func (c *Call) takeTurn() {
	if !c.hasTurn {
		c.conn.peer.turns.take()
		c.hasTurn = true
	}
}

func (c *Call) endTurn() {
	if c.hasTurn {
		c.conn.peer.turns.give()
		c.hasTurn = false
	}
}

// forgetRecord lets go of the call's bytes. The budget no longer pays for them while
// the reply waits for the peer.
func (c *Call) forgetRecord() {
	c.request, c.auth = AuthRequest{}, AuthResult{}
	c.Args.Reset(nil)
}

// flush sends the finished replies.
func (c *Call) flush() error {
	c.endTurn()
	err := c.conn.write(c.Reply.Bytes()[c.sent:])
	c.Reply.Truncate(0)
	c.sent = 0
	return err
}

// recycle gives back what c holds, and c itself.
func (c *Call) recycle() {
	if c.detached {
		c.conn.detached.give(1)
	}
	pool, buf := &c.conn.server.calls, c.Reply.Bytes()
	*c = Call{handlers: c.handlers}
	if cap(buf) <= maxPooledReply {
		c.Reply.Reset(buf[:0])
	}
	pool.Put(c)
}

func (c *Call) handler() Handler {
	programs := c.conn.server.programs
	for i := range programs {
		if p := &programs[i]; p.Number == c.request.Program && p.Version == c.request.Version {
			return c.handlers[i]
		}
	}
	return nil
}

// versions returns the range that s offers of a program; low > high if none.
func (s *Server) versions(program uint32) (low, high uint32) {
	low = math.MaxUint32
	for _, p := range s.programs {
		if p.Number == program {
			low, high = min(low, p.Version), max(high, p.Version)
		}
	}
	return low, high
}
