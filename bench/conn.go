package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"time"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	markSize     = 4
	lastFragment = 1 << 31
	// replyRoom is the buffer for each call in flight. It grows if a reply needs that.
	replyRoom = 1 << 10
)

// conn is one client: a connection and, once it has registered on 4.1 or later, a
// session. It is for one goroutine.
type conn struct {
	socket  net.Conn
	unwatch func() bool
	timeout time.Duration
	minor   int
	// broken means that a call went unanswered, so that no more can be made.
	broken bool

	header   string // of every call, from after the xid to before the procedure's arguments
	out      xdr.Encoder
	mark     int // where the call that is being written starts
	xid      uint32
	in       []byte
	from, to int // the part of in that is unread
	reply    reply

	clientID  uint64
	session   string
	sequences []uint32 // the last that the server took, for each slot
}

// open connects. The connection is closed when ctx ends.
func (r *run) open(ctx context.Context, client int) (*conn, error) {
	socket, err := r.dial(ctx, client)
	if err != nil {
		return nil, err
	}
	return &conn{
		socket: socket, unwatch: context.AfterFunc(ctx, func() { _ = socket.Close() }),
		timeout: r.Timeout, minor: r.Minor, header: callHeader(), xid: rand.Uint32(),
		in: make([]byte, r.Depth*replyRoom), sequences: make([]uint32, r.Depth),
	}, nil
}

func (c *conn) close() {
	c.unwatch()
	_ = c.socket.Close() // nothing is left to write
}

// callHeader returns the start of a call of COMPOUND with AUTH_SYS (RFC 5531 9, appendix A).
func callHeader() string {
	var e xdr.Encoder
	for _, word := range []uint32{0, 2, nfsproto.Program, nfsproto.Version, nfsproto.ProcCompound, uint32(oncrpc.FlavorSys)} {
		e.Uint32(word)
	}
	credential := e.Reserve()
	e.Uint32(0) // stamp
	e.Text("bench")
	e.Uint32(uint32(os.Getuid()))
	e.Uint32(uint32(os.Getgid()))
	e.Uint32(0) // more groups
	e.PatchLength(credential)
	e.Uint64(0) // no verifier
	return string(e.Bytes())
}

// begin starts a COMPOUND of n operations, after SEQUENCE if there is a session, and
// returns its xid. The xid modulo maxDepth is the slot.
func (c *conn) begin(slot, n int) uint32 {
	e := &c.out
	c.xid++
	xid := c.xid*maxDepth + uint32(slot)
	c.mark = e.Reserve()
	e.Uint32(xid)
	e.Raw(c.header)
	e.Uint32(0) // tag
	e.Uint32(uint32(c.minor))
	if c.session == "" {
		e.Uint32(uint32(n))
		return xid
	}
	e.Uint32(uint32(n + 1))
	e.Uint32(uint32(nfsproto.OpSequence))
	e.Raw(c.session)
	e.Uint32(c.sequences[slot] + 1)
	e.Uint32(uint32(slot))
	e.Uint32(uint32(len(c.sequences) - 1))
	e.Bool(false) // Linux does not have these replies cached either
	return xid
}

// end finishes the call that begin started.
func (c *conn) end() { c.out.Patch(c.mark, lastFragment|uint32(c.out.Len()-c.mark-markSize)) }

// flush sends the finished calls, in one write.
func (c *conn) flush() error {
	if c.out.Len() == 0 {
		return nil
	}
	_, err := c.socket.Write(c.out.Bytes())
	c.out.Truncate(0)
	return err
}

// fill reads once. It ends the life of the records returned so far.
func (c *conn) fill() error {
	if c.from > 0 {
		c.from, c.to = 0, copy(c.in, c.in[c.from:c.to])
	}
	if c.to == len(c.in) { // record keeps this within twice oncrpc.MaxRecord
		c.in = append(c.in, make([]byte, len(c.in))...)
	}
	n, err := c.socket.Read(c.in[c.to:])
	c.to += n
	if errors.Is(err, io.EOF) {
		return errors.New("the server closed the connection")
	}
	return err
}

// record returns the next reply, or nil if it has not all been read (RFC 5531 11).
func (c *conn) record() ([]byte, error) {
	for {
		data := c.in[c.from:c.to]
		if len(data) < markSize {
			return nil, nil
		}
		mark := binary.BigEndian.Uint32(data)
		size := mark &^ lastFragment
		if size > oncrpc.MaxRecord {
			return nil, errTooLong
		}
		end := markSize + int(size)
		switch last := mark != size; {
		case last && size < 4:
			return nil, fmt.Errorf("%w: it has no xid", errWrong)
		case last && len(data) >= end:
			c.from += end
			return data[markSize:end], nil
		case last || len(data) < end+markSize:
			return nil, nil
		}
		// Join this fragment to the next, by moving it over the mark between them.
		next := binary.BigEndian.Uint32(data[end:])
		if next&^lastFragment > oncrpc.MaxRecord {
			return nil, errTooLong
		}
		copy(data[2*markSize:], data[markSize:end])
		binary.BigEndian.PutUint32(data[markSize:], next+size)
		c.from += markSize
	}
}

// exchange sends the one call that was written, and waits for its reply.
func (c *conn) exchange(xid uint32) (record []byte, err error) {
	_ = c.socket.SetDeadline(time.Now().Add(c.timeout)) // a closed socket fails below
	for err = c.flush(); err == nil; err = c.fill() {
		if record, err = c.record(); record != nil || err != nil {
			break
		}
	}
	if err == nil && binary.BigEndian.Uint32(record) != xid {
		err = errStrayReply
	}
	c.broken = c.broken || err != nil
	return record, err
}

// call makes a COMPOUND of the n operations that write encodes, on an idle
// connection. A failure shows in the reply's Err.
func (c *conn) call(n int, write func(*xdr.Encoder)) *reply {
	xid := c.begin(0, n)
	write(&c.out)
	c.end()
	record, err := c.exchange(xid)
	if err != nil {
		c.reply.Reset(nil)
		c.reply.Fail(err)
		return &c.reply
	}
	return c.read(record, 0)
}

// do is call for one operation. It returns the reply at that operation's result.
func (c *conn) do(op nfsproto.Op, arguments func(*xdr.Encoder)) *reply {
	r := c.call(1, func(e *xdr.Encoder) {
		e.Uint32(uint32(op))
		arguments(e)
	})
	r.expect(op)
	return r
}

// read starts on the reply to a call on slot, and goes past SEQUENCE.
func (c *conn) read(record []byte, slot int) *reply {
	r := &c.reply
	r.start(record)
	if c.session == "" {
		return r
	}
	r.expect(nfsproto.OpSequence)
	session, sequence, echoed := r.Fixed(nfsproto.SessionIDSize), r.Uint32(), r.Uint32()
	r.Fixed(3 * 4) // highest slots and flags
	switch {
	case r.Err() != nil: // the slot stays where it was (RFC 5661 2.10.6.1.2)
	case string(session) != c.session || sequence != c.sequences[slot]+1 || echoed != uint32(slot):
		r.wrong("SEQUENCE is for another session, slot or request")
	default:
		c.sequences[slot]++
	}
	return r
}
