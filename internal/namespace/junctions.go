package namespace

import (
	"fmt"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// AddJunction makes a junction in a directory that exists. An empty directory at
// path gives way to it. The FSN need not exist (RFC 7533 5.2.2).
func (tx *Tx) AddJunction(path pathname.Path, fsn fedfs.FSN) error {
	p, err := tx.locate(path)
	switch {
	case err != nil:
		return err
	case p.junction:
		return fmt.Errorf("junction %w", pathError(path, ErrExists))
	case p.link != "":
		return fmt.Errorf("%w, and %w", pathError(path, ErrExists), ErrIsLink)
	}
	if err := checkOrdinary(path); err != nil {
		return err
	}
	if p.id != 0 && !tx.isEmpty(p.entry) {
		return pathError(path, ErrNotEmpty)
	}
	if err := tx.checkNSDB(fsn.NSDB); err != nil {
		return err
	}
	// A new object, so that the directory's handle goes stale. NFS4ERR_MOVED on a
	// handle that a Linux client holds would make it try to migrate the whole mount.
	e := tx.newEntry(p.entryKey)
	e.junction, e.fsn = true, fsn
	tx.putIn(p.dir, e)
	return nil
}

// Junction returns the FSN of the junction at path.
func (tx *Tx) Junction(path pathname.Path) (fedfs.FSN, error) {
	p, err := tx.junction(path)
	return p.fsn, err
}

func (tx *Tx) junction(path pathname.Path) (place, error) {
	p, err := tx.existing(path)
	if err == nil && !p.junction {
		err = NotJunction(path, p.link)
	}
	return p, err
}

// Retarget gives a junction another FSN. It stays the same object.
func (tx *Tx) Retarget(path pathname.Path, fsn fedfs.FSN) error {
	p, err := tx.junction(path)
	if err == nil {
		err = tx.checkNSDB(fsn.NSDB)
	}
	if err == nil {
		p.fsn = fsn
		tx.put(p.entry)
	}
	return err
}

// RemoveJunction removes the entry at path.
func (tx *Tx) RemoveJunction(path pathname.Path) error {
	p, err := tx.junction(path)
	if err == nil {
		tx.putIn(p.dir, entry{entryKey: p.entryKey})
	}
	return err
}

// RevertJunction leaves an empty directory in place of a junction (RFC 7533 5.3.2).
// A wildcard leaves nothing, since no directory can have its name.
func (tx *Tx) RevertJunction(path pathname.Path) error {
	p, err := tx.junction(path)
	if err != nil || p.name == WildcardName {
		return tx.RemoveJunction(path)
	}
	tx.putIn(p.dir, tx.newEntry(p.entryKey))
	return nil
}

// Builtin returns what the built-in NSDB holds under an FSN's UUID, or nil. The
// caller must not change it.
func (tx *Tx) Builtin(id uuid.UUID) *fedfs.Fileset {
	if f, ok := tx.filesets[id]; ok {
		return f
	}
	return tx.tree.builtin(id)
}

// PutBuiltin stores an FSN with its FSLs in the built-in NSDB. It lasts for as long
// as something refers to it.
func (tx *Tx) PutBuiltin(id uuid.UUID, f *fedfs.Fileset) error {
	if len(f.FSLs) > fedfs.MaxFSLs {
		return fmt.Errorf("%d locations are %w of %d", len(f.FSLs), ErrLimit, fedfs.MaxFSLs)
	}
	for _, fsl := range f.FSLs {
		if fsl.Location.Server.IsZero() {
			return fmt.Errorf("%w: it names no server", fedfs.ErrBadLocation)
		}
	}
	tx.refs[fedfs.FSN{UUID: id, NSDB: fedfs.Builtin()}] += 0 // so that finish looks at it
	tx.putFileset(id, f)
	return nil
}

// References returns how many junctions and replicated filesets have an FSN.
func (tx *Tx) References(fsn fedfs.FSN) int { return tx.tree.refs(fsn) + tx.refs[fsn] }
