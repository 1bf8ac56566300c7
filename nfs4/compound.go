package nfs4

import (
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/nfs/nfsstate"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// status is the outcome of an operation.
type status = nfsproto.Status

const (
	maxOperations = 128
	maxTag        = 1024
	// maxRecord limits requests and replies, with their RPC headers.
	maxRecord = oncrpc.MaxRecord
	// failureSize is the most that the result of a failed operation takes: its
	// number, its status and, for SETATTR, an empty bitmap.
	failureSize = 12
)

// compound is the state of one COMPOUND call. It serves one after another, and holds
// everything that operations would otherwise allocate.
type compound struct {
	server   *Server
	counters *counters
	referral Referral
	listing  listing
	request
}

// request is the part of a compound that starts afresh with each call.
type request struct {
	call *oncrpc.Call
	from nfsstate.Caller
	args *xdr.Decoder
	res  *xdr.Encoder

	index, count int // of operations

	// wrongFlavor says that the caller may keep a client ID and ask for the flavours,
	// and may learn nothing of the tree.
	wrongFlavor bool

	current, saved object

	// Set by SEQUENCE.
	session *nfsstate.Session
	limits  nfsstate.Channel
	turn    nfsstate.Turn
	cache   bool
}

// ServeRPC implements oncrpc.Handler.
func (c *compound) ServeRPC(call *oncrpc.Call) error {
	if call.Proc == nfsproto.ProcNull {
		return nil
	} else if call.Proc != nfsproto.ProcCompound {
		return oncrpc.ErrProcUnavail
	}
	defer func() { // also after a panic in the Tree or the Locator
		c.endTurn(nil)
		c.request = request{}
	}()
	c.call, c.args, c.res = call, &call.Args, &call.Reply
	c.from.Principal, c.from.Intact = principalOf(call), call.Protection() >= oncrpc.Integrity
	c.from.Addr, c.from.Conn, c.from.Transport = call.Conn().RemoteAddr().Addr(), call.Conn(), call.Conn().Transport()
	c.wrongFlavor = !c.server.accepts(call)
	if !c.run() {
		return oncrpc.ErrGarbageArgs
	}
	return nil
}

// run answers a COMPOUND (RFC 7530 15.2, RFC 5661 16.2). It reports false if not
// even its header can be read.
func (c *compound) run() bool {
	tag := c.args.Opaque(maxTag)
	c.from.Minor = c.args.Uint32()
	c.count = int(min(c.args.Uint32(), maxOperations+1))
	if c.args.Err() != nil {
		return false
	}
	start := c.res.Reserve()
	c.res.Opaque(tag)
	results := c.res.Reserve()

	st := nfsproto.OK
	if c.from.Minor > c.server.maxMinor {
		st = nfsproto.ErrMinorVersMismatch
	}
	for ; st == nfsproto.OK && c.index < c.count; c.index++ {
		st = c.step()
		if len(c.turn.Reply) > 0 {
			c.res.Truncate(start)
			c.res.Fixed(c.turn.Reply)
			return true
		}
	}
	c.res.Patch(start, uint32(st))
	if st == nfsproto.ErrMinorVersMismatch { // it never comes with results (RFC 5661 16.2.3)
		c.res.Truncate(results + 4)
	} else {
		c.res.Patch(results, uint32(c.index))
	}
	if c.cache {
		c.endTurn(c.res.Bytes()[start:])
	}
	return true
}

// step runs the next operation and writes its result.
func (c *compound) step() status {
	op := nfsproto.Op(c.args.Uint32())
	if !op.DefinedIn(c.from.Minor) {
		op = nfsproto.OpIllegal
	}
	c.res.Pair(uint32(op), uint32(nfsproto.OK))
	at := c.res.Len() - 4

	st := c.admit(op)
	if st == nfsproto.OK {
		st = operations[op].run(c)
	}
	if c.args.Err() != nil {
		st = nfsproto.ErrBadXDR
	}
	if st == nfsproto.OK && c.wrongFlavor && operations[op].rules&putsHandle != 0 {
		st = c.checkPut()
	}
	if st == nfsproto.OK && op != nfsproto.OpSequence { // SEQUENCE checks before it takes the slot
		if size := c.replySize(); size > c.replyLimit() || c.cache {
			st = c.checkReplySize(size)
		}
	}
	if st != nfsproto.OK {
		c.res.Truncate(at + 4)
		c.res.Patch(at, uint32(st))
		if op == nfsproto.OpSetAttr { // its result is no union: attrsset always follows
			nfsproto.Bitmap{}.Encode(c.res)
		}
	}
	c.counters.add(op, st)
	return st
}

// admit makes the checks that come before an operation's own.
func (c *compound) admit(op nfsproto.Op) status {
	if op == nfsproto.OpIllegal {
		return nfsproto.ErrOpIllegal
	}
	rules := operations[op].rules
	if c.from.Minor > 0 {
		if st := c.checkPosition(op, rules); st != nfsproto.OK {
			return st
		}
	} else if c.count > maxOperations {
		return nfsproto.ErrResource
	}
	st := c.checkHandle(rules)
	if st == nfsproto.OK && c.wrongFlavor && rules&(anyHandle|presentHandle) != 0 {
		st = c.checkFlavor(op)
	}
	if c.current.stat.Kind == Symlink && st == nfsproto.OK {
		return c.checkOnLink(op)
	}
	return st
}

// checkPosition applies the rules of sessions on what may come where (RFC 5661 18.46.3).
func (c *compound) checkPosition(op nfsproto.Op, rules rules) status {
	switch {
	case rules&onlyMinor0 != 0:
		return nfsproto.ErrNotSupp
	case op == nfsproto.OpSequence && c.index > 0:
		return nfsproto.ErrSequencePos
	case op == nfsproto.OpSequence:
		return nfsproto.OK
	case c.index == 0 && rules&sessionless == 0:
		return nfsproto.ErrOpNotInSession
	case c.count > 1 && (c.index == 0 || op == nfsproto.OpBindConnToSession):
		return nfsproto.ErrNotOnlyOp
	case c.turn.Retry: // RFC 5661 2.10.6.1.3
		return nfsproto.ErrRetryUncachedRep
	}
	return nfsproto.OK
}

func (c *compound) checkHandle(rules rules) status {
	switch {
	case rules&(anyHandle|presentHandle) != 0 && c.current.node == nil:
		return nfsproto.ErrNoFileHandle
	case rules&presentHandle != 0 && c.current.absent(): // RFC 7530 8.2
		return nfsproto.ErrMoved
	}
	return nfsproto.OK
}

// replySize returns the size of the RPC reply so far, with room for the next
// operation to fail.
func (c *compound) replySize() int {
	size := c.call.ReplySize()
	if c.index+1 < c.count {
		size += failureSize
	}
	return size
}

// replyLimit returns the most that replySize may be.
func (c *compound) replyLimit() int {
	switch {
	case c.session == nil:
		return maxRecord
	case c.cache:
		return int(c.limits.MaxCached)
	}
	return int(c.limits.MaxResponse)
}

// checkReplySize says whether a reply that is over its limit, or is to be cached, may
// stay as it is (RFC 5661 2.10.6.4).
func (c *compound) checkReplySize(size int) status {
	if c.session == nil {
		return nfsproto.ErrResource
	}
	st := checkResponse(&c.limits, size, c.cache)
	if st == nfsproto.OK && c.cache && !c.turn.Reserve(size) {
		return nfsproto.ErrRepTooBigToCache
	}
	return st
}

// endTurn frees the session's slot, if this call holds one.
func (c *compound) endTurn(reply []byte) {
	if c.session != nil && !c.turn.Retry {
		c.turn.End(reply)
	}
	c.session = nil
}
