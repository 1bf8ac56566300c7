package nfs4_test

import (
	"fmt"
	"runtime"
	"testing"
	"weak"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/fedgate/fedgate/nfs4"
)

// listerTree has a root that is a Lister, and gives at most so many entries at once.
type listerTree struct {
	*fakeTree
	most int
}

type lister struct {
	nfs4.Node
	most int
}

func (t listerTree) Root() nfs4.Node { return lister{t.root.Lookup([]byte("big")), t.most} }

func (lister) Next(nfs4.Cookie) nfs4.Node { panic("a Lister is asked for one entry") }

func (l lister) List(entries []nfs4.Node, after nfs4.Cookie) []nfs4.Node {
	for n := l.Node.Next(after); n != nil && len(entries) < min(cap(entries), l.most); n = l.Node.Next(n.Stat().Cookie) {
		entries = append(entries, n)
	}
	return entries
}

func TestListerGivesEveryEntryOnce(t *testing.T) {
	for _, size := range []int{0, 1, 32, 33, 200} {
		tree := newTree()
		fill(tree, size)
		for _, most := range []int{1, 5, 1000} {
			c := serve(t, tree, nfs4.Config{Tree: listerTree{tree, most}}).mount(1)
			var cookie uint64
			listed := 0
			for eof := false; !eof; {
				var entries []*v4.Entry4
				entries, eof = c.page("/", readDir(cookie, 0, 1500, v4.FATTR4_RDATTR_ERROR))
				for _, e := range entries {
					equal(t, e.Name, fmt.Sprintf("%04d", listed))
					cookie, listed = e.Cookie, listed+1
				}
			}
			equal(t, listed, size)
		}
	}
}

func TestListingKeepsNoNode(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // so that all calls share their working memory
	tree := newTree()
	fill(tree, 1)
	c := serve(t, tree, nfs4.Config{}).mount(0)
	c.list("/big", v4.FATTR4_RDATTR_ERROR)
	dir := tree.root.Lookup([]byte("big")).(*fakeNode)
	tree.mu.Lock()
	entry := weak.Make(dir.entries[0])
	dir.entries = nil
	tree.mu.Unlock()
	for range 3 {
		c.ok(putRoot)
		runtime.GC()
	}
	if entry.Value() != nil {
		t.Error("an entry that was listed and then removed is still in memory")
	}
}
