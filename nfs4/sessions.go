package nfs4

import (
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/nfs/nfsstate"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// The most that a session is granted.
const (
	maxSlots = 64
	// maxCachedReply holds the largest referral with room to spare.
	maxCachedReply = 16 << 10
)

// The least that a session can work with: a lone SEQUENCE under AUTH_NONE.
const (
	sequenceResultSize = nfsproto.SessionIDSize + 5*4
	minRequest         = 40 + 12 + 4 + nfsproto.SessionIDSize + 4*4
	minResponse        = 24 + 12 + 8 + sequenceResultSize
)

func (c *compound) readSessionID() (id nfsstate.SessionID) {
	if raw := c.args.Fixed(len(id)); raw != nil {
		id = nfsstate.SessionID(raw)
	}
	return id
}

// sequence takes a slot for the rest of the call (RFC 5661 18.46).
func (c *compound) sequence() status {
	id := c.readSessionID()
	r := nfsstate.Request{Sequence: c.args.Uint32(), Slot: c.args.Uint32()}
	highest, cache := c.args.Uint32(), c.args.Bool()
	if c.args.Err() != nil {
		return nfsproto.ErrBadXDR
	}
	session, st := c.server.state.Session(c.from, id)
	if st != nfsproto.OK {
		return st
	}

	// Every check comes first, because a failed SEQUENCE must leave its slot alone.
	c.limits = session.Fore()
	limits, size := &c.limits, c.replySize()+sequenceResultSize
	switch {
	case c.count > int(limits.MaxOperations):
		return nfsproto.ErrTooManyOps
	case c.call.Size() > int(limits.MaxRequest):
		return nfsproto.ErrReqTooBig
	case r.Slot < limits.Slots && highest >= limits.Slots:
		return nfsproto.ErrBadHighSlot
	}
	if st := checkResponse(limits, size, cache); st != nfsproto.OK {
		return st
	}
	r.Operations = c.args.Rest()
	if cache {
		r.Reserve = size
	}
	if c.turn, st = c.server.state.Begin(c.from, session, r); st != nfsproto.OK {
		return st
	}
	c.session, c.cache = session.Session, cache

	c.res.Fixed(id[:])
	c.res.Pair(r.Sequence, r.Slot)
	c.res.Pair(limits.Slots-1, limits.Slots-1) // the highest slot, and the target for it
	// No status flags. Having nothing to recall, we never ask for a back channel.
	c.res.Uint32(0)
	return nfsproto.OK
}

// checkResponse says whether a session allows a reply of size bytes (RFC 5661 2.10.6.4).
func checkResponse(limits *nfsstate.Channel, size int, cache bool) status {
	switch {
	case size > int(limits.MaxResponse):
		return nfsproto.ErrRepTooBig
	case cache && size > int(limits.MaxCached):
		return nfsproto.ErrRepTooBigToCache
	}
	return nfsproto.OK
}

// createSession declines persistence, the back channel and RDMA (RFC 5661 18.36).
func (c *compound) createSession() status {
	r := nfsstate.Create{Client: c.readClientID(), Sequence: c.args.Uint32()}
	flags := nfsproto.SessionFlags(c.args.Uint32())
	r.Fore, r.Back = agree(c.readChannel()), c.readChannel()
	r.Refusal = c.readCallback()
	switch {
	case c.args.Err() != nil:
		return nfsproto.ErrBadXDR
	case flags&^(nfsproto.SessionPersist|nfsproto.SessionConnBackChan|nfsproto.SessionConnRDMA) != 0:
		r.Refusal = nfsproto.ErrInval
	case r.Fore.MaxRequest < minRequest || r.Fore.MaxResponse < minResponse:
		r.Refusal = nfsproto.ErrTooSmall
	}
	grant, st := c.server.state.CreateSession(c.from, r)
	c.res.Fixed(grant.ID[:])
	c.res.Uint32(r.Sequence)
	c.res.Uint32(0) // flags
	c.encodeChannel(grant.Fore)
	c.encodeChannel(grant.Back)
	return st
}

// agree returns the fore channel that we grant to a client that asks for want.
func agree(want nfsstate.Channel) nfsstate.Channel {
	return nfsstate.Channel{
		MaxRequest:    min(want.MaxRequest, maxRecord),
		MaxResponse:   min(want.MaxResponse, maxRecord),
		MaxCached:     min(want.MaxCached, want.MaxResponse, maxCachedReply),
		MaxOperations: min(max(want.MaxOperations, 1), maxOperations),
		Slots:         min(max(want.Slots, 1), maxSlots),
	}
}

func (c *compound) readChannel() nfsstate.Channel {
	c.args.Uint32() // header padding
	ch := nfsstate.Channel{
		MaxRequest: c.args.Uint32(), MaxResponse: c.args.Uint32(), MaxCached: c.args.Uint32(),
		MaxOperations: c.args.Uint32(), Slots: c.args.Uint32(),
	}
	c.args.Fixed(4 * c.args.Count(1)) // RDMA read depth
	return ch
}

func (c *compound) encodeChannel(ch nfsstate.Channel) {
	// The zeros are no header padding and no RDMA read depth.
	for _, v := range [...]uint32{0, ch.MaxRequest, ch.MaxResponse, ch.MaxCached, ch.MaxOperations, ch.Slots, 0} {
		c.res.Uint32(v)
	}
}

// backchannelCtl has only to check its arguments, since we never call back (RFC 5661 18.33).
func (c *compound) backchannelCtl() status { return c.readCallback() }

func (c *compound) destroySession() status {
	id := c.readSessionID()
	switch {
	case c.args.Err() != nil:
		return nfsproto.ErrBadXDR
	case c.session != nil && c.session.ID() == id && c.index+1 < c.count: // RFC 5661 18.37.3
		return nfsproto.ErrNotOnlyOp
	}
	st := c.server.state.DestroySession(c.from, id)
	if st == nfsproto.ErrMinorVersMismatch { // which only a first operation may report
		return nfsproto.ErrBadSession
	}
	return st
}

func (c *compound) bindConnToSession() status {
	id, want := c.readSessionID(), nfsproto.ChannelDir(c.args.Uint32())
	c.args.Bool() // RDMA mode, which we decline
	switch want {
	case nfsproto.ChannelFore, nfsproto.ChannelBack, nfsproto.ChannelForeOrBoth, nfsproto.ChannelBackOrBoth:
	default:
		c.args.Fail(xdr.ErrValue)
	}
	if c.args.Err() != nil {
		return nfsproto.ErrBadXDR
	}
	dir, st := c.server.state.Bind(c.from, id, want)
	c.res.Fixed(id[:])
	c.res.Uint32(uint32(dir))
	c.res.Bool(false)
	return st
}
