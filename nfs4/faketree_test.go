package nfs4_test

import (
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/nfs4"
)

// fakeTree is a Tree and a Locator in memory.
type fakeTree struct {
	id      [16]byte
	queries atomic.Int64
	// resolve, if it is set before the first call, answers every query in place of the cache.
	resolve func(context.Context, nfs4.Query, *nfs4.Referral) error

	mu     sync.RWMutex
	root   *fakeNode
	lastID nfs4.FileID
	dirs   map[nfs4.FileID]*fakeNode
}

type fakeNode struct {
	tree      *fakeTree
	parent    *fakeNode
	name      string
	stat      nfs4.Stat
	entries   []*fakeNode
	locations []nfs4.Location
}

// The IDs that newTree gives.
const (
	rootID = iota + 1
	projID
	junctionID
	subID
	homeID
	wildcardID
)

var modified = time.Unix(1_700_000_000, 5)

// newTree returns /proj/a (a junction), /proj/sub and /home/* (a wildcard).
func newTree() *fakeTree {
	t := &fakeTree{id: [16]byte([]byte("a test namespace")), lastID: rootID}
	t.root = &fakeNode{tree: t, stat: nfs4.Stat{ID: rootID, Fileset: rootID, Modified: modified}}
	t.dirs = map[nfs4.FileID]*fakeNode{rootID: t.root}
	t.add("/proj", nfs4.Directory)
	t.add("/proj/a", nfs4.Junction, location("127.0.0.2", "/export/a"), location("127.0.0.3", "/"))
	t.add("/proj/sub", nfs4.Directory)
	t.add("/home", nfs4.Directory)
	t.add("/home/*", nfs4.Wildcard, location("127.0.0.4", "/home"))
	return t
}

func location(server, path string) nfs4.Location {
	return nfs4.Location{Server: server, Path: pathname.MustParse(path)}
}

func (t *fakeTree) find(path string) *fakeNode {
	n := t.root
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		n = n.entry(name)
	}
	return n
}

func (t *fakeTree) add(path string, kind nfs4.Kind, locations ...nfs4.Location) *fakeNode {
	t.mu.Lock()
	defer t.mu.Unlock()
	dir, name := pathname.MustParse(path).Split()
	parent := t.find(dir.String())
	t.lastID++
	n := &fakeNode{tree: t, parent: parent, name: name, locations: locations, stat: nfs4.Stat{
		Kind: kind, ID: t.lastID, Cookie: nfs4.Cookie(t.lastID + 2), Fileset: t.lastID, Modified: modified,
	}}
	if kind == nfs4.Directory || kind == nfs4.Symlink {
		n.stat.Fileset, t.dirs[n.stat.ID] = parent.stat.Fileset, n
	}
	parent.entries = append(parent.entries, n)
	parent.stat.Entries++
	parent.stat.Change++
	return n
}

func (t *fakeTree) remove(path string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.find(path)
	delete(t.dirs, n.stat.ID)
	n.parent.entries = slices.DeleteFunc(n.parent.entries, func(e *fakeNode) bool { return e == n })
	n.parent.stat.Entries--
	n.parent.stat.Change++
}

// relocate changes the locations of /proj/a.
func (t *fakeTree) relocate(locations ...nfs4.Location) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.find("/proj/a").locations = locations
}

func (t *fakeTree) ID() [16]byte    { return t.id }
func (t *fakeTree) Root() nfs4.Node { return t.root }

func (t *fakeTree) Directory(id nfs4.FileID) nfs4.Node {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.dirs[id].orNil()
}

func (t *fakeTree) Cached(q nfs4.Query, r *nfs4.Referral) bool {
	t.queries.Add(1)
	t.mu.RLock()
	defer t.mu.RUnlock()
	r.Locations = append(r.Locations, q.Node.(*fakeNode).locations...)
	return t.resolve == nil
}

func (t *fakeTree) Resolve(ctx context.Context, q nfs4.Query, r *nfs4.Referral) error {
	return t.resolve(ctx, q, r)
}

func (n *fakeNode) orNil() nfs4.Node {
	if n == nil {
		return nil
	}
	return n
}

func (n *fakeNode) entry(name string) *fakeNode {
	for _, e := range n.entries {
		if e.name == name {
			return e
		}
	}
	return nil
}

func (n *fakeNode) LinkTarget() string { return "../" + n.name }
func (n *fakeNode) Name() string       { return n.name }
func (n *fakeNode) Parent() nfs4.Node  { return n.parent.orNil() }

func (n *fakeNode) Stat() nfs4.Stat {
	n.tree.mu.RLock()
	defer n.tree.mu.RUnlock()
	return n.stat
}

func (n *fakeNode) Lookup(name []byte) nfs4.Node {
	n.tree.mu.RLock()
	defer n.tree.mu.RUnlock()
	if e := n.entry(string(name)); e != nil {
		return e
	}
	return n.entry("*").orNil()
}

func (n *fakeNode) Next(after nfs4.Cookie) nfs4.Node {
	n.tree.mu.RLock()
	defer n.tree.mu.RUnlock()
	for _, e := range n.entries {
		if e.stat.Cookie > after && e.stat.Kind != nfs4.Wildcard {
			return e
		}
	}
	return nil
}
