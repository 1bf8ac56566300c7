package nfs4

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
)

// A filehandle is a version byte, the tree's ID and a big-endian FileID. Clients
// keep handles for as long as they stay mounted, so this form must always be read.
const (
	handleVersion = 1
	handleTree    = 1
	handleFile    = handleTree + 16
	handleSize    = handleFile + 8
)

// wildcardBit marks the FileIDs of the names that wildcards answer.
const wildcardBit FileID = 1 << 63

// object is what a current or saved filehandle refers to. The zero value is no filehandle.
type object struct {
	node Node
	name []byte // the name that was looked up, if node is a wildcard
	stat Stat
	// failure is the object's rdattr_error, which only READDIR sets.
	failure status
}

func (o *object) set(node Node) {
	o.stat = node.Stat()
	o.node, o.name, o.failure = node, nil, nfsproto.OK
}

// absent reports whether o is the root of an absent file system.
func (o *object) absent() bool { return o.stat.Kind == Junction || o.stat.Kind == Wildcard }

func (o *object) fileID() FileID {
	if o.stat.Kind == Wildcard {
		return wildcardID(o.stat.ID, o.name)
	}
	return o.stat.ID
}

func (o *object) fileset() FileID {
	if o.absent() {
		return o.fileID()
	}
	return o.stat.Fileset
}

// wildcardID gives a name its identity without storing it. The hash is
// cryptographic so that users cannot pick names that collide with others'.
func wildcardID(wildcard FileID, name []byte) FileID {
	var buf [8 + pathname.MaxName]byte
	sum := sha256.Sum256(append(binary.BigEndian.AppendUint64(buf[:0], uint64(wildcard)), name...))
	return FileID(binary.BigEndian.Uint64(sum[:])) | wildcardBit
}

func (c *compound) encodeHandle(o *object) {
	h := [handleSize]byte{handleVersion}
	*(*[16]byte)(h[handleTree:]) = c.server.tree.ID()
	binary.BigEndian.PutUint64(h[handleFile:], uint64(o.stat.ID))
	c.res.Opaque(h[:])
}

func (c *compound) putFH() status {
	h := c.args.Opaque(nfsproto.MaxHandleSize)
	if len(h) != handleSize || h[0] != handleVersion {
		return nfsproto.ErrBadHandle
	}
	id := FileID(binary.BigEndian.Uint64(h[handleFile:]))
	if id&wildcardBit != 0 {
		return nfsproto.ErrBadHandle
	}
	if [16]byte(h[handleTree:]) != c.server.tree.ID() {
		return nfsproto.ErrStale
	}
	node := c.server.tree.Directory(id)
	if node == nil {
		return nfsproto.ErrStale
	}
	c.current.set(node)
	return nfsproto.OK
}

func (c *compound) putRootFH() status {
	c.current.set(c.server.tree.Root())
	return nfsproto.OK
}

func (c *compound) getFH() status {
	c.encodeHandle(&c.current)
	return nfsproto.OK
}

func (c *compound) saveFH() status {
	c.saved = c.current
	return nfsproto.OK
}

func (c *compound) restoreFH() status {
	switch {
	case c.saved.node != nil:
		c.current = c.saved
		return nfsproto.OK
	case c.from.Minor == 0:
		return nfsproto.ErrRestoreFH
	}
	return nfsproto.ErrNoFileHandle // RFC 5661 15.2
}
