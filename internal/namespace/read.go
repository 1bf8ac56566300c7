package namespace

import (
	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// ID returns the id that the namespace got when its store was first used. A restore
// can change it, so ask each time: that takes no lock.
func (ns *Namespace) ID() uuid.UUID { return *ns.tree.Load().id.Load() }

// Root returns the root directory.
func (ns *Namespace) Root() *Node { return ns.tree.Load().root.Load() }

// Directory returns the directory with the given id, or nil.
func (ns *Namespace) Directory(id Stamp) *Node {
	t := ns.tree.Load()
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.directories[id]
}

// Present returns the directory or the link with the given id, or nil. Only those have filehandles.
func (ns *Namespace) Present(id Stamp) *Node {
	t := ns.tree.Load()
	t.mu.RLock()
	defer t.mu.RUnlock()
	if n := t.directories[id]; n != nil {
		return n
	}
	return t.links[id]
}

// Find returns the node at path. It fails with ErrNotFound, ErrNotLocal or ErrThroughLink.
func (ns *Namespace) Find(path pathname.Path) (*Node, error) {
	n := ns.Root()
	for name := range path.All() {
		if n.IsJunction() {
			return nil, pathError(n.Path(), ErrNotLocal)
		} else if n.Link() != "" {
			return nil, ThroughLink(n.Path(), n.Link())
		}
		if n = n.Child(name); n == nil {
			return nil, pathError(path, ErrNotFound)
		}
	}
	return n, nil
}

// Builtin returns what the built-in NSDB holds under an FSN's UUID, or nil.
func (ns *Namespace) Builtin(id uuid.UUID) *fedfs.Fileset {
	t := ns.tree.Load()
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.builtin(id)
}

// Settings returns the stored settings. The result never changes; a change of
// settings makes a new one.
func (ns *Namespace) Settings() *Settings { return ns.tree.Load().settings.Load() }

// References returns how many junctions and replicated filesets name an NSDB.
func (ns *Namespace) References(name fedfs.NSDBName) int {
	t := ns.tree.Load()
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.nsdbRefs[name]
}

// Targets returns how many entries at or below a path have each FSN.
func (ns *Namespace) Targets(path pathname.Path) map[fedfs.FSN]int {
	counts := map[fedfs.FSN]int{}
	top, err := ns.Find(path)
	if err != nil {
		return counts
	}
	for n := range top.AndBelow() {
		if fsn, _, ok := n.Target(); ok {
			counts[fsn]++
		}
	}
	return counts
}
