package namespace

import (
	"fmt"

	"github.com/fedgate/fedgate/internal/pathname"
)

// AddLink makes a symbolic link and its parents. A link keeps its target for life, since
// clients cache that.
func (tx *Tx) AddLink(path pathname.Path, target string) error {
	if err := pathname.CheckTarget(target); err != nil {
		return err
	} else if tx.head.format == 1 {
		return fmt.Errorf("a symbolic link %w", ErrOldFormat)
	} else if _, name := path.Split(); name == WildcardName {
		return errWildcardName
	}
	p, err := tx.vacant(path)
	if err == nil {
		e := tx.newEntry(p.entryKey)
		e.link = target
		tx.putIn(p.dir, e)
	}
	return err
}

// vacant makes the parents of a path at which nothing may be.
func (tx *Tx) vacant(path pathname.Path) (place, error) {
	if err := checkOrdinary(path); err != nil {
		return place{}, err
	}
	parent, _ := path.Split()
	if err := tx.Mkdir(parent); err != nil {
		return place{}, err
	}
	p, err := tx.locate(path)
	if err == nil && p.id != 0 {
		err = pathError(path, ErrExists)
	}
	return p, err
}

// RemoveLink removes a symbolic link.
func (tx *Tx) RemoveLink(path pathname.Path) error {
	p, err := tx.existing(path)
	if err != nil {
		return err
	} else if p.link == "" {
		return fmt.Errorf("%q is not a symbolic link", path)
	}
	tx.putIn(p.dir, entry{entryKey: p.entryKey})
	return nil
}
