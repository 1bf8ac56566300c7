package gateway

import (
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/nfs4"
)

// tree shows the namespace to the NFS server.
type tree struct{ ns *namespace.Namespace }

func (t tree) ID() [16]byte    { return t.ns.ID() }
func (t tree) Root() nfs4.Node { return wrap(t.ns.Root()) }

func (t tree) Directory(id nfs4.FileID) nfs4.Node { return wrap(t.ns.Directory(namespace.Stamp(id))) }

// node is one pointer wide, so it goes into an interface without an allocation.
type node struct{ *namespace.Node }

func wrap(n *namespace.Node) nfs4.Node {
	if n == nil {
		return nil
	}
	return node{n}
}

func (n node) Parent() nfs4.Node                { return wrap(n.Node.Parent()) }
func (n node) Lookup(name []byte) nfs4.Node     { return wrap(n.Match(name)) }
func (n node) Next(after nfs4.Cookie) nfs4.Node { return wrap(n.Node.Next(namespace.Stamp(after))) }

func (n node) Stat() nfs4.Stat {
	stat := nfs4.Stat{ID: nfs4.FileID(n.ID()), Cookie: nfs4.Cookie(n.Cookie()), Fileset: nfs4.FileID(n.FilesetRoot().ID())}
	switch {
	case n.IsWildcard():
		stat.Kind = nfs4.Wildcard
	case n.IsJunction():
		stat.Kind = nfs4.Junction
	default:
		change := n.Change()
		stat.Kind, stat.Change, stat.Modified, stat.Entries = nfs4.Directory, uint64(change), change.Time(), n.Len()
	}
	return stat
}
