package nfsclient

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// NFS4ERR_DELAY is retried with doubling pauses, which add up to about 6 s.
const (
	maxDelays  = 7
	firstPause = 50 * time.Millisecond
)

var errSlotUnknown = errors.New("the session is unusable after an unanswered call; dial again")

// operation is one step of a COMPOUND. Either function may be nil.
type operation struct {
	op     nfsproto.Op
	args   func(*xdr.Encoder)
	result func(*xdr.Decoder) // called if the operation succeeded
}

// opError is the status that ended a COMPOUND.
type opError struct {
	op     nfsproto.Op
	status nfsproto.Status
}

func (e *opError) Error() string { return fmt.Sprintf("%v: %v", e.op, e.status) }
func (e *opError) Unwrap() error { return e.status }

// do runs ops, within the session if there is one. While the server asks for a
// delay it runs them again from the first.
func (c *Client) do(ctx context.Context, ops ...operation) error {
	if c.session != nil {
		if c.unanswered {
			return errSlotUnknown
		}
		ops = append([]operation{c.sequenceOp()}, ops...)
	}
	for delays := 0; ; delays++ {
		err := c.compound(ctx, ops)
		if !errors.Is(err, nfsproto.ErrDelay) || delays == maxDelays {
			return err
		}
		select {
		case <-time.After(firstPause << delays):
		case <-ctx.Done():
			return fmt.Errorf("%w (after %w)", ctx.Err(), err)
		}
	}
}

func (c *Client) compound(ctx context.Context, ops []operation) error {
	if err := ctx.Err(); err != nil {
		return err // nothing is sent, so the slot stays usable
	}
	var e xdr.Encoder
	e.Text("") // tag
	e.Uint32(c.minor)
	e.Uint32(uint32(len(ops)))
	for _, o := range ops {
		e.Uint32(uint32(o.op))
		if o.args != nil {
			o.args(&e)
		}
	}
	reply, err := c.rpc.Call(ctx, nfsproto.ProcCompound, e.Bytes())
	if err == nil {
		err = decodeResults(reply, ops)
	}
	if _, refused := errors.AsType[nfsproto.Status](err); err != nil && !refused && !WantsOtherFlavor(err) {
		c.unanswered = true
	}
	return err
}

// decodeResults reads a COMPOUND4res, which must answer ops in order.
func decodeResults(reply []byte, ops []operation) error {
	d := xdr.NewDecoder(reply)
	overall := nfsproto.Status(d.Uint32())
	d.Opaque(nfsproto.OpaqueLimit) // tag
	count := d.Count(len(ops))
	if d.Err() != nil {
		return fmt.Errorf("%w: %w", ErrBadReply, d.Err())
	}
	for _, o := range ops[:count] {
		op, status := nfsproto.Op(d.Uint32()), nfsproto.Status(d.Uint32())
		if status == nfsproto.OK && op == o.op && o.result != nil && d.Err() == nil {
			o.result(d)
		}
		switch {
		case d.Err() != nil:
			return fmt.Errorf("%w to %v: %w", ErrBadReply, o.op, d.Err())
		case op != o.op && (op != nfsproto.OpIllegal || status == nfsproto.OK):
			return fmt.Errorf("%w: a result of %v in place of %v", ErrBadReply, op, o.op)
		case status != nfsproto.OK:
			return &opError{o.op, status}
		}
	}
	switch {
	case overall != nfsproto.OK:
		return overall
	case count < len(ops):
		return fmt.Errorf("%w: %d results for %d operations", ErrBadReply, count, len(ops))
	}
	return nil
}

// putHandle makes handle the current filehandle; nil stands for the root.
func putHandle(handle []byte) operation {
	if handle == nil {
		return operation{op: nfsproto.OpPutRootFH}
	}
	return operation{op: nfsproto.OpPutFH, args: func(e *xdr.Encoder) { e.Opaque(handle) }}
}

func getHandle(got func(handle []byte)) operation {
	return operation{op: nfsproto.OpGetFH, result: func(d *xdr.Decoder) {
		if handle := d.Opaque(nfsproto.MaxHandleSize); len(handle) > 0 {
			got(bytes.Clone(handle))
		} else {
			d.Fail(errors.New("the filehandle is empty"))
		}
	}}
}

func lookup(name string) operation {
	return operation{op: nfsproto.OpLookup, args: func(e *xdr.Encoder) { e.Text(name) }}
}
