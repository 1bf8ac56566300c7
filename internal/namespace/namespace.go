// Package namespace holds everything that an administrator sets: the tree of
// directories and junctions, the built-in NSDB, and the stored settings.
//
// All of it is in memory, and only the store's feed changes that memory. A change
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
	err := ns.Update(ctx, func(tx *Tx) error {
		if tx.tree.root.Load() == nil { // another gateway may have been first
			tx.head.namespace = uuid.New()
			root := tx.newEntry(entryKey{})
			root.filesetRoot = true
			tx.put(root)
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("starting a new namespace: %w", err)
	}
	return ns, nil
}

// Update makes the change that plan describes, whole or not at all. When it
// returns nil, the change is durable and NFS clients see it.
//
// plan runs again if another gateway changes the namespace meanwhile. It must not
// wait for anything, and must read the namespace only through its Tx.
func (ns *Namespace) Update(ctx context.Context, plan func(*Tx) error) error {
	if err := ns.admit(ctx); err != nil {
		return err
	}
	defer ns.leave()
	for attempt := range maxConflicts {
		batch, refusal := ns.plan(plan)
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

func (ns *Namespace) admit(ctx context.Context) error {
	select {
	case ns.writer <- struct{}{}:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("%w: waiting for earlier changes: %w", store.ErrUnavailable, ctx.Err())
	}
}

func (ns *Namespace) leave() { <-ns.writer }

// UpdateEach makes n changes, as many to a commit as will fit, and returns how
// many are done. An error from plan drops the changes that share its commit.
func (ns *Namespace) UpdateEach(ctx context.Context, n int, plan func(tx *Tx, i int) error) (done int, err error) {
	for done < n {
		next := done
		err := ns.Update(ctx, func(tx *Tx) error {
			for next = done; next < n && !tx.full(); next++ {
				if err := plan(tx, next); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return done, err
		}
		done = next
	}
	return done, nil
}

// Try returns the error that Update would, judging by memory, and changes nothing.
func (ns *Namespace) Try(plan func(*Tx) error) error {
	_, err := ns.plan(plan)
	return err
}

func (ns *Namespace) plan(plan func(*Tx) error) (store.Batch, error) {
	ns.steady.RLock()
	defer ns.steady.RUnlock()
	t := ns.tree.Load()
	batch := store.Batch{If: t.head.record()}
	tx := newTx(t, stampAt(ns.now()))
	if err := plan(tx); err != nil {
		return batch, err
	}
	batch.Then = tx.finish()
	return batch, nil
}

// feed is the side of a Namespace that its store sees.
type feed struct{ ns *Namespace }

func (f feed) Load(records store.Records) error {
	t, err := loadTree(records)
	if err != nil {
		return err
	}
	f.ns.steady.Lock()
	defer f.ns.steady.Unlock()
	f.ns.tree.Store(t)
	return nil
}

func (f feed) Apply(records []store.Record) error {
	f.ns.steady.Lock()
	defer f.ns.steady.Unlock()
	return f.ns.tree.Load().applyBatch(records)
}
