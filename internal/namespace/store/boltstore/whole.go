package boltstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	bolt "go.etcd.io/bbolt"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

const (
	// noteBucket has one key, also of that name: what a local copy knows of its origin.
	noteBucket = "note"
	// nextSuffix names the file in which new content is built.
	nextSuffix = ".next"
	// buildBytes is how much of new content is held in memory at a time.
	buildBytes = 1 << 20
)

// Snapshot implements store.Store.
func (s *Store) Snapshot(_ context.Context, read func(store.Records) error) error {
	return s.view(func(tx *bolt.Tx, db *database) error {
		return read(func(yield func(store.Record, error) bool) {
			records(tx, db.file)(func(r store.Record, err error) bool {
				if errors.Is(err, store.ErrDamaged) { // no more changes may go to a file that a start would refuse
					_ = db.lose(err)
				}
				return yield(r, err)
			})
		})
	})
}

// view lets commits go on while f reads.
func (s *Store) view(f func(*bolt.Tx, *database) error) error {
	s.mu.Lock()
	db, unlock := s.db, sync.OnceFunc(s.mu.Unlock)
	defer unlock()
	return db.guard(func() error {
		return db.View(func(tx *bolt.Tx) error {
			if err := db.check(tx); err != nil {
				return err
			}
			unlock()
			return f(tx, db)
		})
	})
}

// Replace implements store.Store.
func (s *Store) Replace(ctx context.Context, r store.Replacement) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.test(r.If)
	if errors.Is(err, store.ErrConflict) {
		return errors.Join(err, s.load())
	} else if err != nil && (!r.Force || !errors.Is(err, store.ErrDamaged)) {
		return err
	}
	next, err := s.build(ctx, r.Records(r.If.Value), nil)
	if err != nil {
		return err
	}
	// Even after a failure the new file may be the one in place.
	return errors.Join(s.adopt(next), s.load())
}

// Rewrite replaces the content and the note of a local copy, unless accept, which
// reads the new content back from the disk, refuses it.
func (s *Store) Rewrite(ctx context.Context, content store.Records, note []byte, accept func(store.Records) error) error {
	next, err := s.build(ctx, content, note)
	if err != nil {
		return err
	}
	if err := next.read(accept); err != nil {
		discard(next)
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.adopt(next)
}

// Write changes a local copy and its note together, with no condition and no limit.
func (s *Store) Write(changes []store.Record, note []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.update(changes, func(tx *bolt.Tx) error { return putNote(tx, note) })
}

// Note returns the note of a local copy, or nil.
func (s *Store) Note() (note []byte, err error) {
	err = s.view(func(tx *bolt.Tx, _ *database) error {
		b := tx.Bucket([]byte(noteBucket))
		if b == nil {
			return nil
		}
		r, ok := unseal([]byte(noteBucket), b.Get([]byte(noteBucket)))
		if !ok {
			return fmt.Errorf("%w: its note fails its checksum", store.ErrDamaged)
		}
		note = bytes.Clone(r.Value)
		return nil
	})
	return note, err
}

func putNote(tx *bolt.Tx, note []byte) error {
	if note == nil {
		return nil
	}
	r := store.Record{Key: []byte(noteBucket), Value: note}
	b, err := tx.CreateBucketIfNotExists(r.Key)
	if err != nil {
		return err
	}
	return b.Put(r.Key, seal(r))
}

// build writes content to a new file beside the store's.
func (s *Store) build(ctx context.Context, content store.Records, note []byte) (*database, error) {
	if err := os.Remove(s.path + nextSuffix); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	db, err := open(s.path + nextSuffix)
	if err != nil {
		return db, err
	}
	if err = fill(ctx, db, content, note); err != nil {
		discard(db)
		if outOfSpace(err) {
			err = fmt.Errorf("%w: %w", store.ErrNoSpace, err)
		}
	}
	return db, err
}

func fill(ctx context.Context, db *database, content store.Records, note []byte) error {
	db.NoSync = true // until the end, since nobody reads half a file
	var (
		part []store.Record
		size int
	)
	flush := func(tx *bolt.Tx) error {
		defer releasePages(tx)
		b, err := tx.CreateBucketIfNotExists([]byte(bucket))
		if err != nil {
			return err
		}
		b.FillPercent = 0.9 // the keys come in order
		return errors.Join(ctx.Err(), put(b, part), putNote(tx, note))
	}
	for r, err := range content {
		if err != nil {
			return err
		}
		part = append(part, store.Record{Key: slices.Clone(r.Key), Value: slices.Clone(r.Value)})
		if size += len(r.Key) + len(r.Value); size >= buildBytes {
			if err := db.update(flush); err != nil {
				return err
			}
			part, size = part[:0], 0
		}
	}
	db.NoSync = false
	return db.update(flush)
}

// adopt puts next in the place of the store's file. The caller holds mu.
func (s *Store) adopt(next *database) error {
	old := s.db
	closeOld := old.Close
	if old.problem() != nil {
		closeOld = old.close
	}
	s.current.Store(nil)
	defer func() { s.current.Store(s.db) }()
	if err := os.Rename(next.Path(), s.path); err != nil {
		discard(next)
		return err
	}
	next.path.Store(&s.path)
	s.db = next
	return errors.Join(syncDir(s.path), closeOld())
}

func discard(db *database) {
	_ = os.Remove(db.Path())
	_ = db.Close()
}
