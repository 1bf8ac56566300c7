package referral

import (
	"runtime"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/nfs4"
)

// Tree shows a namespace to the NFS server.
func Tree(ns *namespace.Namespace) nfs4.Tree { return tree{ns} }

type tree struct{ ns *namespace.Namespace }

func (t tree) ID() [16]byte    { return t.ns.ID() }
func (t tree) Root() nfs4.Node { return wrap(t.ns.Root()) }

func (t tree) Directory(id nfs4.FileID) nfs4.Node { return wrap(t.ns.Present(namespace.Stamp(id))) }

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

// List implements nfs4.Lister.
func (n node) List(entries []nfs4.Node, after nfs4.Cookie) []nfs4.Node {
	var room [32]*namespace.Node
	var initials byte
	for _, entry := range n.Node.List(namespace.Stamp(after), room[:min(len(room), cap(entries)-len(entries))]) {
		entries = append(entries, node{entry})
		// A large directory's nodes lie all over the heap. Reading them in one
		// short loop lets the processor fetch them side by side, which saves
		// a quarter of a page's processor time at a million junctions.
		initials |= entry.Name()[0]
	}
	runtime.KeepAlive(initials)
	return entries
}

// LinkTarget implements nfs4.Linker.
func (n node) LinkTarget() string { return n.Link() }

func (n node) Stat() nfs4.Stat {
	id, cookie := nfs4.FileID(n.ID()), nfs4.Cookie(n.Cookie())
	switch {
	case n.IsWildcard():
		return nfs4.Stat{Kind: nfs4.Wildcard, ID: id, Cookie: cookie, Fileset: id}
	case n.IsJunction():
		return nfs4.Stat{Kind: nfs4.Junction, ID: id, Cookie: cookie, Fileset: id}
	}
	kind, change := nfs4.Directory, n.Change()
	if n.Link() != "" {
		kind = nfs4.Symlink
	}
	return nfs4.Stat{
		Kind: kind, ID: id, Cookie: cookie, Fileset: nfs4.FileID(n.FilesetRoot().ID()),
		Change: uint64(change), Modified: change.Time(), Entries: n.Len(),
	}
}
