package statedir

import (
	"cmp"
	"context"
	"errors"
	"os"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
)

// This file holds what is done to a directory in place of Open.

// Stored returns the namespace in the directory's files, or nil if there is none that can be
// read. inGroup says that it is a group's local copy.
func (d *Dir) Stored(ctx context.Context) (ns *namespace.Namespace, inGroup bool, err error) {
	for _, name := range []string{storeFile, copyFile} {
		err = d.readFile(ctx, name, func(records store.Records) (err error) {
			ns, err = namespace.Read(records)
			return err
		})
		if err == nil {
			return ns, name == copyFile, nil
		} else if !errors.Is(err, os.ErrNotExist) && !errors.Is(err, store.ErrDamaged) {
			return nil, false, err
		}
	}
	return nil, false, nil
}

// Held returns the namespace that the directory has served, if that is known.
func (d *Dir) Held() (id uuid.UUID, known bool) {
	id, held := d.held()
	return id, held && id != unknownNamespace
}

// IsNew reports whether no gateway has kept a namespace in the directory.
func (d *Dir) IsNew() bool {
	return !isPresent(d.File(heldFile)) && !HasStore(d.Path) && !d.showsUse()
}

func (d *Dir) readFile(ctx context.Context, name string, read func(store.Records) error) error {
	if !isPresent(d.File(name)) {
		return os.ErrNotExist
	}
	st, err := boltstore.Open(d.File(name))
	if err != nil {
		return err
	}
	return errors.Join(st.Snapshot(ctx, read), st.Close())
}

// keepFiles saves the store and the local copy: as backups, or if they are damaged, by moving them.
func (d *Dir) keepFiles(ctx context.Context, reason string, next namespace.Summary) (kept []string, _ error) {
	for _, name := range []string{storeFile, copyFile} {
		var file string
		err := d.readFile(ctx, name, func(records store.Records) (err error) {
			if _, err = namespace.Survey(records); err == nil { // keep may not read as far as the damage
				file, err = d.keep(reason, records, next)
			}
			return err
		})
		if errors.Is(err, store.ErrDamaged) {
			file, err = d.setAside(d.File(name), "damaged")
		}
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			return kept, err
		} else if file != "" {
			kept = append(kept, file)
		}
	}
	return kept, nil
}

func (d *Dir) remove(names ...string) error {
	for _, name := range names {
		if err := os.Remove(d.File(name)); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	return d.lock.Sync()
}

// Clear keeps the directory's namespace and takes it away, so that the gateway takes its group's.
// With anew it may also start a new one.
func (d *Dir) Clear(ctx context.Context, reason string, anew bool) (kept []string, err error) {
	id, _ := d.Held()
	if anew {
		id = uuid.Nil
	} else if id == uuid.Nil {
		id = unknownNamespace
	}
	if kept, err = d.keepFiles(ctx, reason, namespace.Summary{}); err == nil {
		err = d.hold(id)
	}
	if err != nil {
		return kept, err
	}
	return kept, d.remove(storeFile, copyFile)
}

// Replace makes an image the directory's own store. live is what Stored found, if anything.
func (d *Dir) Replace(ctx context.Context, image namespace.Image, live namespace.Summary, by namespace.Author) (part *namespace.Part, err error) {
	const next = storeFile + ".new-restore"
	part = &namespace.Part{Author: by, Restore: true}
	// First, so that an interrupted restore cannot be followed by an empty start.
	if _, held := d.held(); !held {
		err = d.hold(image.ID)
	}
	if err == nil {
		part.Kept, err = d.keepFiles(ctx, "before-restore", image.Summary)
	}
	if err = cmp.Or(err, d.remove(next)); err != nil {
		return nil, err
	}
	st, err := boltstore.Open(d.File(next))
	if err != nil {
		return nil, err
	}
	err = st.Rewrite(ctx, image.Offline(part, live), nil, func(store.Records) error { return nil })
	if err = errors.Join(err, st.Close()); err == nil {
		err = os.Rename(d.File(next), d.File(storeFile))
	}
	if err != nil {
		return nil, errors.Join(err, d.remove(next))
	}
	return part, errors.Join(d.remove(copyFile), d.hold(image.ID))
}
