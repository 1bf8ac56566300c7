package namespace

import (
	"fmt"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Fit says whether a junction with a built-in fileset can be at a path.
type Fit func(pathname.Path, []fedfs.FSL) error

// Move gives an entry another path, and makes the parents of that. It keeps its id, and entries name
// their directory by that, so no record below it is written. It must be the first step of its Tx.
func (tx *Tx) Move(from, to pathname.Path, fit Fit) error {
	old, err := tx.existing(from)
	if err == nil {
		err = checkOrdinary(from)
	}
	_, name := to.Split()
	switch {
	case err != nil:
		return err
	case tx.head.format == 1:
		return fmt.Errorf("a move %w", ErrOldFormat)
	case to != from && to.Within(from):
		return fmt.Errorf("%q cannot be moved into itself", from)
	case old.name == WildcardName && name != WildcardName:
		return fmt.Errorf("%q is a wildcard, and must keep the name %q", from, WildcardName)
	case old.name != WildcardName && name == WildcardName:
		return errWildcardName
	}
	p, err := tx.vacant(to)
	if err != nil {
		return err
	} else if !old.junction && p.fileset.id != old.fileset.id { // clients hold its handle, whose fsid must not change
		return fmt.Errorf("%q and %q are in different file systems, since each domain root is one; only a junction can move between those", from, to)
	}
	if err := tx.checkBelow(old.entry, to, fit); err != nil {
		return err
	}
	e, fresh := old.entry, tx.newEntry(p.entryKey)
	e.entryKey, e.cookie, e.change = p.entryKey, fresh.cookie, fresh.change
	tx.putIn(old.dir, entry{entryKey: old.entryKey})
	tx.putIn(p.dir, e)
	return nil
}

// checkBelow makes sure that e, and what memory has below it, would be within the limits at path. fit may be nil.
func (tx *Tx) checkBelow(e entry, path pathname.Path, fit Fit) error {
	n := tx.tree.directories[e.id]
	if e.junction && fit != nil {
		n = tx.tree.node(e.entryKey)
	}
	if n == nil {
		return nil
	}
	if was := n.Path(); path.Len() <= was.Len() && len(path.String()) <= len(was.String()) && pathname.EncodedSize(path) <= pathname.EncodedSize(was) {
		return nil
	}
	return checkNames(n, path.Components(), fit)
}

func checkNames(n *Node, names []string, fit Fit) error {
	path, err := pathname.New(names...)
	if _, fileset, _ := n.Target(); err == nil && fileset != nil && fit != nil {
		err = fit(path, fileset.FSLs)
	}
	if err != nil {
		return fmt.Errorf("%.200q cannot move there: %w", n.Path(), err)
	} else if n.dir == nil {
		return nil
	}
	for child := range n.dir.byName.all() {
		if err := checkNames(child, append(names, child.name), fit); err != nil {
			return err
		}
	}
	return nil
}
