package namespace

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Reversal is a change of the history, read in order to take it back.
type Reversal struct {
	// Of is the change's last part, with the time of its first.
	Of *Part
	// UndoneBy is a later change that has taken it back and still stands, or 0.
	UndoneBy uint64
	// Parts are those still to take back, the latest first. An undo that was cut short has left fewer.
	Parts []*Part
}

// Reversal reads the latest change that match accepts.
func (ns *Namespace) Reversal(ctx context.Context, match func(*Part) bool) (r Reversal, err error) {
	undone := map[uint64]*Part{} // by the last part of an undo that stands
	for p, err := range ns.History(ctx) {
		if err != nil {
			return r, err
		}
		if r.Of == nil && match(p) {
			r.Of = p
		}
		if r.Of == nil && p.Undoes != 0 && undone[p.Undoes] == nil && undone[p.Change] == nil {
			undone[p.Undoes] = p
		}
		if r.Of == nil || p.Change != r.Of.Change {
			continue
		}
		if undo := undone[p.Change]; undo == nil || p.Index < undo.Left {
			r.Parts = append(r.Parts, p)
		} else if undo.Left == 0 {
			r.UndoneBy = undo.Change
		}
		if p.Index == 0 {
			r.Of.Time = p.Time
			return r, nil
		}
	}
	return r, fmt.Errorf("%w in the history, or no longer whole", ErrNotFound)
}

// Obstacles lists the objects that are no longer as a change left them.
type Obstacles struct{ edits []edit }

func (o *Obstacles) Error() string {
	const most = 10
	var names []string
	for _, e := range o.edits {
		if name := e.name(); len(names) == most {
			return fmt.Sprintf("%s and more have changed since", strings.Join(names, ", "))
		} else if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	if len(names) == 1 {
		return names[0] + " has changed since"
	}
	return strings.Join(names, ", ") + " have changed since"
}

// Paths returns those that Error may name.
func (o *Obstacles) Paths() (paths []pathname.Path) {
	for _, e := range o.edits {
		paths = append(paths, e.path)
	}
	return paths
}

func (e edit) name() string {
	if _, name, ok := parseGrantKey(e.key); ok {
		return fmt.Sprintf("the grant for %q on %q", name, e.path)
	} else if setting, ok := strings.CutPrefix(e.key, settingPrefix); ok {
		kind, name, _ := strings.Cut(setting, "/")
		return fmt.Sprintf("%s %q", kind, name)
	}
	return fmt.Sprintf("%q", e.path)
}

// Test returns a function that reports whether a part touched one of the obstacles, or
// something in one, or one's directory.
func (o *Obstacles) Test() func(*Part) bool {
	keys, paths, dirs := map[string]bool{}, map[pathname.Path]bool{}, map[pathname.Path]bool{}
	for _, e := range o.edits {
		if keys[e.key] = true; !e.path.IsRoot() {
			dir, _ := e.path.Split()
			paths[e.path], dirs[dir] = true, !dir.IsRoot()
		}
	}
	return func(p *Part) bool {
		edits, _ := p.decodeEdits() // a damaged part is only left unnamed
		return p.Restore || slices.ContainsFunc(edits, func(e edit) bool {
			dir, _ := e.path.Split()
			return !bytes.Equal(e.before, e.after) && (keys[e.key] || paths[e.path] || paths[dir] || dirs[e.path] || e.namesNSDBIn(keys))
		})
	}
}

// namesNSDBIn reports whether e is of an entry that came to name an NSDB whose key is among keys.
func (e edit) namesNSDBIn(keys map[string]bool) bool {
	if !strings.HasPrefix(e.key, entryPrefix) {
		return false
	}
	now, _ := new(decoder).entry(e.is())
	return !now.fsn.NSDB.IsZero() && keys[nsdbPrefix+now.fsn.NSDB.String()]
}

// Revert takes one commit back. What comes back has its old identity, so that clients' handles
// are good again. It fails with *Obstacles if that would overwrite or break a later change.
func (tx *Tx) Revert(p *Part) error {
	edits, err := p.decodeEdits()
	if err != nil {
		return err
	}
	tx.part.Undoes, tx.part.Left = p.Change, p.Index
	var obstacles Obstacles
	edits, obstacles.edits = tx.revertAccess(edits)
	touched := map[pathname.Path]bool{} // the entries
	for _, e := range edits {
		touched[e.path] = touched[e.path] || strings.HasPrefix(e.key, entryPrefix)
		if !bytes.Equal(e.before, e.after) && !bytes.Equal(tx.value(e.key), e.after) {
			obstacles.edits = append(obstacles.edits, e)
		}
	}
	if len(obstacles.edits) > 0 {
		return &obstacles
	}
	var c decoder
	for _, e := range edits {
		tx.paths[e.key] = e.path
		if err := tx.putBack(&c, e, touched); err != nil {
			return p.damage(err)
		}
	}
	for _, e := range edits {
		if !tx.settle(&c, e) {
			obstacles.edits = append(obstacles.edits, e)
		}
	}
	if len(obstacles.edits) > 0 {
		return &obstacles
	}
	return nil
}

func (tx *Tx) putBack(c *decoder, e edit, touched map[pathname.Path]bool) error {
	switch {
	case strings.HasPrefix(e.key, entryPrefix):
		was, err := c.entry(e.was())
		if was.change = tx.draw(); err == nil {
			tx.put(was)
		}
		return err
	case strings.HasPrefix(e.key, filesetPrefix):
		id, was, err := c.fileset(e.was())
		// One that only explains an entry is put back only if its last user has gone since.
		if was != nil && (!bytes.Equal(e.before, e.after) || tx.Builtin(id) == nil) {
			err = errors.Join(err, tx.PutBuiltin(id, was))
		} else if was == nil && !e.path.IsRoot() && !touched[e.path] { // it was given to a junction that led nowhere
			tx.putFileset(id, nil)
		}
		return err
	}
	return tx.putSettingRecord(e.was())
}

// canReturn reports whether an entry that has been put back is there once, and within reach.
// Moves may have taken it elsewhere, or its directory: deeper down, or even into the entry.
func (tx *Tx) canReturn(e entry) bool {
	if n := tx.tree.present(e.id); n != nil && n.key() != e.entryKey && tx.get(n.key()).id == e.id {
		return false
	} else if e.junction && tx.tree.refs(e.fsn) > 0 {
		tx.revived[e.id] = e.entryKey
	}
	path, err := tx.path(e.entryKey)
	return err == nil && tx.checkBelow(e, path, nil) == nil
}

// CheckRevived fails with *Obstacles if Revert has put back a junction that is still there, at
// another path. Junctions have no index by id, so it may read the whole tree, and is for one trial of all parts.
func (tx *Tx) CheckRevived() error {
	if len(tx.revived) == 0 {
		return nil
	}
	for _, dir := range tx.tree.directories {
		for n := range dir.dir.byName.all() {
			if key, ok := tx.revived[n.id]; ok && key != n.key() && tx.get(n.key()).id == n.id {
				return &Obstacles{[]edit{{key: string(n.key().key()), path: n.Path()}}}
			}
		}
	}
	return nil
}

// settle does for an edit what depends on the others, and reports whether it fits the namespace.
func (tx *Tx) settle(c *decoder, e edit) bool {
	if name, ok := strings.CutPrefix(e.key, nsdbPrefix); ok {
		nsdb, _ := fedfs.ParseNSDBName(name) // putBack has read it
		return len(e.before) > 0 || tx.nsdbReferences(nsdb) == 0
	} else if strings.HasPrefix(e.key, filesetPrefix) {
		id, _, _ := c.fileset(e.was())
		tx.dropIfUnused(fedfs.FSN{UUID: id, NSDB: fedfs.Builtin()})
	}
	if !strings.HasPrefix(e.key, entryPrefix) {
		return true
	}
	restored, _ := c.entry(e.was())
	gone, _ := c.entry(e.is())
	if gone.id != 0 && gone.id != restored.id && !gone.junction && !tx.isEmpty(gone) && tx.directory(gone.id).id == 0 {
		return false
	}
	if restored.id != 0 && gone.id != restored.id && !tx.canReturn(restored) {
		return false
	}
	dir := tx.directory(restored.parent)
	if dir.id != 0 && gone.id != restored.id {
		tx.touch(dir)
	}
	return restored.id == 0 || (dir.id != 0 || restored.parent == 0) && (restored.fsn.NSDB.IsZero() || tx.checkNSDB(restored.fsn.NSDB) == nil)
}
