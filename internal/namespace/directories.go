package namespace

import (
	"fmt"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Stat is what a Tx knows of a path.
type Stat struct {
	Junction bool
	// FSN is a junction's target, or the replication FSN of a fileset's root.
	FSN fedfs.FSN
	// Options are the entry's own mount options.
	Options string
	// Link is the target of a symbolic link.
	Link string
}

// IsDirectory reports whether it is neither a junction nor a link.
func (s Stat) IsDirectory() bool { return !s.Junction && s.Link == "" }

// Stat looks at path. It fails with ErrNotFound, ErrNotLocal or ErrThroughLink.
func (tx *Tx) Stat(path pathname.Path) (Stat, error) {
	p, err := tx.existing(path)
	return p.stat(), err
}

var errWildcardName = fmt.Errorf("the name %q %w for wildcard junctions", WildcardName, ErrReserved)

// Mkdir makes a directory and its parents, unless they are there.
func (tx *Tx) Mkdir(path pathname.Path) error {
	dir := tx.get(entryKey{})
	names := path.Components()
	for i, name := range names {
		e := tx.get(entryKey{dir.id, name})
		if e.isDirectory() {
			dir = e
			continue
		}
		here, _ := pathname.New(names[:i+1]...)
		switch {
		case e.junction:
			return pathError(here, ErrNotLocal)
		case e.link != "":
			return ThroughLink(here, e.link)
		case name == WildcardName:
			return errWildcardName
		}
		if err := checkOrdinary(here); err != nil {
			return err
		}
		e = tx.newEntry(e.entryKey)
		tx.putIn(dir, e)
		dir = e
	}
	return nil
}

// Rmdir removes an empty directory.
func (tx *Tx) Rmdir(path pathname.Path) error {
	if err := checkOrdinary(path); err != nil {
		return err
	}
	return tx.rmdir(path)
}

func (tx *Tx) rmdir(path pathname.Path) error {
	p, err := tx.existing(path)
	switch {
	case err != nil:
		return err
	case p.junction:
		return pathError(path, ErrNotDirectory)
	case p.link != "":
		return fmt.Errorf("%w; remove it with `fedgate rm`", pathError(path, ErrIsLink))
	case !tx.isEmpty(p.entry):
		return pathError(path, ErrNotEmpty)
	}
	tx.putIn(p.dir, entry{entryKey: p.entryKey})
	return nil
}

// checkOrdinary refuses the paths that only fedgate itself makes and removes.
func checkOrdinary(path pathname.Path) error {
	switch names := path.Components(); {
	case len(names) == 0:
		return fmt.Errorf("%q %w: the root is always a directory", path, ErrReserved)
	case names[0] == pathname.DomainRoots && len(names) <= 2:
		return fmt.Errorf("%q %w for domain roots", path, ErrReserved)
	}
	return nil
}

// AddDomain makes /.domainroot/NAME, as a fileset of its own.
func (tx *Tx) AddDomain(name string) error {
	path, err := pathname.New(pathname.DomainRoots, name)
	if err != nil {
		return err
	}
	root := tx.get(entryKey{})
	roots := tx.get(entryKey{root.id, pathname.DomainRoots})
	if roots.id == 0 {
		roots = tx.newEntry(roots.entryKey)
		tx.putIn(root, roots)
	}
	if tx.get(entryKey{roots.id, name}).id != 0 {
		return pathError(path, ErrExists)
	}
	domain := tx.newEntry(entryKey{roots.id, name})
	domain.filesetRoot = true
	tx.putIn(roots, domain)
	return nil
}

// RemoveDomain removes an empty domain root, and /.domainroot with the last one.
func (tx *Tx) RemoveDomain(name string) error {
	path, err := pathname.New(pathname.DomainRoots, name)
	if err == nil {
		err = tx.rmdir(path)
	}
	if err != nil {
		return err
	}
	parent, _ := path.Split()
	if roots, _ := tx.locate(parent); tx.isEmpty(roots.entry) {
		return tx.rmdir(parent)
	}
	return nil
}

// SetReplication sets the FSN that lists the replicas of the fileset that path is
// in (RFC 7533 5.5), and returns the one before. The zero FSN stands for none.
func (tx *Tx) SetReplication(path pathname.Path, fsn fedfs.FSN) (old fedfs.FSN, err error) {
	p, err := tx.existing(path)
	switch {
	case err != nil:
		return old, err
	case p.junction:
		return old, pathError(path, ErrNotLocal)
	case p.link != "":
		return old, ThroughLink(path, p.link)
	case !fsn.NSDB.IsZero():
		if err := tx.checkNSDB(fsn.NSDB); err != nil {
			return old, err
		}
	}
	if old = p.fileset.fsn; old != fsn {
		p.fileset.fsn = fsn
		tx.put(p.fileset)
	}
	return old, nil
}

// SetOptions replaces the mount options of an entry. The caller has checked them.
func (tx *Tx) SetOptions(path pathname.Path, options string) error {
	p, err := tx.existing(path)
	switch {
	case err != nil || p.options == options:
		return err
	case p.link != "":
		return fmt.Errorf("%w, and has no mount options", pathError(path, ErrIsLink))
	case tx.head.format == 1:
		return fmt.Errorf("a mount option %w", ErrOldFormat)
	}
	p.options = options
	tx.put(p.entry)
	return nil
}
