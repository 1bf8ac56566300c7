package bench

import (
	"fmt"
	"math/rand/v2"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	// callbackProgram is never called: there is no back channel, and nothing is opened.
	callbackProgram = 0x40000000

	maxCallSize   = 16 << 10
	maxReplySize  = 64 << 10
	maxCachedSize = 1 << 10
	maxOperations = 128
)

// newOwner returns a client's name that no other has.
func newOwner() string { return fmt.Sprintf("fedgate bench %016x", rand.Uint64()) }

// setClientID registers a 4.0 client (RFC 7530 16.33, 16.34). The verifier is new,
// so that the server drops the last client of that name, as after a reboot.
func (c *conn) setClientID(owner string) error {
	r := c.do(nfsproto.OpSetClientID, func(e *xdr.Encoder) {
		e.Uint64(rand.Uint64())
		e.Text(owner)
		e.Uint32(callbackProgram)
		e.Text("tcp")
		e.Text("0.0.0.0.0.0") // by custom, no callbacks
		e.Uint32(0)
	})
	id, verifier := r.Uint64(), r.Uint64()
	if err := r.finish(); err != nil {
		return err
	}
	return c.do(nfsproto.OpSetClientIDConfirm, func(e *xdr.Encoder) {
		e.Uint64(id)
		e.Uint64(verifier)
	}).finish()
}

// openSession follows RFC 5661 18.35, 18.36 and 18.51. It does nothing on 4.0,
// where a look-up needs no state.
func (c *conn) openSession() error {
	if c.minor == 0 {
		return nil
	}
	r := c.do(nfsproto.OpExchangeID, func(e *xdr.Encoder) {
		e.Uint64(rand.Uint64())
		e.Text(newOwner())
		e.Uint32(uint32(nfsproto.ExchangeSuppMovedRefer))
		e.Uint32(uint32(nfsproto.ProtectNone))
		e.Uint32(0) // no implementation id
	})
	id, sequence := r.Uint64(), r.Uint32()
	if r.Err() != nil {
		return r.Err()
	}
	r = c.do(nfsproto.OpCreateSession, func(e *xdr.Encoder) {
		e.Uint64(id)
		e.Uint32(sequence)
		e.Uint32(0) // flags
		for _, slots := range []int{len(c.sequences), 1} {
			for _, word := range []uint32{0, maxCallSize, maxReplySize, maxCachedSize, maxOperations, uint32(slots), 0} {
				e.Uint32(word)
			}
		}
		e.Uint32(callbackProgram)
		e.Uint32(1)
		e.Uint32(uint32(oncrpc.FlavorNone))
	})
	session := r.Fixed(nfsproto.SessionIDSize)
	r.Fixed(7 * 4) // sequence, flags, and the fore channel as far as its slots
	slots := r.Uint32()
	if r.Err() != nil {
		return r.Err()
	}
	c.clientID, c.session = id, string(session)
	if slots < uint32(len(c.sequences)) {
		return fmt.Errorf("the server gives a session %d slots, too few for a depth of %d", slots, len(c.sequences))
	}
	return c.do(nfsproto.OpReclaimComplete, func(e *xdr.Encoder) { e.Bool(false) }).finish()
}

// leave destroys the session and the client ID, if it can, and closes the connection.
func (c *conn) leave() error {
	defer c.close()
	session := c.session
	if session == "" || c.broken {
		return nil
	}
	c.session = ""
	if err := c.do(nfsproto.OpDestroySession, func(e *xdr.Encoder) { e.Raw(session) }).finish(); err != nil {
		return err
	}
	return c.do(nfsproto.OpDestroyClientID, func(e *xdr.Encoder) { e.Uint64(c.clientID) }).finish()
}
