// Package namespace holds everything that an administrator sets: the tree of
// directories and junctions, the built-in NSDB, the stored settings, and their history.
//
// All but the history is in memory, and only the store's feed changes that memory. A change
// is planned against memory (see Tx) and committed on the condition that the head
// record is still the one that memory has. So changes have one order, even when
// several gateways share the store, and each was checked against all before it.
package namespace

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// maxConflicts bounds how often a change is planned again because another gateway
// was quicker.
const maxConflicts = 200

// Config is what Open needs.
type Config struct {
	Store store.Store
	// MustExist makes Open fail with ErrEmpty where it would start a new namespace.
	MustExist bool
	// Now is the clock that ids are drawn from. Nil means time.Now.
	Now func() time.Time
}

// Namespace is the memory image of a store.
type Namespace struct {
	store store.Store
	now   func() time.Time

	// writer admits one change at a time. It is a channel so that a wait can end.
	writer chan struct{}
	// steady keeps the feed from changing memory while a change is planned. NFS
	// requests never take it.
	steady sync.RWMutex
	tree   atomic.Pointer[tree]
}

// Open loads the store, and starts a new namespace in it if it is empty. The
// caller closes the store.
func Open(ctx context.Context, cfg Config) (*Namespace, error) {
	ns := &Namespace{store: cfg.Store, now: cfg.Now, writer: make(chan struct{}, 1)}
	if ns.now == nil {
		ns.now = time.Now
	}
	if err := ns.store.Follow(ctx, feed{ns}); err != nil {
		return nil, err
	}
	if ns.Root() != nil {
		return ns, nil
	}
	if cfg.MustExist {
		return nil, ErrEmpty
	}
	err := ns.commit(ctx, func(t *tree) ([]store.Record, error) {
		if t.root.Load() != nil { // another gateway was first
			return nil, nil
		}
		id := stampAt(ns.now())
		h := head{format: FormatVersion, namespace: uuid.New(), stamp: id, lineage: Lineage{{t.writer, id}}}
		return []store.Record{h.record(), entry{id: id, cookie: id, change: id, filesetRoot: true}.record()}, nil
	})
	if err != nil {
		return nil, fmt.Errorf("starting a new namespace: %w", err)
	}
	return ns, nil
}

// commit writes the records that plan returns, on the condition that the store is at the head
// that plan saw. It tries again if the store is not.
func (ns *Namespace) commit(ctx context.Context, plan func(*tree) ([]store.Record, error)) error {
	if err := ns.admit(ctx); err != nil {
		return err
	}
	defer ns.leave()
	for attempt := range maxConflicts {
		var batch store.Batch
		refusal := ns.look(func(t *tree) (err error) {
			batch.If = t.head.record()
			batch.Then, err = plan(t)
			return err
		})
		// A refusal is put to the store too, as an empty batch: it may rest on
		// memory that is out of date.
		err := ns.store.Commit(ctx, batch)
		if err == nil {
			return refusal
		}
		if !errors.Is(err, store.ErrConflict) {
			return err
		}
		time.Sleep(rand.N(time.Duration(min(attempt+1, 10)) * time.Millisecond))
	}
	return fmt.Errorf("%w: other gateways keep changing the namespace", store.ErrUnavailable)
}

// Sync brings memory up to date with what other gateways have done.
func (ns *Namespace) Sync(ctx context.Context) error {
	return ns.commit(ctx, func(*tree) ([]store.Record, error) { return nil, nil })
}

// Migrate brings the store to FormatVersion. That takes one commit of the head, since every
// record of an earlier format means the same in this one. It is no change: the lineage stays.
func (ns *Namespace) Migrate(ctx context.Context) error {
	return ns.commit(ctx, func(t *tree) ([]store.Record, error) {
		h := t.head
		if h.format == FormatVersion {
			return nil, nil
		}
		h.format, h.exclusive = FormatVersion, h.stamp
		return []store.Record{h.record()}, nil
	})
}

// Try returns the error that Update would, judging by memory, and changes nothing.
func (ns *Namespace) Try(plan func(*Tx) error) error {
	return ns.look(func(t *tree) error { return plan(newTx(t, stampAt(ns.now()))) })
}

// look keeps memory as it is while f runs.
func (ns *Namespace) look(f func(*tree) error) error {
	ns.steady.RLock()
	defer ns.steady.RUnlock()
	return f(ns.tree.Load())
}

func (ns *Namespace) admit(ctx context.Context) error {
	select {
	case ns.writer <- struct{}{}:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("%w: waiting for earlier changes: %w", store.ErrUnavailable, ctx.Err())
	}
}

func (ns *Namespace) leave() { <-ns.writer }

// feed is the side of a Namespace that its store sees.
type feed struct{ ns *Namespace }

func (f feed) Load(records store.Records) error {
	t, err := loadTree(records)
	if err != nil {
		return err
	}
	f.ns.steady.Lock()
	defer f.ns.steady.Unlock()
	if old := f.ns.tree.Load(); old != nil {
		t.inheritUses(old, uint32(f.ns.now().Unix()))
	}
	f.ns.tree.Store(t)
	return nil
}

func (f feed) Apply(records []store.Record) error {
	f.ns.steady.Lock()
	defer f.ns.steady.Unlock()
	return f.ns.tree.Load().applyBatch(records)
}
