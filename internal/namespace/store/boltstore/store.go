// Package boltstore keeps a store in one bbolt file, for a single gateway or as the
// local copy of a shared store.
package boltstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// bucket is the main one. Its sequence number counts its records and those of
// recentBucket, so that a lost page cannot pass for a smaller namespace.
const bucket = "fedgate"

// Store is a store.Store in a local file.
type Store struct {
	path string

	mu       sync.Mutex // keeps the feed in the order of the commits
	db       *database
	follower store.Follower
	written  int // records, since releasePages
	// current is db, for those who must not wait for mu. It is nil while that changes.
	current atomic.Pointer[database]
}

// Open opens the file at path, and creates it if there is none. It fails at once
// with store.ErrLocked if another process has it open.
func Open(path string) (*Store, error) {
	err := checkFile(path)
	if errors.Is(err, os.ErrNotExist) {
		err = create(path)
	}
	s := &Store{path: path}
	if err == nil {
		s.db, err = open(path)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	s.current.Store(s.db)
	_ = os.Remove(path + nextSuffix) // a crash may have left one
	return s, nil
}

func open(path string) (db *database, err error) {
	db = new(database)
	db.path.Store(&path)
	openFile := func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
		db.file, err = os.OpenFile(name, flag, mode)
		return db.file, err
	}
	// Without a time-out bbolt waits for the lock for ever.
	// This free list hands out the lowest pages first, so small changes reuse those that are mapped.
	db.DB, err = bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Millisecond, FreelistType: bolt.FreelistArrayType, OpenFile: openFile})
	var errno syscall.Errno
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, store.ErrLocked
	case err != nil && !errors.As(err, &errno):
		return nil, fmt.Errorf("%w: %w", store.ErrDamaged, err)
	case err != nil:
		return nil, err
	}
	return db, db.View(db.check)
}

// create makes an empty store under another name first, so that a crash cannot
// leave half of one.
func create(path string) error {
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".new*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(file.Name()) }()
	if err := file.Close(); err != nil {
		return err
	}
	db, err := open(file.Name())
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bolt.Tx) error {
		_, err := tx.CreateBucket([]byte(bucket))
		return err
	})
	if err := errors.Join(err, db.Close()); err != nil {
		return err
	}
	// Unlike a rename, a link never replaces what a rival process has just made.
	if err := os.Link(file.Name(), path); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	return syncDir(path)
}

// syncDir makes the name of the file at path durable.
func syncDir(path string) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Follow implements store.Store.
func (s *Store) Follow(_ context.Context, f store.Follower) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.follower = f
	return s.load()
}

func (s *Store) load() error {
	if err := s.db.read(s.follower.Load); err != nil {
		return fmt.Errorf("%s: %w", s.path, err)
	}
	return nil
}

// Commit implements store.Store.
func (s *Store) Commit(ctx context.Context, b store.Batch) error {
	if err := errors.Join(b.Check(), ctx.Err()); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var err error
	if len(b.Then) == 0 {
		err = s.test(b.If)
	} else {
		err = s.update(b.Then, func(tx *bolt.Tx) error { return require(tx, b.If) })
	}
	switch {
	case errors.Is(err, store.ErrConflict):
		// We are the only writer, but a commit that reported a failed sync may be
		// in the file all the same.
		return errors.Join(store.ErrConflict, s.load())
	case outOfSpace(err):
		return fmt.Errorf("%w: %w", store.ErrNoSpace, err)
	case err != nil || len(b.Then) == 0:
		return err
	}
	return s.follower.Apply(b.Then)
}

// test checks a condition. The caller holds mu.
func (s *Store) test(condition store.Record) error {
	return s.db.guard(func() error {
		return s.db.View(func(tx *bolt.Tx) error { return cmp.Or(s.db.check(tx), require(tx, condition)) })
	})
}

func require(tx *bolt.Tx, condition store.Record) error {
	if !holds(tx, condition) {
		return store.ErrConflict
	}
	return nil
}

func outOfSpace(err error) bool {
	for _, errno := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG} {
		// bbolt does not wrap the error when it fails to grow the file.
		if err != nil && strings.Contains(err.Error(), errno.Error()) {
			return true
		}
	}
	return false
}

// Get implements store.Store.
func (s *Store) Get(_ context.Context, key []byte) (value []byte, err error) {
	err = s.view(func(tx *bolt.Tx, _ *database) error {
		if tx.Size() > largeFile {
			defer releasePages(tx)
		}
		sealed := find(tx, key)
		r, ok := unseal(key, sealed)
		if sealed != nil && !ok {
			return damage("record %.80q fails its checksum", key)
		}
		value = append(value, r.Value...)
		return nil
	})
	return value, err
}

// Problem implements store.Store.
func (s *Store) Problem() error {
	db := s.current.Load()
	if db == nil {
		return nil
	}
	if err := db.problem(); s.current.Load() == db {
		return err
	}
	return nil
}

// CopyTo writes the file as it is to w.
func (s *Store) CopyTo(w io.Writer) error {
	return s.view(func(tx *bolt.Tx, _ *database) error {
		_, err := tx.WriteTo(w)
		return err
	})
}

// Close implements store.Store.
func (s *Store) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.current.Store(nil)
	return s.db.close()
}
