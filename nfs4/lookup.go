package nfs4

import (
	"bytes"
	"unicode/utf8"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
)

// readName reads a component4 and says what is wrong with it (RFC 7530 12.7, 16.13.5).
func (c *compound) readName() ([]byte, status) {
	name := c.args.Opaque(maxRecord)
	switch {
	case len(name) > pathname.MaxName:
		return nil, nfsproto.ErrNameTooLong
	case len(name) == 0:
		return nil, nfsproto.ErrInval
	case isPlain(name):
	case !utf8.Valid(name):
		return nil, nfsproto.ErrInval
	case bytes.IndexByte(name, '/') >= 0 || bytes.IndexByte(name, 0) >= 0:
		return nil, nfsproto.ErrBadChar
	case string(name) == "." || string(name) == "..":
		return nil, nfsproto.ErrBadName
	}
	return name, nfsproto.OK
}

// isPlain passes most names in one look at each byte. Those that it fails may still be good.
func isPlain(name []byte) bool {
	for _, b := range name {
		if b == 0 || b == '/' || b >= utf8.RuneSelf {
			return false
		}
	}
	return name[0] != '.'
}

// readEntry reads a name and finds it in the current directory.
func (c *compound) readEntry() (Node, []byte, status) {
	name, st := c.readName()
	if st != nfsproto.OK {
		return nil, nil, st
	}
	node := c.current.node.Lookup(name)
	if node == nil {
		return nil, nil, nfsproto.ErrNoEnt
	}
	return node, name, nfsproto.OK
}

// lookup succeeds on a junction: it is the next operation that gets
// NFS4ERR_MOVED (RFC 7530 8.2).
func (c *compound) lookup() status {
	node, name, st := c.readEntry()
	if st != nfsproto.OK {
		return st
	}
	c.current.set(node)
	if c.current.stat.Kind == Wildcard {
		c.current.name = name
	}
	return nfsproto.OK
}

func (c *compound) lookupParent() status {
	parent := c.current.node.Parent()
	if parent == nil {
		return nfsproto.ErrNoEnt
	}
	c.current.set(parent)
	return nfsproto.OK
}

// access lets everyone read and search, and nobody change (RFC 7530 16.1).
func (c *compound) access() status {
	const (
		granted = nfsproto.AccessRead | nfsproto.AccessLookup
		// The other rights have no meaning for our directories.
		known = granted | nfsproto.AccessModify | nfsproto.AccessExtend | nfsproto.AccessDelete
	)
	asked := nfsproto.Access(c.args.Uint32())
	c.res.Uint32(uint32(asked & known))
	c.res.Uint32(uint32(asked & granted))
	return nfsproto.OK
}
