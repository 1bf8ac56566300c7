package namespace

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/google/btree"
	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace/store"
)

const btreeDegree = 32

// tree is the memory that the store's records build.
type tree struct {
	id       atomic.Pointer[uuid.UUID] // that of head, for readers without a lock
	root     atomic.Pointer[Node]
	settings atomic.Pointer[Settings]

	// mu is held for the whole of a batch, so that readers never see half of one.
	// Whoever holds Namespace.steady may read without it.
	mu          sync.RWMutex
	head        head
	writer      uint64 // see Lineage
	directories map[Stamp]*Node
	links       map[Stamp]*Node
	junctions   int
	options     map[Stamp]string // by id, so that a node without any pays nothing
	targets     *targetSet
	nsdbRefs    map[fedfs.NSDBName]int
	access      access
	// resumed has, for each change that a commit since the load went on with or took back, the head's stamp after that.
	resumed map[uint64]Stamp

	// For the feed alone.
	decoder  decoder
	freeList *btree.FreeListG[listing]
	// During a load, the entries of the directory being read wait here, so that its nameSet
	// is made once at its full size. Growing it would leave as much garbage as it holds.
	loading bool
	waiting []*Node
	// orphans holds entries that came before their directory, by its id. A directory may be
	// younger than what it holds, and so sort after that.
	orphans map[Stamp][]entry
	// leaving holds what a batch has taken from its place, by id. It may turn up in another.
	leaving map[Stamp]*Node
}

func newTree() *tree {
	t := &tree{
		writer:      newWriter(),
		directories: map[Stamp]*Node{},
		links:       map[Stamp]*Node{},
		options:     map[Stamp]string{},
		orphans:     map[Stamp][]entry{},
		targets:     newTargetSet(),
		nsdbRefs:    map[fedfs.NSDBName]int{},
		freeList:    btree.NewFreeListG[listing](btree.DefaultFreeListSize),
		access:      newAccess(),
		resumed:     map[uint64]Stamp{},
	}
	t.id.Store(&uuid.UUID{})
	t.settings.Store(&Settings{})
	return t
}

// loadTree builds a tree from a whole store. The order of the keys puts the head first.
func loadTree(records store.Records) (*tree, error) {
	t := newTree()
	t.loading = true
	for r, err := range records {
		if err == nil && t.head.stamp == 0 && string(r.Key) != HeadKey {
			err = fmt.Errorf("%w: it has no head record", store.ErrDamaged)
		}
		if err == nil {
			err = t.apply(r)
		}
		if err != nil {
			return nil, err
		}
	}
	t.enterWaiting()
	t.loading, t.waiting = false, nil
	if t.head.stamp != 0 && t.root.Load() == nil {
		return nil, fmt.Errorf("%w: it has no root directory", store.ErrDamaged)
	}
	return t, t.checkOrphans()
}

func (t *tree) applyBatch(records []store.Record) error {
	slices.SortFunc(records, store.ByKey)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.vacate(records)
	for _, r := range records {
		if err := t.apply(r); err != nil {
			return err
		}
	}
	for _, n := range t.leaving {
		t.release(n.target.Load()) // which n keeps, for a request that has it in hand
	}
	t.leaving = nil
	return t.checkOrphans()
}

// vacate empties each place that a batch gives to another entry, or to none.
func (t *tree) vacate(records []store.Record) {
	t.leaving = map[Stamp]*Node{}
	for _, r := range records {
		if !bytes.HasPrefix(r.Key, []byte(entryPrefix)) {
			continue
		}
		if e, err := t.decoder.entry(r); err == nil { // or else apply reports it
			if n := t.node(e.entryKey); n != nil && (n.id != e.id || n.cookie != e.cookie) {
				t.leaving[n.id] = n
			}
		}
	}
	for _, n := range t.leaving {
		t.unlink(n)
	}
}

func (t *tree) apply(r store.Record) (err error) {
	switch {
	case string(r.Key) == HeadKey:
		var h head
		if h, err = decodeHead(r.Value); err == nil {
			t.head = h
			t.id.Store(&h.namespace)
		}
	case bytes.HasPrefix(r.Key, []byte(filesetPrefix)):
		err = t.applyFileset(r)
	case bytes.HasPrefix(r.Key, []byte(historyPrefix)):
		t.notePart(r)
	case bytes.HasPrefix(r.Key, []byte(entryPrefix)):
		err = t.applyEntry(r)
	case isAccessKey(string(r.Key)):
		err = t.access.apply(r)
	default:
		var s *Settings
		if s, err = t.settings.Load().with(r); err == nil {
			t.settings.Store(s)
		}
	}
	if err != nil && !errors.Is(err, ErrNewerFormat) {
		return fmt.Errorf("%w: record %.80q: %w", store.ErrDamaged, r.Key, err)
	}
	return err
}

func (t *tree) notePart(r store.Record) {
	if t.loading || len(r.Value) == 0 {
		return
	}
	p, _ := decodePart(0, r.Value) // whoever reads the history reports damage
	if p.Index > 0 {
		t.resumed[p.Change] = t.head.stamp
	}
	if p.Undoes != 0 {
		t.resumed[p.Undoes] = t.head.stamp
	}
}

func (t *tree) applyFileset(r store.Record) error {
	id, fileset, err := t.decoder.fileset(r)
	if err != nil {
		return err
	}
	target := t.targets.obtain(fedfs.FSN{UUID: id, NSDB: fedfs.Builtin()})
	target.builtin.Store(fileset)
	t.dropIfUnused(target)
	return nil
}

func (t *tree) applyEntry(r store.Record) error {
	e, err := t.decoder.entry(r)
	if err != nil {
		return err
	}
	return t.put(e)
}

func (t *tree) put(e entry) (err error) {
	if e.id == 0 {
		return nil
	} else if e.parent != 0 && t.directories[e.parent] == nil {
		t.orphans[e.parent] = append(t.orphans[e.parent], e)
		return nil
	}
	n := t.node(e.entryKey)
	if n == nil {
		if n, err = t.link(e); err != nil {
			return err
		}
	}
	t.retarget(n, e.fsn)
	if delete(t.options, n.id); e.options != "" {
		t.options[n.id] = e.options
	}
	if n.dir != nil {
		n.dir.change.Store(uint64(e.change))
		orphans := t.orphans[n.id]
		delete(t.orphans, n.id)
		for _, orphan := range orphans {
			err = errors.Join(err, t.put(orphan))
		}
	}
	return err
}

// checkOrphans comes after a whole load or batch.
func (t *tree) checkOrphans() error {
	for _, orphans := range t.orphans {
		return fmt.Errorf("%w: record %.80q: its directory is missing", store.ErrDamaged, orphans[0].key())
	}
	return nil
}

func (t *tree) node(key entryKey) *Node {
	if key == (entryKey{}) {
		return t.root.Load()
	}
	if parent := t.directories[key.parent]; parent != nil {
		return parent.dir.byName.find(key.name)
	}
	return nil
}

// entry returns the entry under key, which has an id of 0 if there is none.
func (t *tree) entry(key entryKey) entry {
	n := t.node(key)
	if n == nil {
		return entry{entryKey: key}
	}
	e := entry{entryKey: key, id: n.id, cookie: n.cookie, change: n.Change(), junction: n.IsJunction(), options: t.options[n.id], link: n.Link()}
	e.filesetRoot = !e.junction && n.FilesetRoot() == n
	e.fsn, _, _ = n.Target()
	return e
}

// value returns what the history would hold for a key, or nil.
func (t *tree) value(key string) []byte {
	if id, ok := parseFilesetKey(key); ok {
		return filesetRecord(id, t.builtin(id)).Value
	} else if isAccessKey(key) {
		return t.access.value(key)
	} else if !strings.HasPrefix(key, entryPrefix) {
		return t.settings.Load().value(key)
	}
	k, _ := decodeEntryKey([]byte(key))
	return t.entry(k).timeless()
}

func (t *tree) currentHead() head {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.head
}

// present returns the directory or the link with an id, or nil.
func (t *tree) present(id Stamp) *Node { return cmp.Or(t.directories[id], t.links[id]) }

func (t *tree) link(e entry) (*Node, error) {
	n := &Node{id: e.id, cookie: e.cookie, name: e.name}
	if parent := t.directories[e.parent]; parent != nil {
		n.parent = parent.dir
	} else if (e.entryKey != entryKey{} || !e.filesetRoot) {
		return nil, errors.New("it is not a root directory")
	}
	if t.present(e.id) != nil {
		return nil, errors.New("another entry has its id")
	}
	if moved := t.leaving[e.id]; moved != nil && moved.IsJunction() == e.junction && moved.Link() == e.link {
		n.dir = moved.dir
		n.target.Store(moved.target.Load())
		delete(t.leaving, e.id)
	} else if !e.junction {
		n.dir = t.newDirectory(n, e)
	}
	switch {
	case e.junction:
		t.junctions++
	case e.link != "":
		t.links[n.id] = n
	default:
		t.directories[n.id] = n
	}
	if n.dir != nil {
		n.dir.change.Store(uint64(e.change))
		n.dir.node.Store(n)
	}
	switch {
	case n.parent == nil:
		t.root.Store(n)
	case t.loading:
		if len(t.waiting) > 0 && t.waiting[0].parent != n.parent {
			t.enterWaiting()
		}
		t.waiting = append(t.waiting, n)
	default:
		n.parent.enter(n)
	}
	return n, nil
}

func (t *tree) newDirectory(n *Node, e entry) *directory {
	d := &directory{tree: t, fileset: n, link: e.link}
	if !e.filesetRoot {
		d.fileset = n.parent.fileset
	}
	if e.link == "" {
		d.byCookie = btree.NewWithFreeListG(btreeDegree, func(a, b listing) bool { return a.cookie < b.cookie }, t.freeList)
	}
	return d
}

func (t *tree) enterWaiting() {
	for _, n := range t.waiting {
		n.parent.byName.reserve(len(t.waiting))
		n.parent.enter(n)
	}
	t.waiting = t.waiting[:0]
}

func (d *directory) enter(n *Node) {
	d.byName.add(n)
	if !n.IsWildcard() {
		d.byCookie.ReplaceOrInsert(listing{n.cookie, n})
		d.listed.Add(1)
	}
}

func (t *tree) unlink(n *Node) {
	if n.dir == nil {
		t.junctions--
	}
	delete(t.directories, n.id)
	delete(t.links, n.id)
	delete(t.options, n.id)
	if n.parent == nil {
		return
	}
	dir := n.parent
	dir.byName.remove(n)
	if !n.IsWildcard() {
		dir.byCookie.Delete(listing{cookie: n.cookie})
		dir.listed.Add(-1)
	}
}

func (t *tree) retarget(n *Node, fsn fedfs.FSN) {
	var next *target
	if !fsn.NSDB.IsZero() {
		next = t.targets.obtain(fsn)
		if next.refs++; !t.loading && n.target.Load() != next { // or what an undo brings back would look unused
			next.use(uint32(t.head.stamp.Time().Unix()))
		}
		count(t.nsdbRefs, fsn.NSDB, +1)
	}
	t.release(n.target.Swap(next))
}

func (t *tree) release(old *target) {
	if old != nil {
		old.refs--
		count(t.nsdbRefs, old.fsn.NSDB, -1)
		t.dropIfUnused(old)
	}
}

func (t *tree) dropIfUnused(old *target) {
	if old.refs == 0 && old.builtin.Load() == nil {
		t.targets.remove(old.fsn)
	}
}

func (t *tree) builtin(id uuid.UUID) *fedfs.Fileset {
	if found := t.targets.find(fedfs.FSN{UUID: id, NSDB: fedfs.Builtin()}); found != nil {
		return found.builtin.Load()
	}
	return nil
}

func (t *tree) refs(fsn fedfs.FSN) int {
	if found := t.targets.find(fsn); found != nil {
		return int(found.refs)
	}
	return 0
}

// count adds delta to m[key], and keeps no zeroes.
func count[K comparable](m map[K]int, key K, delta int) {
	if m[key] += delta; m[key] == 0 {
		delete(m, key)
	}
}
