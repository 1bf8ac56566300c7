package nfs4

import (
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/nfs/nfsstate"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// The limits of an authsys_parms (RFC 5531 appendix A).
const (
	maxMachineName = 255
	maxGroups      = 16
)

// principalOf returns the parts of a caller's identity that decide whether two
// callers are the same. A user's group is not one of them.
func principalOf(call *oncrpc.Call) nfsstate.Principal {
	p := call.Principal()
	return nfsstate.Principal{Flavor: uint32(p.Flavor), UID: p.UID, Name: p.Name}
}

func (c *compound) secInfo() status {
	_, _, st := c.readEntry()
	// Whoever may not look a name up must not learn here whether it exists.
	if st == nfsproto.OK || st == nfsproto.ErrNoEnt && c.wrongFlavor {
		return c.answerSecInfo()
	}
	return st
}

func (c *compound) secInfoNoName() status {
	style := nfsproto.SecInfoStyle(c.args.Uint32())
	switch {
	case style > nfsproto.SecInfoParent:
		return nfsproto.ErrInval
	case style == nfsproto.SecInfoParent && c.current.node.Parent() == nil:
		return nfsproto.ErrNoEnt
	}
	return c.answerSecInfo()
}

func (c *compound) answerSecInfo() status {
	c.encodeFlavors()
	if c.from.Minor > 0 { // RFC 5661 2.6.3.1.1.8
		c.current = object{}
	}
	return nfsproto.OK
}

// readCallback reads a callback program and its credentials, and says what is
// wrong with them (RFC 5661 18.33.3).
func (c *compound) readCallback() status {
	st := nfsproto.OK
	c.args.Uint32()
	for range c.args.Count(maxChoices) {
		switch oncrpc.Flavor(c.args.Uint32()) {
		case oncrpc.FlavorNone:
		case oncrpc.FlavorSys:
			c.args.Uint32() // stamp
			c.args.Opaque(maxMachineName)
			c.args.Uint64() // user and group
			c.args.Fixed(4 * c.args.Count(maxGroups))
		case oncrpc.FlavorGSS:
			c.args.Uint32() // service
			ours := c.args.Opaque(nfsproto.OpaqueLimit)
			c.args.Opaque(nfsproto.OpaqueLimit)
			if c.server.kerberos == nil || !c.server.kerberos.Knows(ours) {
				st = nfsproto.ErrNoEnt
			}
		default:
			c.args.Fail(xdr.ErrValue)
		}
	}
	return st
}
