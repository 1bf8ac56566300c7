package nfs4

import (
	"bytes"
	"cmp"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// The operations in this file can change nothing in a read-only tree of directories.
// Each still reads its arguments, so as to fail for the right reason.

const (
	stateIDSize = nfsproto.StateIDSize
	rangeSize   = 8 + 4 // an offset and a count
)

// The arms of OPEN's unions (RFC 5661 18.16.1).
const (
	createUnchecked = iota
	createGuarded
	createExclusive
	createExclusive41
)

const (
	claimNull = iota
	claimPrevious
	claimDelegateCur
	claimDelegatePrev
	claimFH // this and the rest are new in NFSv4.1
	claimDelegCurFH
	claimDelegPrevFH
)

// shareBoth is the read and write bits of OPEN's share_access and share_deny.
const shareBoth = 3

// refuse returns an operation that fails with st after size bytes of arguments.
func refuse(st status, size int) func(*compound) status {
	return func(c *compound) status {
		c.args.Fixed(size)
		return st
	}
}

func (c *compound) skipAttrs() {
	nfsproto.DecodeBitmap(c.args)
	c.args.Opaque(maxRecord)
}

func (c *compound) create() status {
	kind := nfsproto.FileType(c.args.Uint32())
	var badType status
	switch kind {
	case nfsproto.TypeSymlink:
		c.args.Opaque(maxRecord)
	case nfsproto.TypeBlock, nfsproto.TypeCharacter:
		c.args.Uint64()
	case nfsproto.TypeDirectory, nfsproto.TypeSocket, nfsproto.TypeFIFO:
	default:
		badType = nfsproto.ErrBadType
	}
	name, badName := c.readName()
	c.skipAttrs()
	if st := cmp.Or(badName, badType); st != nfsproto.OK {
		return st
	}
	return c.refuseNew(name)
}

// refuseNew says why name cannot be made (RFC 7530 16.4.4, 16.9.4). Linux sends CREATE
// without a LOOKUP, and programs that make each part of a path pass over only EEXIST.
func (c *compound) refuseNew(name []byte) status {
	if c.current.node.Lookup(name) != nil {
		return nfsproto.ErrExist
	}
	return nfsproto.ErrROFS
}

func (c *compound) remove() status {
	_, _, st := c.readEntry()
	return cmp.Or(st, nfsproto.ErrROFS)
}

func (c *compound) rename() status {
	from, badOld := c.readName()
	to, badNew := c.readName()
	if st := cmp.Or(c.checkSaved(), badOld, badNew); st != nfsproto.OK {
		return st
	}
	switch {
	case c.saved.stat.Kind == Symlink:
		return nfsproto.ErrNotDir
	case c.saved.absent():
		return nfsproto.ErrXDev // a junction is another file system (RFC 7530 16.27.5)
	case c.saved.node.Lookup(from) == nil:
		return nfsproto.ErrNoEnt
	case c.saved.stat.ID != c.current.stat.ID || !bytes.Equal(from, to):
		return nfsproto.ErrROFS
	}
	// Renaming a thing to itself does nothing, and succeeds (RFC 7530 16.27.4).
	for range 2 { // a change_info4 for each directory
		c.res.Bool(true)
		c.res.Uint64(c.current.stat.Change)
		c.res.Uint64(c.current.stat.Change)
	}
	return nfsproto.OK
}

func (c *compound) link() status {
	name, badName := c.readName()
	if st := cmp.Or(c.checkSaved(), badName); st != nfsproto.OK {
		return st
	}
	return c.refuseNew(name)
}

func (c *compound) checkSaved() status {
	if c.saved.node == nil {
		return nfsproto.ErrNoFileHandle
	}
	return nfsproto.OK
}

func (c *compound) setAttr() status {
	c.args.Fixed(stateIDSize)
	c.skipAttrs()
	return nfsproto.ErrROFS
}

func (c *compound) write() status {
	c.args.Fixed(stateIDSize + 8 + 4) // stateid, offset, stable
	c.args.Opaque(maxRecord)
	return nfsproto.ErrIsDir
}

func (c *compound) lock() status {
	c.args.Fixed(4 + 4 + 8 + 8) // type, reclaim, offset, length
	if isNewOwner := c.args.Bool(); isNewOwner {
		c.args.Fixed(4 + stateIDSize + 4)
		c.readStateOwner()
	} else {
		c.args.Fixed(stateIDSize + 4)
	}
	return nfsproto.ErrIsDir
}

func (c *compound) lockTest() status {
	c.args.Fixed(4 + 8 + 8) // type, offset, length
	c.readStateOwner()
	return nfsproto.ErrIsDir
}

// testStateID finds every stateid bad, since we never issue one (RFC 5661 18.48).
func (c *compound) testStateID() status {
	n := c.args.Count(maxRecord / stateIDSize)
	c.args.Fixed(n * stateIDSize)
	c.res.Uint32(uint32(n))
	for range n {
		c.res.Uint32(uint32(nfsproto.ErrBadStateID))
	}
	return nfsproto.OK
}

// open answers NFS4ERR_ISDIR for a junction as for a directory. Linux then falls
// back to LOOKUP, where NFS4ERR_MOVED would make it try to migrate the whole mount.
func (c *compound) open() status {
	c.args.Uint32() // seqid
	access, deny := c.args.Uint32(), c.args.Uint32()
	client := c.readStateOwner()
	create, exclusive := c.readOpenHow()
	outcome := c.readOpenClaim(create, exclusive)
	if c.args.Err() != nil {
		return nfsproto.ErrBadXDR
	}
	if c.from.Minor > 0 {
		access &= 0xff // the rest says which delegations are wanted
	} else if st := c.server.state.Use(c.from, client); st != nfsproto.OK {
		return st
	}
	if access == 0 || access > shareBoth || deny > shareBoth {
		return nfsproto.ErrInval
	}
	return outcome
}

// readOpenHow reads an openflag4.
func (c *compound) readOpenHow() (create, exclusive bool) {
	if !c.args.Bool() {
		return false, false
	}
	mode := c.args.Uint32()
	switch {
	case mode == createUnchecked, mode == createGuarded:
		c.skipAttrs()
	case mode == createExclusive:
		c.args.Fixed(nfsproto.VerifierSize)
	case mode == createExclusive41 && c.from.Minor > 0:
		c.args.Fixed(nfsproto.VerifierSize)
		c.skipAttrs()
	default:
		c.args.Fail(xdr.ErrValue)
	}
	return true, mode != createUnchecked
}

// readOpenClaim reads an open_claim4, and returns why its file cannot be opened.
func (c *compound) readOpenClaim(create, exclusive bool) status {
	claim := c.args.Uint32()
	if claim > claimDelegPrevFH || claim >= claimFH && c.from.Minor == 0 {
		c.args.Fail(xdr.ErrValue)
	}
	switch claim {
	case claimNull:
		node, _, st := c.readEntry()
		switch {
		case st == nfsproto.ErrNoEnt && create:
			return nfsproto.ErrROFS
		case st == nfsproto.OK && exclusive:
			return nfsproto.ErrExist
		case st == nfsproto.OK && node.Stat().Kind == Symlink: // RFC 7530 16.16.6
			return nfsproto.ErrSymlink
		}
		return cmp.Or(st, nfsproto.ErrIsDir)
	case claimFH:
		return nfsproto.ErrIsDir
	case claimDelegateCur:
		c.args.Fixed(stateIDSize)
		_, badName := c.readName()
		return cmp.Or(badName, nfsproto.ErrBadStateID)
	case claimDelegCurFH:
		c.args.Fixed(stateIDSize)
		return nfsproto.ErrBadStateID
	case claimPrevious:
		c.args.Uint32()
	case claimDelegatePrev:
		c.args.Opaque(maxRecord)
		if c.from.Minor == 0 { // RFC 7530 10.2.1; a later OPEN may not say so
			return nfsproto.ErrNotSupp
		}
	}
	return nfsproto.ErrNoGrace // the rest are reclaims
}
