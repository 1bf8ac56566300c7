package nfs4

import "github.com/fedgate/fedgate/internal/nfs/nfsproto"

func (o *object) target() string {
	if link, ok := o.node.(Linker); ok {
		return link.LinkTarget()
	}
	return ""
}

func (c *compound) readLink() status {
	switch {
	case c.current.stat.Kind == Symlink:
		c.res.Text(c.current.target())
		return nfsproto.OK
	case c.from.Minor == 0:
		return nfsproto.ErrInval // RFC 7530 16.25.5
	}
	return nfsproto.ErrWrongType // RFC 5661 18.24.4
}

// checkOnLink refuses what needs a directory or a file, with a status that the operation
// may have (RFC 7530 13.2, RFC 5661 15.2).
func (c *compound) checkOnLink(op nfsproto.Op) status {
	switch op {
	case nfsproto.OpLookup, nfsproto.OpLookupP, nfsproto.OpOpen, nfsproto.OpRead, nfsproto.OpWrite, nfsproto.OpCommit:
		return nfsproto.ErrSymlink
	case nfsproto.OpReadDir, nfsproto.OpSecInfo, nfsproto.OpCreate, nfsproto.OpRemove, nfsproto.OpRename, nfsproto.OpLink:
		return nfsproto.ErrNotDir
	case nfsproto.OpLock, nfsproto.OpLockT, nfsproto.OpOpenConfirm:
		if c.from.Minor == 0 {
			return nfsproto.ErrInval
		}
		return nfsproto.ErrSymlink
	}
	return nfsproto.OK
}

// byKind returns an attribute that is written in one way for a directory, and in another for a link.
func byKind(directory, link encodeFunc) encodeFunc {
	return func(c *compound, o *object) {
		if o.stat.Kind == Symlink {
			link(c, o)
		} else {
			directory(c, o)
		}
	}
}

func (c *compound) encodeSymlinkSupport(*object) {
	_, supported := c.server.tree.Root().(Linker)
	c.res.Bool(supported)
}
