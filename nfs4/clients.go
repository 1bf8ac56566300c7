package nfs4

import (
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/nfs/nfsstate"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// maxChoices limits the lists of algorithms and callback credentials that a client offers.
const maxChoices = 64

func (c *compound) readClientID() nfsstate.ClientID { return nfsstate.ClientID(c.args.Uint64()) }

func (c *compound) readVerifier() (v nfsstate.Verifier) {
	copy(v[:], c.args.Fixed(len(v)))
	return v
}

// readStateOwner reads an open-owner or lock-owner, and returns its client.
func (c *compound) readStateOwner() nfsstate.ClientID {
	id := c.readClientID()
	c.args.Opaque(nfsproto.OpaqueLimit)
	return id
}

func (c *compound) setClientID() status {
	verifier, owner := c.readVerifier(), c.args.Opaque(nfsproto.OpaqueLimit)
	// We never call back, so the program, network, address and ident are not kept.
	c.args.Uint32()
	c.args.Opaque(nfsproto.OpaqueLimit)
	c.args.Opaque(nfsproto.OpaqueLimit)
	c.args.Uint32()
	if c.args.Err() != nil {
		return nfsproto.ErrBadXDR
	}
	id, confirm, st := c.server.state.SetClientID(c.from, owner, verifier)
	c.res.Uint64(uint64(id))
	c.res.Fixed(confirm[:])
	return st
}

func (c *compound) setClientIDConfirm() status {
	id, confirm := c.readClientID(), c.readVerifier()
	if c.args.Err() != nil {
		return nfsproto.ErrBadXDR
	}
	return c.server.state.ConfirmClientID(c.from, id, confirm)
}

func (c *compound) renew() status {
	id := c.readClientID()
	if c.args.Err() != nil {
		return nfsproto.ErrBadXDR
	}
	return c.server.state.Renew(c.from, id)
}

func (c *compound) releaseLockOwner() status {
	id := c.readStateOwner()
	if c.args.Err() != nil {
		return nfsproto.ErrBadXDR
	}
	return c.server.state.Use(c.from, id)
}

// exchangeID registers a client (RFC 5661 18.35).
func (c *compound) exchangeID() status {
	verifier, owner := c.readVerifier(), c.args.Opaque(nfsproto.OpaqueLimit)
	flags := nfsproto.ExchangeFlags(c.args.Uint32())
	how, enforce, refusal := c.readStateProtection()
	for range c.args.Count(1) { // the client's implementation: domain, name and date
		c.args.Opaque(nfsproto.OpaqueLimit)
		c.args.Opaque(nfsproto.OpaqueLimit)
		c.args.Fixed(8 + 4)
	}
	allowed := nfsproto.ExchangeSuppMovedRefer | nfsproto.ExchangeSuppMovedMigr | nfsproto.ExchangeBindPrincStateID |
		nfsproto.ExchangeMaskPNFS | nfsproto.ExchangeUpdConfirmedRecA
	if c.from.Minor >= 2 {
		allowed |= nfsproto.ExchangeSuppFenceOps
	}
	switch {
	case c.args.Err() != nil:
		return nfsproto.ErrBadXDR
	case flags&^allowed != 0:
		return nfsproto.ErrInval
	case refusal != nfsproto.OK:
		return refusal
	}

	client, st := c.server.state.ExchangeID(c.from, nfsstate.Exchange{
		Owner: owner, Verifier: verifier, Update: flags&nfsproto.ExchangeUpdConfirmedRecA != 0,
		Protect: how == nfsproto.ProtectMachCred,
	})
	flags = nfsproto.ExchangeSuppMovedRefer | nfsproto.ExchangeUseNonPNFS
	if client.Confirmed {
		flags |= nfsproto.ExchangeConfirmedR
	}
	c.res.Uint64(uint64(client.ID))
	c.res.Uint32(client.Sequence)
	c.res.Uint32(uint32(flags))
	c.encodeStateProtection(client.Protected, enforce)
	instance := c.server.instance + "-" + c.from.Transport.String()
	c.res.Uint64(0)      // so_minor_id
	c.res.Text(instance) // so_major_id
	c.res.Text(instance) // the scope
	c.res.Uint32(0)      // no implementation ID
	return st
}

// readStateProtection reads a state_protect4_a, and says why we refuse it, if we do.
func (c *compound) readStateProtection() (how nfsproto.StateProtect, enforce nfsproto.Bitmap, refusal status) {
	how = nfsproto.StateProtect(c.args.Uint32())
	if how == nfsproto.ProtectNone {
		return how, enforce, nfsproto.OK
	}
	if how > nfsproto.ProtectSSV {
		c.args.Fail(xdr.ErrValue)
	}
	enforce, _ = nfsproto.DecodeBitmap(c.args)
	nfsproto.DecodeBitmap(c.args) // spo_must_allow
	if how == nfsproto.ProtectMachCred {
		if !c.from.Intact {
			refusal = nfsproto.ErrInval
		}
		return how, enforce, refusal
	}
	hashes, ciphers, window := c.skipOIDs(), c.skipOIDs(), c.args.Uint32()
	c.args.Uint32() // ssp_num_gss_handles
	if hashes == 0 || ciphers == 0 || window == 0 {
		return how, enforce, nfsproto.ErrInval
	}
	return how, enforce, nfsproto.ErrEncrAlgUnsupp
}

// encodeStateProtection writes a state_protect4_r (RFC 5661 18.35.3).
func (c *compound) encodeStateProtection(protected bool, asked nfsproto.Bitmap) {
	if !protected {
		c.res.Uint32(uint32(nfsproto.ProtectNone))
		return
	}
	// DELEGPURGE always fails here. It must be listed if asked for, and Linux refuses it otherwise.
	enforced := operationSet(nfsproto.OpExchangeID, nfsproto.OpCreateSession, nfsproto.OpBindConnToSession,
		nfsproto.OpDestroySession, nfsproto.OpDestroyClientID).Or(asked.And(operationSet(nfsproto.OpDelegPurge)))
	c.res.Uint32(uint32(nfsproto.ProtectMachCred))
	enforced.Encode(c.res)
	operationSet().Encode(c.res) // spo_must_allow is for releasing opens and locks, and there are none
}

func operationSet(ops ...nfsproto.Op) (set nfsproto.Bitmap) {
	for _, op := range ops {
		set.Set(nfsproto.Attr(op)) // the same bitmap4, numbered by operation
	}
	return set
}

// skipOIDs reads a list of object identifiers, and returns their number.
func (c *compound) skipOIDs() int {
	n := c.args.Count(maxChoices)
	for range n {
		c.args.Opaque(nfsproto.OpaqueLimit)
	}
	return n
}

// setSSV fails because no client can have chosen SP4_SSV (RFC 5661 18.47.3).
func (c *compound) setSSV() status {
	c.args.Opaque(maxRecord)
	c.args.Opaque(maxRecord)
	return nfsproto.ErrInval
}

func (c *compound) destroyClientID() status {
	id := c.readClientID()
	if c.args.Err() != nil {
		return nfsproto.ErrBadXDR
	}
	return c.server.state.DestroyClientID(c.from, id)
}

// reclaimComplete has nothing to do for one file system, since none migrates here
// (RFC 5661 18.51.3).
func (c *compound) reclaimComplete() status {
	oneFS := c.args.Bool()
	switch {
	case c.args.Err() != nil:
		return nfsproto.ErrBadXDR
	case oneFS:
		return c.checkHandle(presentHandle)
	}
	return c.server.state.ReclaimComplete(c.session)
}
