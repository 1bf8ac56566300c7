package namespace

import (
	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Tx plans one change. It reads memory as if its own steps had been made, and
// collects the records that will make them. After an error it must be given up.
type Tx struct {
	tree *tree
	head head
	now  Stamp

	// The steps so far, and what they do to the counts in memory.
	entries  map[entryKey]entry
	filesets map[uuid.UUID]*fedfs.Fileset
	settings *Settings
	children map[Stamp]int
	refs     map[fedfs.FSN]int

	records map[string]store.Record
	bytes   int
}

func newTx(t *tree, now Stamp) *Tx {
	return &Tx{
		tree:     t,
		head:     t.head,
		now:      now,
		entries:  map[entryKey]entry{},
		filesets: map[uuid.UUID]*fedfs.Fileset{},
		settings: t.settings.Load(),
		children: map[Stamp]int{},
		refs:     map[fedfs.FSN]int{},
		records:  map[string]store.Record{},
	}
}

func (tx *Tx) draw() Stamp {
	tx.head.stamp = max(tx.head.stamp+1, tx.now)
	return tx.head.stamp
}

func (tx *Tx) write(r store.Record) {
	old := tx.records[string(r.Key)]
	tx.bytes += len(r.Key) + len(r.Value) - len(old.Key) - len(old.Value)
	tx.records[string(r.Key)] = r
}

// full reports whether one more junction, with all its parents, might not fit the batch.
func (tx *Tx) full() bool {
	return len(tx.records) > store.MaxBatchRecords-2*pathname.MaxComponents || tx.bytes > store.MaxBatchBytes/8
}

// finish drops the built-in FSNs that nothing refers to any more, and returns the records.
func (tx *Tx) finish() []store.Record {
	for fsn, delta := range tx.refs {
		if fsn.NSDB.IsBuiltin() && tx.tree.refs(fsn)+delta == 0 {
			tx.write(filesetRecord(fsn.UUID, nil))
		}
	}
	if len(tx.records) == 0 {
		return nil
	}
	tx.draw()
	records := append(make([]store.Record, 0, 1+len(tx.records)), tx.head.record())
	for _, r := range tx.records {
		records = append(records, r)
	}
	return records
}

// get returns the entry under key, which has an id of 0 if there is none.
func (tx *Tx) get(key entryKey) entry {
	if e, ok := tx.entries[key]; ok {
		return e
	}
	n := tx.tree.node(key)
	if n == nil {
		return entry{entryKey: key}
	}
	e := entry{entryKey: key, id: n.id, cookie: n.cookie, change: n.Change(), junction: n.IsJunction()}
	e.filesetRoot = !e.junction && n.FilesetRoot() == n
	e.fsn, _, _ = n.Target()
	return e
}

func (tx *Tx) newEntry(key entryKey) entry {
	id := tx.draw()
	e := entry{entryKey: key, id: id, cookie: id, change: id}
	if old := tx.get(key); old.id != 0 {
		// The name keeps its place, so that a listing under way has it exactly once.
		e.cookie = old.cookie
	}
	return e
}

func (tx *Tx) put(e entry) {
	if old := tx.get(e.entryKey); old.id != 0 {
		tx.children[e.parent]--
		tx.refs[old.fsn]--
	}
	if e.id != 0 {
		tx.children[e.parent]++
		tx.refs[e.fsn]++
	}
	tx.entries[e.entryKey] = e
	tx.write(e.record())
}

// putIn is put for an entry that appears, disappears or becomes another object:
// clients learn of that from their directory's change attribute.
func (tx *Tx) putIn(dir, e entry) {
	tx.put(e)
	dir = tx.get(dir.entryKey)
	dir.change = tx.draw()
	tx.put(dir)
}

func (tx *Tx) isEmpty(dir entry) bool {
	n := tx.children[dir.id]
	if node := tx.tree.directories[dir.id]; node != nil {
		n += node.dir.byName.count
	}
	return n == 0
}

// place is where a path leads. Its entry has an id of 0 if only the last name is missing.
type place struct {
	entry
	dir     entry // holds the entry; zero for the root
	fileset entry // the last fileset root on the way
}

func (tx *Tx) locate(path pathname.Path) (place, error) {
	p := place{entry: tx.get(entryKey{})}
	p.fileset = p.entry
	names := path.Components()
	for i, name := range names {
		if p.id == 0 || p.junction {
			above, _ := pathname.New(names[:i]...)
			if p.junction {
				return p, pathError(above, ErrNotLocal)
			}
			return p, pathError(above, ErrNotFound)
		}
		p.dir, p.entry = p.entry, tx.get(entryKey{p.id, name})
		if p.filesetRoot {
			p.fileset = p.entry
		}
	}
	return p, nil
}

// existing is locate for a path that must be there.
func (tx *Tx) existing(path pathname.Path) (place, error) {
	p, err := tx.locate(path)
	if err == nil && p.id == 0 {
		err = pathError(path, ErrNotFound)
	}
	return p, err
}
