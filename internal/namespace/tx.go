package namespace

import (
	"bytes"
	"maps"
	"slices"
	"strings"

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

	newGrants, newTokens int
	// grantsAtStake counts those on the entries that were replaced, for which carryGrants may need room.
	grantsAtStake int

	// dirs has the keys of the directories among entries, by id.
	dirs map[Stamp]entryKey

	// revived has the junctions that Revert has put back, and whose FSNs are in use.
	revived map[Stamp]entryKey

	// records has those that are of no entry or fileset. finish makes the rest, so a trial keeps none of them.
	records map[string]store.Record
	bytes   int // of all that was written, and of the values that it replaces
	// paths says, by key, through which path a record was reached.
	paths map[string]pathname.Path
	part  Part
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
		dirs:     map[Stamp]entryKey{},
		revived:  map[Stamp]entryKey{},
		records:  map[string]store.Record{},
		paths:    map[string]pathname.Path{},
	}
}

func (tx *Tx) draw() Stamp {
	tx.head.stamp = max(tx.head.stamp+1, tx.now)
	return tx.head.stamp
}

func (tx *Tx) write(r store.Record) {
	_, again := tx.records[string(r.Key)]
	tx.weigh(r, again)
	tx.records[string(r.Key)] = r
}

// weigh counts a record's bytes. again says that the Tx has written its key before.
func (tx *Tx) weigh(r store.Record, again bool) {
	if tx.bytes += len(r.Key) + len(r.Value); !again {
		tx.bytes += len(tx.tree.value(string(r.Key)))
	}
}

// written returns the number of records so far.
func (tx *Tx) written() int { return len(tx.entries) + len(tx.filesets) + len(tx.records) }

// full reports whether one more junction, with all its parents, might not fit the batch.
func (tx *Tx) full() bool {
	return tx.written()+2*tx.grantsAtStake > store.MaxBatchRecords-2*pathname.MaxComponents || tx.bytes > store.MaxBatchBytes/8
}

// dropIfUnused drops a built-in FSN that nothing refers to any more.
func (tx *Tx) dropIfUnused(fsn fedfs.FSN) {
	if fsn.NSDB.IsBuiltin() && tx.References(fsn) == 0 && tx.Builtin(fsn.UUID) != nil {
		tx.putFileset(fsn.UUID, nil)
	}
}

// putFileset stores f, or with nil, drops what is stored.
func (tx *Tx) putFileset(id uuid.UUID, f *fedfs.Fileset) {
	_, again := tx.filesets[id]
	tx.weigh(filesetRecord(id, f), again)
	tx.filesets[id] = f
}

// finish returns the records, and notes in tx.part how they differ from memory.
func (tx *Tx) finish() []store.Record {
	for fsn := range tx.refs {
		tx.dropIfUnused(fsn)
	}
	records, edits := make([]store.Record, 0, tx.written()), make(map[string]edit, tx.written())
	add := func(r store.Record, after []byte) {
		records = append(records, r)
		key := string(r.Key)
		if e := (edit{key, tx.tree.value(key), after, tx.paths[key]}); !bytes.Equal(e.before, e.after) {
			edits[key] = e
		}
	}
	for _, r := range tx.records {
		add(r, r.Value)
	}
	for _, e := range tx.entries {
		add(e.record(), e.timeless())
	}
	for id, f := range tx.filesets {
		r := filesetRecord(id, f)
		add(r, r.Value)
	}
	for key, now := range tx.entries {
		e, differs := edits[string(key.key())]
		if !differs {
			continue
		}
		e.path, _ = tx.path(key)
		edits[e.key] = e
		for _, fsn := range []fedfs.FSN{tx.tree.entry(key).fsn, now.fsn} {
			f := filesetKey(fsn.UUID)
			if fileset, ok := edits[f]; ok {
				fileset.path = e.path
				edits[f] = fileset
			} else if fsn.NSDB.IsBuiltin() && tx.tree.builtin(fsn.UUID) != nil {
				edits[f] = edit{f, tx.value(f), tx.value(f), e.path}
			}
		}
	}
	tx.part.edits = slices.AppendSeq(make([]edit, 0, len(edits)), maps.Values(edits))
	slices.SortFunc(tx.part.edits, func(a, b edit) int { return strings.Compare(a.key, b.key) })
	return records
}

// value returns what the history would hold for a key, with the steps so far made.
func (tx *Tx) value(key string) []byte {
	if id, ok := parseFilesetKey(key); ok {
		return filesetRecord(id, tx.Builtin(id)).Value
	} else if strings.HasPrefix(key, entryPrefix) {
		k, _ := decodeEntryKey([]byte(key))
		return tx.get(k).timeless()
	} else if r, written := tx.records[key]; written {
		return r.Value
	}
	return tx.tree.value(key)
}

// keyOf returns where a directory is, or was last.
func (tx *Tx) keyOf(id Stamp) (key entryKey, ok bool) {
	if key, ok = tx.dirs[id]; ok {
		return key, true
	} else if n := tx.tree.directories[id]; n != nil {
		return n.key(), true
	}
	return key, false
}

// directory returns the directory with an id, or the zero entry.
func (tx *Tx) directory(id Stamp) entry {
	if key, ok := tx.keyOf(id); ok && tx.get(key).id == id {
		return tx.get(key)
	}
	return entry{}
}

// path fails only if an undo has put the entry too deep, or inside itself.
func (tx *Tx) path(key entryKey) (pathname.Path, error) {
	var names []string
	for ; key != (entryKey{}) && len(names) <= pathname.MaxComponents; key, _ = tx.keyOf(key.parent) {
		names = append(names, key.name)
	}
	slices.Reverse(names)
	return pathname.New(names...)
}

// get returns the entry under key, which has an id of 0 if there is none.
func (tx *Tx) get(key entryKey) entry {
	if e, ok := tx.entries[key]; ok {
		return e
	}
	return tx.tree.entry(key)
}

func (tx *Tx) newEntry(key entryKey) entry {
	id := tx.draw()
	e := entry{entryKey: key, id: id, cookie: id, change: id}
	if old := tx.get(key); old.id != 0 {
		// The name keeps its place, so that a listing under way has it exactly once.
		e.cookie, e.options = old.cookie, old.options
	} else if removed := tx.tree.node(key); removed != nil {
		e.cookie = removed.cookie
	}
	return e
}

func (tx *Tx) put(e entry) {
	if old := tx.get(e.entryKey); old.id != 0 {
		tx.children[e.parent]--
		tx.refs[old.fsn]--
		if old.id != e.id {
			tx.grantsAtStake += len(tx.tree.access.grants[old.id])
		}
		if old.fsn.NSDB.IsBuiltin() && !bytes.Equal(old.timeless(), e.timeless()) {
			tx.bytes += len(tx.tree.value(filesetKey(old.fsn.UUID))) // for the history
		}
	}
	if e.id != 0 {
		tx.children[e.parent]++
		tx.refs[e.fsn]++
	}
	_, again := tx.entries[e.entryKey]
	tx.weigh(e.record(), again)
	if tx.entries[e.entryKey] = e; e.isDirectory() {
		tx.dirs[e.id] = e.entryKey
	}
}

// putIn is put for an entry that appears, disappears or becomes another object:
// clients learn of that from their directory's change attribute.
func (tx *Tx) putIn(dir, e entry) {
	tx.put(e)
	tx.touch(dir)
}

func (tx *Tx) touch(dir entry) {
	dir = tx.get(dir.entryKey)
	dir.change = tx.draw()
	if _, again := tx.entries[dir.entryKey]; again { // nothing that put counts has changed
		tx.entries[dir.entryKey] = dir
	} else {
		tx.put(dir)
	}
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
	for name := range path.All() {
		if !p.isDirectory() {
			above, _ := tx.path(p.entryKey)
			if p.junction {
				return p, pathError(above, ErrNotLocal)
			} else if p.link != "" {
				return p, ThroughLink(above, p.link)
			}
			return p, pathError(above, ErrNotFound)
		}
		p.dir, p.entry = p.entry, tx.get(entryKey{p.id, name})
		if p.filesetRoot {
			p.fileset = p.entry
		}
	}
	if p.fsn.NSDB.IsBuiltin() {
		tx.paths[filesetKey(p.fsn.UUID)] = path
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
