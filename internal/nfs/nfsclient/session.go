package nfsclient

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	// wantedOps is the length of COMPOUND to start from. On 4.0 a server cannot
	// say what it takes, so it is modest.
	wantedOps = 16
	// minOps is the shortest COMPOUND that gets anywhere: SEQUENCE, PUTFH, LOOKUP
	// and GETFH or GETATTR.
	minOps = 4

	maxRequestSize = 16 << 10
	smallReplySize = 4 << 10

	// callbackProgram is never called, since we ask for no back channel.
	callbackProgram = 0x40000000
)

// openSession follows RFC 5661 18.35, 18.36 and 18.51.
func (c *Client) openSession(ctx context.Context) error {
	var sequence uint32
	// A new owner each time keeps two of our clients from ending each other's sessions.
	owner := rand.Text()
	err := c.do(ctx, operation{
		op: nfsproto.OpExchangeID,
		args: func(e *xdr.Encoder) {
			e.Fixed([]byte(owner[:nfsproto.VerifierSize]))
			e.Text("fedgate " + owner)
			e.Uint32(uint32(nfsproto.ExchangeSuppMovedRefer))
			e.Uint32(uint32(nfsproto.ProtectNone))
			e.Uint32(0) // no implementation id
		},
		// The rest of the result, which ends the reply, is of no use to us.
		result: func(d *xdr.Decoder) { c.clientID, sequence = d.Uint64(), d.Uint32() },
	})
	if err != nil {
		return err
	}
	c.hasClientID, c.opener = true, c.rpc
	if err := c.do(ctx, c.createSessionOp(sequence)); err != nil {
		return err
	}
	if c.maxOps < minOps {
		return fmt.Errorf("the server allows %d operations in a COMPOUND, and a look-up needs %d", c.maxOps, minOps)
	}
	err = c.do(ctx, operation{op: nfsproto.OpReclaimComplete, args: func(e *xdr.Encoder) { e.Bool(false) }})
	if errors.Is(err, nfsproto.ErrCompleteAlready) {
		return nil
	}
	return err
}

// resume reports whether the server still has the session of old, which may be nil.
func (c *Client) resume(ctx context.Context, old *Client) bool {
	if old == nil || old.session == nil || old.unanswered {
		return false
	}
	if c.session, c.sequence = old.session, old.sequence; c.do(ctx) != nil {
		c.session, c.sequence = nil, 0
		return false
	}
	c.clientID, c.hasClientID, c.opener, c.maxOps = old.clientID, true, c.rpc, old.maxOps
	return true
}

func (c *Client) createSessionOp(sequence uint32) operation {
	return operation{
		op: nfsproto.OpCreateSession,
		args: func(e *xdr.Encoder) {
			e.Uint64(c.clientID)
			e.Uint32(sequence)
			e.Uint32(0) // flags
			encodeChannel(e, oncrpc.MaxRecord)
			encodeChannel(e, smallReplySize)
			e.Uint32(callbackProgram)
			e.Uint32(1)
			e.Uint32(uint32(oncrpc.FlavorNone))
		},
		result: func(d *xdr.Decoder) {
			id := d.Fixed(nfsproto.SessionIDSize)
			d.Fixed(2 * 4) // sequence and flags
			d.Fixed(4 * 4) // the fore channel's padding and sizes, which walk finds by trial
			if maxOps := d.Uint32(); d.Err() == nil {
				c.session, c.maxOps = bytes.Clone(id), int(min(maxOps, wantedOps))
			}
		},
	}
}

// encodeChannel writes a channel_attrs4.
func encodeChannel(e *xdr.Encoder, maxReply uint32) {
	e.Uint32(0) // header padding
	e.Uint32(maxRequestSize)
	e.Uint32(maxReply)
	e.Uint32(smallReplySize) // to be cached
	e.Uint32(wantedOps)
	e.Uint32(1) // slots
	e.Uint32(0) // no RDMA
}

// sequenceOp moves the slot on only when SEQUENCE succeeds (RFC 5661 2.10.6.1.2).
func (c *Client) sequenceOp() operation {
	return operation{
		op: nfsproto.OpSequence,
		args: func(e *xdr.Encoder) {
			e.Fixed(c.session)
			e.Uint32(c.sequence + 1)
			e.Uint32(0)   // slot
			e.Uint32(0)   // highest slot
			e.Bool(false) // nothing is sent twice, so nothing need be cached
		},
		result: func(d *xdr.Decoder) {
			id, sequence, slot := d.Fixed(nfsproto.SessionIDSize), d.Uint32(), d.Uint32()
			d.Fixed(3 * 4) // highest slots and flags
			if !bytes.Equal(id, c.session) || sequence != c.sequence+1 || slot != 0 {
				d.Fail(errors.New("it is for another session, slot or request"))
			}
			c.sequence++
		},
	}
}

// closeSession sends each operation on its own, which needs no slot (RFC 5661
// 18.37.3, 18.50.3).
func (c *Client) closeSession(ctx context.Context) error {
	session, hasClientID := c.session, c.hasClientID
	c.session, c.hasClientID = nil, false
	if hasClientID {
		c.rpc = c.opener
	}
	if session != nil {
		err := c.do(ctx, operation{op: nfsproto.OpDestroySession, args: func(e *xdr.Encoder) { e.Fixed(session) }})
		if err != nil && !errors.Is(err, nfsproto.ErrBadSession) {
			return err
		}
	}
	if hasClientID {
		err := c.do(ctx, operation{op: nfsproto.OpDestroyClientID, args: func(e *xdr.Encoder) { e.Uint64(c.clientID) }})
		if err != nil && !errors.Is(err, nfsproto.ErrStaleClientID) {
			return err
		}
	}
	return nil
}
