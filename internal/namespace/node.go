package namespace

import (
	"cmp"
	"iter"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/google/btree"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// WildcardName is the name of the junction that answers for names without an entry.
const WildcardName = "*"

// Node is a directory, a junction or a symbolic link. Its methods are safe for concurrent use,
// also after it has been removed. A move makes another Node with the same id.
type Node struct {
	id, cookie Stamp
	parent     *directory
	name       string
	// target is a junction's fileset, or the replicas of a fileset's root directory.
	target atomic.Pointer[target]
	dir    *directory // nil for a junction
	next   *Node      // in its bucket of the parent's nameSet
}

// directory is what stays of a directory when it moves, so that its entries need not know.
// A link has one too, which is always empty: a field for its target would cost every junction memory.
type directory struct {
	tree    *tree
	node    atomic.Pointer[Node]
	link    string
	fileset *Node // the root of the fileset that this directory is in
	change  atomic.Uint64
	listed  atomic.Int64 // the length of byCookie

	// Guarded by tree.mu.
	byName   nameSet
	byCookie *btree.BTreeG[listing] // all but the wildcard
}

// listing is an entry's place in READDIR order.
type listing struct {
	cookie Stamp
	node   *Node
}

// ID returns the node's fileid.
func (n *Node) ID() Stamp { return n.id }

// Cookie returns the node's place in its directory's listing.
func (n *Node) Cookie() Stamp { return n.cookie }

// Name returns the node's name in its parent.
func (n *Node) Name() string { return n.name }

// Parent returns the directory that holds n, or nil for the root.
func (n *Node) Parent() *Node {
	if n.parent == nil {
		return nil
	}
	return n.parent.node.Load()
}

// Link returns the target of a symbolic link, and "" for anything else.
func (n *Node) Link() string {
	if n.dir == nil {
		return ""
	}
	return n.dir.link
}

// IsDirectory reports whether n is neither a junction nor a link.
func (n *Node) IsDirectory() bool { return n.dir != nil && n.dir.link == "" }

// IsJunction reports whether n is a junction, which a wildcard is too.
func (n *Node) IsJunction() bool { return n.dir == nil }

// IsWildcard reports whether n answers for the names that its directory lacks.
func (n *Node) IsWildcard() bool { return n.name == WildcardName }

// FilesetRoot returns the root of the fileset that n is in. A junction is its own.
func (n *Node) FilesetRoot() *Node {
	if n.dir == nil {
		return n
	}
	return n.dir.fileset
}

// Target returns a junction's FSN, or the replication FSN of a fileset's root
// directory, with ok false if there is none. If the built-in NSDB holds that FSN,
// it returns its fileset too.
func (n *Node) Target() (fsn fedfs.FSN, builtin *fedfs.Fileset, ok bool) {
	t := n.target.Load()
	if t == nil {
		return fedfs.FSN{}, nil, false
	}
	return t.fsn, t.builtin.Load(), true
}

// Path returns the node's one path.
func (n *Node) Path() pathname.Path {
	var names []string
	for ; n.parent != nil; n = n.Parent() {
		names = append(names, n.name)
	}
	slices.Reverse(names)
	path, _ := pathname.New(names...) // it was a Path when the node was made
	return path
}

func (n *Node) key() entryKey {
	if n.parent == nil {
		return entryKey{}
	}
	return entryKey{n.Parent().id, n.name}
}

// Options returns the node's own mount options, without those that it inherits.
func (n *Node) Options() string {
	t := cmp.Or(n.parent, n.dir).tree
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.options[n.id]
}

// Change returns the stamp of the last change to a directory's entries.
func (n *Node) Change() Stamp {
	if n.dir == nil {
		return n.id
	}
	return Stamp(n.dir.change.Load())
}

// Len returns the number of entries that Next lists.
func (n *Node) Len() int {
	if n.dir == nil {
		return 0
	}
	return int(n.dir.listed.Load())
}

// Child returns the entry with exactly that name, or nil.
func (n *Node) Child(name string) *Node {
	if n.dir == nil {
		return nil
	}
	n.dir.tree.mu.RLock()
	defer n.dir.tree.mu.RUnlock()
	return n.dir.byName.find(name)
}

// Match returns the entry that a client gets for name: its own, or else the
// directory's wildcard. A wildcard does not answer for names that start with a dot,
// which programs probe for everywhere, nor for "*", which is a pattern that a shell
// failed to expand.
func (n *Node) Match(name []byte) *Node {
	if n.dir == nil || len(name) == 0 || string(name) == WildcardName {
		return nil
	}
	n.dir.tree.mu.RLock()
	defer n.dir.tree.mu.RUnlock()
	if child := n.dir.byName.findBytes(name); child != nil || name[0] == '.' {
		return child
	}
	return n.dir.byName.find(WildcardName)
}

// Next returns the entry with the lowest cookie above after, or nil. It skips the
// wildcard.
func (n *Node) Next(after Stamp) *Node {
	var next [1]*Node
	n.List(after, next[:])
	return next[0]
}

// List is Next for as many entries as fit into room. It returns them.
func (n *Node) List(after Stamp, room []*Node) []*Node {
	if !n.IsDirectory() || after+1 == 0 || len(room) == 0 {
		return nil
	}
	count := 0
	n.dir.tree.mu.RLock()
	defer n.dir.tree.mu.RUnlock()
	n.dir.byCookie.AscendGreaterOrEqual(listing{cookie: after + 1}, func(l listing) bool {
		room[count] = l.node
		count++
		return count < len(room)
	})
	return room[:count]
}

// Children returns a directory's entries, the wildcard included, sorted by name.
func (n *Node) Children() []*Node {
	children := make([]*Node, 0, n.Len()+1)
	if wildcard := n.Child(WildcardName); wildcard != nil {
		children = append(children, wildcard)
	}
	// Some at a time, so that a large directory does not keep the tree locked.
	var room [64]*Node
	for some := n.List(0, room[:]); len(some) > 0; some = n.List(some[len(some)-1].cookie, room[:]) {
		children = append(children, some...)
	}
	slices.SortFunc(children, func(a, b *Node) int { return strings.Compare(a.name, b.name) })
	return children
}

// Walk yields everything below n: by name, and each directory before its entries.
// It holds no lock meanwhile, and may or may not see changes made after its start.
func (n *Node) Walk() iter.Seq[*Node] {
	return func(yield func(*Node) bool) { n.walk(yield) }
}

// AndBelow is Walk, with n itself first.
func (n *Node) AndBelow() iter.Seq[*Node] {
	return func(yield func(*Node) bool) { _ = yield(n) && n.walk(yield) }
}

func (n *Node) walk(yield func(*Node) bool) bool {
	if n.dir == nil {
		return true
	}
	for _, child := range n.Children() {
		if !yield(child) || !child.walk(yield) {
			return false
		}
	}
	return true
}
