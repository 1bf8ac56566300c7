// Package boltstore keeps a store in one bbolt file, for a single gateway or as the
// local copy of a shared store.
package boltstore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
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
	path  string
	large int64 // largeFile, but for tests

	mu       sync.Mutex // keeps the feed in the order of the commits
	db       database
	follower store.Follower
}

// Open opens the file at path, and creates it if there is none. It fails at once
// with store.ErrLocked if another process has it open.
func Open(path string) (*Store, error) {
	err := checkFile(path)
	if errors.Is(err, os.ErrNotExist) {
		err = create(path)
	}
	s := &Store{path: path, large: largeFile}
	if err == nil {
		err = guard(func() (err error) {
			s.db, err = open(path)
			return err
		})
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	_ = os.Remove(path + nextSuffix) // a crash may have left one
	return s, nil
}

// database is a bbolt file, with the descriptor that bbolt has for it.
type database struct {
	*bolt.DB
	file *os.File
}

// read calls f with the records of a transaction of its own.
func (db database) read(f func(store.Records) error) error {
	return guard(func() error { return db.View(func(tx *bolt.Tx) error { return f(records(tx, db.file)) }) })
}

func open(path string) (db database, err error) {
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
		return db, store.ErrLocked
	case err != nil && !errors.As(err, &errno):
		return db, fmt.Errorf("%w: %w", store.ErrDamaged, err)
	}
	return db, err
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
	return guard(func() error { return s.db.View(func(tx *bolt.Tx) error { return require(tx, condition) }) })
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

// Close implements store.Store.
func (s *Store) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.db.Close()
}
