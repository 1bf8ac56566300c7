package namespace

import (
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// History yields the parts of the history, the latest first. They are read from the store one
// at a time, and so take no memory and hold up no change.
func (ns *Namespace) History(ctx context.Context) iter.Seq2[*Part, error] {
	return func(yield func(*Part, error) bool) {
		t := ns.tree.Load()
		h := t.currentHead()
		if h.format == 1 {
			yield(nil, fmt.Errorf("the history %w", ErrOldFormat))
		}
		for n := h.next; n > h.first; n-- {
			if p, err := ns.part(ctx, t, n-1); (p != nil || err != nil) && (!yield(p, err) || err != nil) {
				return
			}
		}
	}
}

// part returns nil for one that has just been trimmed, or that a backup was made without.
func (ns *Namespace) part(ctx context.Context, of *tree, number uint64) (*Part, error) {
	value, err := ns.store.Get(ctx, partKey(number))
	switch {
	case ns.tree.Load() != of:
		return nil, fmt.Errorf("%w: the whole namespace was loaded anew meanwhile; try again", store.ErrUnavailable)
	case err != nil || value == nil:
		return nil, err
	}
	return decodePart(number, value)
}

// Trim drops the oldest changes of the history while they are older than age, or it is larger
// than size. The latest change stays.
func (ns *Namespace) Trim(ctx context.Context, age time.Duration, size uint64) error {
	for {
		t := ns.tree.Load()
		h := t.currentHead()
		var (
			deletions []store.Record
			freed     uint64
		)
		for n := h.first; n < h.next && len(deletions) < store.MaxBatchRecords-1; n++ {
			p, err := ns.part(ctx, t, n)
			if err != nil {
				return err
			} else if p == nil {
				break
			}
			// The rest of a change goes with its first part.
			if p.Change == h.revision || p.Index == 0 && h.historyBytes-freed <= size && ns.now().Sub(p.Time) <= age {
				break
			}
			deletions, freed = append(deletions, store.Record{Key: partKey(n)}), freed+uint64(p.size)
		}
		if len(deletions) == 0 {
			return nil
		}
		err := ns.commit(ctx, func(now *tree) ([]store.Record, error) {
			next := now.head
			if now != t || next.first != h.first { // another gateway was quicker
				return nil, nil
			}
			next.first, next.historyBytes = next.first+uint64(len(deletions)), next.historyBytes-min(freed, next.historyBytes)
			return append(deletions, next.record()), nil
		})
		if err != nil {
			return err
		}
	}
}
