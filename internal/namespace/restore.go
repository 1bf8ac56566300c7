package namespace

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// maxRestores bounds how often a restore begins again because another gateway made
// a change meanwhile.
const maxRestores = 3

// ErrOccupied means that a restore would replace a namespace that is in use.
var ErrOccupied = errors.New("would replace a namespace that is in use")

// Identify returns the namespace's id if r is the record that holds it.
func Identify(r store.Record) (id string, ok bool) {
	if string(r.Key) != headKey {
		return "", false
	}
	h, err := decodeHead(r.Value)
	return h.namespace.String(), err == nil
}

// Snapshot calls read with the stored records, as they were at one moment.
func (ns *Namespace) Snapshot(ctx context.Context, read func(store.Records) error) error {
	return ns.store.Snapshot(ctx, read)
}

// Image is the whole content of a store, which has been checked.
type Image struct {
	Summary
	// Unused says that nothing has ever been put in the namespace.
	Unused  bool
	records store.Records
}

// Check reads records as a starting gateway would. They must come out the same
// each time that they are ranged over.
func Check(records store.Records) (Image, error) {
	t, err := loadTree(records)
	switch {
	case err != nil:
		return Image{}, err
	case t.root.Load() == nil:
		return Image{}, fmt.Errorf("%w: it has no records", store.ErrDamaged)
	}
	image := Image{t.summary(), t.unused(), records}
	runtime.GC() // or a restore could hold three trees at once
	return image, nil
}

func (t *tree) unused() bool {
	return t.empty() && t.root.Load().Change() == t.root.Load().id
}

func (t *tree) empty() bool {
	root, s := t.root.Load(), t.settings.Load()
	return root.dir.byName.count+len(s.NSDBs)+len(s.Sites)+len(s.Drained) == 0 && root.target.Load() == nil
}

// Restore replaces everything with image, in one step, and keeps its identities.
// Without force it fails with ErrOccupied unless the namespace has never been used,
// or is the image's own and empty.
func (ns *Namespace) Restore(ctx context.Context, image Image, force bool) error {
	if err := ns.admit(ctx); err != nil {
		return err
	}
	defer ns.leave()
	for range maxRestores {
		r, refusal := ns.planRestore(image, force)
		var err error
		if refusal != nil {
			err = ns.store.Commit(ctx, store.Batch{If: r.If})
		} else {
			err = ns.store.Replace(ctx, r)
		}
		switch {
		case errors.Is(err, store.ErrConflict):
		case refusal != nil:
			return refusal
		default:
			return err
		}
	}
	return fmt.Errorf("nothing was restored: %w each of %d times; hold other changes back, and try again", store.ErrConflict, maxRestores)
}

func (ns *Namespace) planRestore(image Image, force bool) (store.Replacement, error) {
	ns.steady.RLock()
	defer ns.steady.RUnlock()
	t := ns.tree.Load()
	live := t.head
	r := store.Replacement{If: live.record(), Force: force}
	same := live.namespace == image.ID
	if free := t.unused() || same && t.empty(); !free && !force {
		which := "another one"
		if same {
			which = "the same one"
		}
		return r, fmt.Errorf("restoring namespace %s %w: %s, with %d directories and %d junctions",
			image.ID, ErrOccupied, which, len(t.directories), t.junctions)
	}
	r.Records = func(value []byte) store.Records {
		stored, _ := decodeHead(value) // it differs from live only if the store has lost our history
		next := head{image.ID, max(max(live.stamp, stored.stamp, image.Head)+1, stampAt(ns.now()))}
		return restamp(image.records, next, func(e entry) bool {
			if stored.namespace == image.ID && stored != live {
				return true // other gateways may have shown clients anything
			}
			n := ns.Directory(e.id)
			return same && (n == nil || n.Change() != e.change)
		})
	}
	return r, nil
}

// restamp gives records a new head. Directories that clients may know with other
// entries get its stamp as their change attribute, which must never move back.
func restamp(records store.Records, next head, differs func(entry) bool) store.Records {
	return func(yield func(store.Record, error) bool) {
		var d decoder
		for r, err := range records {
			switch {
			case err != nil:
			case string(r.Key) == headKey:
				r = next.record()
			case bytes.HasPrefix(r.Key, []byte(entryPrefix)):
				var e entry
				if e, err = d.entry(r); err == nil && !e.junction && differs(e) {
					e.change = next.stamp
					r = e.record()
				}
			}
			if !yield(r, err) || err != nil {
				return
			}
		}
	}
}
