package namespace

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/pathname"
)

// guard checks what the records of a Tx do against the caller's rights, whichever command made
// them. The rights are those of the state that the Tx was planned on, and so will be committed on.
type guard struct {
	*Tx
	caller *Caller
	// was has the entries that the Tx replaced, by id. is has the ids of those that it wrote.
	was map[Stamp]entry
	is  map[Stamp]bool
}

// permit comes before carryGrants, whose records only follow from others.
func (tx *Tx) permit(c *Caller) error {
	if tx.tree.role(c, tx.tree.root.Load()) == Admin {
		return nil
	}
	g := guard{tx, c, map[Stamp]entry{}, map[Stamp]bool{}}
	for key, now := range tx.entries {
		if old := tx.tree.entry(key); old.id != 0 {
			g.was[old.id] = old
		}
		g.is[now.id] = true
	}
	for key, now := range tx.entries {
		if old := tx.tree.entry(key); !bytes.Equal(old.timeless(), now.timeless()) {
			if err := cmp.Or(g.leaving(old, now), g.arriving(old, now)); err != nil {
				return err
			}
		}
	}
	for key := range tx.records {
		if id, _, ok := parseGrantKey(key); ok {
			if g.roleOn(id, tx.paths[key]) < Admin {
				return lacks(Admin, tx.paths[key])
			}
		} else if strings.HasPrefix(key, settingPrefix) {
			return lacks(Admin, pathname.Path{})
		}
	}
	return g.filesets()
}

// roleOn returns the role on the entry that holds a grant. Only a path leads to a junction, and an
// undo may bring one that is out of date.
func (g guard) roleOn(id Stamp, path pathname.Path) Role {
	if old, ok := g.was[id]; ok {
		return g.roleAt(old.entryKey)
	} else if p, err := g.existing(path); err == nil && p.id == id {
		return g.roleAt(p.entryKey)
	}
	return g.roleIn(id)
}

// roleAt returns the role on the entry under a key, which may be yet to come.
func (g guard) roleAt(key entryKey) Role {
	if n := g.tree.node(key); n != nil {
		return g.tree.role(g.caller, n)
	}
	return g.roleIn(key.parent)
}

func (g guard) roleIn(dir Stamp) Role {
	if n := g.tree.directories[dir]; n != nil {
		return g.tree.role(g.caller, n)
	} else if key, ok := g.keyOf(dir); ok {
		return g.roleAt(key)
	}
	return NoRole
}

func (g guard) need(role Role, key entryKey) error {
	if g.roleAt(key) < role {
		return lacks(role, g.pathOf(key))
	}
	return nil
}

// needAbove is for an entry that comes or goes, which changes its directory.
func (g guard) needAbove(e entry) error {
	if e.filesetRoot {
		return lacks(Admin, pathname.Path{})
	} else if g.roleIn(e.parent) < Writer {
		dir, _ := g.pathOf(e.entryKey).Split()
		return lacks(Writer, dir)
	}
	return nil
}

// leaving checks the end of old, if now is another object.
func (g guard) leaving(old, now entry) error {
	if old.id == 0 || old.id == now.id {
		return nil
	}
	if !now.succeeds(old) {
		if err := g.needAbove(old); err != nil {
			return err
		} else if !g.is[old.id] && g.tree.access.grants[old.id] != nil && g.roleAt(old.entryKey) < Admin {
			return fmt.Errorf("%w: %q has grants, so removing it takes the role admin", ErrForbidden, g.pathOf(old.entryKey))
		}
	}
	// Or else a directory could be made again without what it passed on.
	if inherited := g.inheritedBefore(old); !g.is[old.id] && old.isDirectory() {
		return g.keeps(old.entryKey, inherited.Protection(), inherited.With(mountopt.Known(old.options)).Protection())
	}
	return nil
}

// arriving checks now, which is new, changed or moved.
func (g guard) arriving(old, now entry) (err error) {
	if now.id == 0 {
		return nil
	}
	before := g.was[now.id] // the same object, wherever it was
	if now.succeeds(old) {
		before = old
	}
	inPlace := before.id != 0 && before.entryKey == now.entryKey
	switch {
	case !inPlace:
		err = g.needAbove(now)
	case before.filesetRoot && before.fsn != now.fsn:
		err = g.need(Admin, now.entryKey)
	default:
		err = g.need(Writer, now.entryKey)
	}
	// An undo may bring a removed entry back as it was.
	if err == nil && before.options != now.options && (before.id != 0 || g.part.Undoes == 0) {
		err = g.need(Admin, now.entryKey)
	}
	if err != nil {
		return err
	}
	inherited := g.inheritedAfter(now)
	options, floor := inherited.With(mountopt.Known(now.options)), inherited.Protection()
	if before.id != 0 {
		from := g.inheritedBefore(before)
		had := from.With(mountopt.Known(before.options)).Protection()
		if from.Protection().Lacks(floor) == "" {
			floor = floor.Min(had) // an exception that an admin of the root has made may stay
		}
		if !before.isDirectory() { // nothing inherits its own
			had = had.Min(from.Protection())
		}
		if floor = floor.Max(had); !inPlace {
			err = g.moving(before, now, options, options.Protection() != had)
		}
	}
	return cmp.Or(g.keeps(now.entryKey, options.Protection(), floor), err)
}

// moving checks what goes along with a move. options are those that apply at the new place.
func (g guard) moving(before, now entry, options mountopt.List, protectedOtherwise bool) error {
	// Or else what one may set only at one end could be set for the other, by moving there and back.
	oneSided := (g.roleIn(before.parent) == Admin) != (g.roleIn(now.parent) == Admin)
	if !oneSided && !protectedOtherwise {
		return nil
	}
	top := g.tree.node(before.entryKey)
	for n := range top.AndBelow() {
		own := g.tree.options[n.id]
		if oneSided && (own != "" || g.tree.access.grants[n.id] != nil) {
			return fmt.Errorf("%w: %q has mount options or grants, so moving it takes the role admin at both ends", ErrForbidden, n.Path())
		} else if own == "" || n == top || !protectedOtherwise {
			continue
		}
		if err := g.keeps(n.key(), options.With(mountopt.Known(own)).Protection(), options.Protection()); err != nil {
			return err
		}
	}
	return nil
}

func (g guard) pathOf(key entryKey) pathname.Path {
	path, _ := g.path(key) // only for a message
	return path
}

func (g guard) keeps(key entryKey, have, floor mountopt.Protection) error {
	if option := have.Lacks(floor); option != "" {
		return fmt.Errorf("%w: that would lift the mount option %s at %q, which takes the role admin on \"/\"", ErrForbidden, option, g.pathOf(key))
	}
	return nil
}

func (g guard) inheritedBefore(e entry) (options mountopt.List) {
	for n := g.tree.directories[e.parent]; n != nil; n = n.Parent() {
		options = mountopt.Known(g.tree.options[n.id]).With(options)
	}
	return options
}

func (g guard) inheritedAfter(e entry) (options mountopt.List) {
	for dir := g.directory(e.parent); dir.id != 0; dir = g.directory(dir.parent) {
		options = mountopt.Known(dir.options).With(options)
	}
	return options
}

// filesets checks the built-in filesets that exist. To change one takes the right to change each
// of its users, and to give it another user, the right to read one that it has.
func (g guard) filesets() error {
	type use struct{ changed, readable bool }
	doubtful := map[fedfs.FSN]*use{}
	for key, now := range g.entries {
		if fsn := now.fsn; fsn.NSDB.IsBuiltin() && g.tree.refs(fsn) > 0 && g.tree.entry(key).fsn != fsn && g.was[now.id].fsn != fsn {
			doubtful[fsn] = &use{}
		}
	}
	for id := range g.Tx.filesets {
		fsn, key := fedfs.FSN{UUID: id, NSDB: fedfs.Builtin()}, filesetKey(id)
		if g.tree.refs(fsn) == 0 || bytes.Equal(g.tree.value(key), g.value(key)) {
			continue
		}
		// Nearly always it has one user, through which it was reached. That saves the walk below.
		if p, _ := g.existing(g.paths[key]); g.tree.refs(fsn) > 1 || !p.junction || g.tree.entry(p.entryKey).fsn != fsn || g.roleAt(p.entryKey) < Writer {
			doubtful[fsn] = &use{changed: true}
		}
	}
	if len(doubtful) == 0 {
		return nil
	}
	allowed := true
	g.tree.each(func(n *Node) {
		if fsn, _, _ := n.Target(); doubtful[fsn] != nil {
			u, role := doubtful[fsn], g.tree.role(g.caller, n)
			u.readable = u.readable || role >= Reader
			allowed = allowed && (!u.changed || role == Admin || role == Writer && n.IsJunction())
		}
	})
	for _, u := range doubtful {
		if !allowed || !u.readable {
			return fmt.Errorf("%w: the fileset is also that of an entry outside your grants", ErrForbidden)
		}
	}
	return nil
}
