package namespace

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/pathname"
)

// maxRestores bounds how often a restore begins again because another gateway made
// a change meanwhile.
const maxRestores = 3

// ErrOccupied means that a restore would replace a namespace that is in use.
var ErrOccupied = errors.New("would replace a namespace that is in use")

// Snapshot calls read with the stored records, as they were at one moment.
func (ns *Namespace) Snapshot(ctx context.Context, read func(store.Records) error) error {
	return ns.store.Snapshot(ctx, read)
}

// Read loads records as a starting gateway would, into a namespace that can only be read.
func Read(records store.Records) (*Namespace, error) {
	ns := &Namespace{now: time.Now}
	if err := (feed{ns}).Load(records); err != nil {
		return nil, err
	} else if ns.Root() == nil {
		return nil, fmt.Errorf("%w: it has no records", store.ErrDamaged)
	}
	return ns, nil
}

// Image is the whole content of a store, which has been checked.
type Image struct {
	Summary
	Records store.Records
	head    head
}

// Check makes sure that a gateway can load records. They must come out the same each time
// that they are ranged over.
func Check(records store.Records) (Image, error) {
	ns, err := Read(records)
	if err != nil {
		return Image{}, err
	}
	image := Image{ns.Summary(), records, ns.tree.Load().head}
	runtime.GC() // or a restore could hold three trees at once
	return image, nil
}

// Fits returns ErrOccupied unless live has never been used, or is the image's own and empty.
func (i Image) Fits(live Summary) error {
	if live.Unused || live.ID == i.ID && live.Empty {
		return nil
	}
	which := "another one"
	if live.ID == i.ID {
		which = "the same one"
	}
	return fmt.Errorf("restoring namespace %s %w: %s, with %d directories and %d junctions", i.ID, ErrOccupied, which, live.Directories, live.Junctions)
}

// Restoration asks for everything to be replaced with an image, whose identities stay.
type Restoration struct {
	Image Image
	By    Author
	// Force goes ahead where the image does not fit, and where the store no longer has what memory has.
	Force bool
	// Keep saves content that is about to be lost, and names the file. It may return "" for
	// content of no worth.
	Keep func(store.Records) (file string, err error)
}

// Restore replaces everything in one step. It returns the history's record of that.
func (ns *Namespace) Restore(ctx context.Context, r Restoration) (*Part, error) {
	if err := ns.admit(ctx); err != nil {
		return nil, err
	}
	defer ns.leave()
	for range maxRestores {
		part := &Part{Author: r.By, Restore: true}
		keep := func(records store.Records) error {
			file, err := r.Keep(records)
			if file != "" {
				part.Kept = append(part.Kept, file)
			}
			return err
		}
		t := ns.tree.Load()
		live := t.currentHead()
		var err error
		refusal := ns.Require(r.By.Caller, Admin, pathname.Path{})
		if refusal == nil && !r.Force {
			refusal = r.Image.Fits(t.summary())
		}
		if refusal != nil {
			err = ns.store.Commit(ctx, store.Batch{If: live.record()})
		} else if live.namespace != r.Image.ID || live.stamp != r.Image.Head { // or else the image is that copy
			err = ns.Save(ctx, keep)
		}
		if refusal == nil && err == nil {
			err = ns.store.Replace(ctx, store.Replacement{If: live.record(), Force: r.Force, Keep: keep, Records: func(value []byte) store.Records {
				stored, _ := decodeHead(value) // it differs from live only if the store has lost our history
				if stored.namespace != r.Image.ID && stored.revision == 0 {
					stored.format = 0 // a newcomer's empty namespace must not shut out gateways of an older release
				}
				return r.Image.succeeding(part, ns.now(), live, stored, func(e entry) bool {
					if stored.namespace == r.Image.ID && stored.stamp != live.stamp {
						return true // other gateways may have shown clients anything
					}
					n := ns.Directory(e.id)
					return live.namespace == r.Image.ID && (n == nil || n.Change() != e.change)
				})
			}})
		}
		switch {
		case errors.Is(err, store.ErrConflict):
		case refusal != nil:
			return nil, refusal
		default:
			return part, err
		}
	}
	return nil, fmt.Errorf("nothing was restored: %w each of %d times; hold other changes back, and try again", store.ErrConflict, maxRestores)
}

// Save is Snapshot, but falls back on Dump if that fails. So read may be called twice.
func (ns *Namespace) Save(ctx context.Context, read func(store.Records) error) error {
	err := ns.Snapshot(ctx, read)
	if err != nil && ctx.Err() == nil {
		return ns.Dump(read)
	}
	return err
}

// Offline returns the content for a store that no gateway has open. live is what that held,
// and has the zero value if that is not known.
func (i Image) Offline(part *Part, live Summary) store.Records {
	old := head{format: live.Format, stamp: live.Head, revision: live.Revision, lineage: live.Lineage}
	return i.succeeding(part, time.Now(), old, head{}, func(entry) bool { return true })
}

// succeeding returns the records with a head that follows two others, and with part in the history.
// Directories that clients may know with other entries get its stamp as their change attribute,
// which must never move back.
func (i Image) succeeding(part *Part, now time.Time, a, b head, differs func(entry) bool) store.Records {
	next := i.head
	next.format = max(next.format, a.format, b.format)
	next.stamp = max(max(next.stamp, a.stamp, b.stamp)+1, stampAt(now))
	next.lineage, next.exclusive = after(mark{newWriter(), next.stamp}, next.lineage, a.lineage, b.lineage), next.stamp
	var history store.Record
	if next.format > 1 {
		next.revision = max(next.revision, a.revision, b.revision) + 1
		part.Change, part.Time = next.revision, next.stamp.Time()
		history = next.appendPart(part)
	}
	root := entry{}.record().Key // the first key after the history
	return func(yield func(store.Record, error) bool) {
		var d decoder
		for r, err := range i.Records {
			switch {
			case err != nil:
			case string(r.Key) == HeadKey:
				r = next.record()
			case history.Key != nil && bytes.Equal(r.Key, root) && !yield(history, nil):
				return
			case bytes.HasPrefix(r.Key, []byte(entryPrefix)):
				var e entry
				if e, err = d.entry(r); err == nil && e.isDirectory() && differs(e) {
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

func newWriter() uint64 { return rand.Uint64() | 1 }
