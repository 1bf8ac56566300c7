package boltstore

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"sync/atomic"
	"syscall"

	bolt "go.etcd.io/bbolt"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

var errOverwritten = damage("its file has been overwritten")

// database is a bbolt file that is open. It notices when something else removes, cuts or
// overwrites the file, and from then on leaves bbolt alone, which may have crashed while it
// held its locks.
type database struct {
	*bolt.DB
	file *os.File // bbolt's descriptor
	path atomic.Pointer[string]

	// size and commit are those of the last commit. commit is 0 while one is under way.
	size, commit atomic.Int64
	lost         atomic.Pointer[error]
}

// problem returns an error once the file has been lost. It never waits for a commit.
func (db *database) problem() error {
	if lost := db.lost.Load(); lost != nil {
		return *lost
	}
	size := db.size.Load()
	ours, err := db.file.Stat()
	if err != nil {
		return err
	}
	switch named, err := os.Stat(*db.path.Load()); {
	case errors.Is(err, os.ErrNotExist):
		return db.lose(damage("its file has been removed"))
	case err != nil:
		return err
	case !os.SameFile(ours, named):
		return db.lose(damage("another file has taken the place of its own"))
	case ours.Size() < size:
		return db.lose(damage("its file has been cut short"))
	}
	last := db.commit.Load()
	m, err := newestMeta(db.file)
	switch {
	case last == 0 || last != db.commit.Load(): // we may have read half of our own write
		return nil
	case errors.Is(err, store.ErrDamaged), err == nil && m.commit != uint64(last):
		return db.lose(errOverwritten)
	}
	return err
}

func (db *database) lose(cause error) error {
	cause = fmt.Errorf("%s: %w", *db.path.Load(), cause)
	db.lost.CompareAndSwap(nil, &cause)
	return *db.lost.Load()
}

// guard calls f unless the file has been lost, and turns a crash into an error. bbolt panics
// on a damaged page, and reads beyond the end of a file that was cut short.
func (db *database) guard(f func() error) (err error) {
	if err := db.problem(); err != nil {
		return err
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = db.lose(damage("%v", cause))
		}
	}()
	return f()
}

// update returns nil only if the commit is in the file that a restart would open.
func (db *database) update(f func(*bolt.Tx) error) error {
	var id int
	err := db.guard(func() error {
		return db.Update(func(tx *bolt.Tx) error {
			err := f(tx)
			if id = tx.ID(); err == nil {
				db.commit.Store(0)
			}
			return err
		})
	})
	if err == nil {
		db.commit.Store(int64(id))
	}
	// After a failure, this learns whether the commit is in the file all the same.
	return cmp.Or(db.guard(func() error { return db.View(db.check) }), err)
}

// check makes sure that tx sees our own last commit. Its callers take turns.
func (db *database) check(tx *bolt.Tx) error {
	if last := db.commit.Swap(int64(tx.ID())); last != 0 && last != int64(tx.ID()) {
		return db.lose(errOverwritten)
	}
	db.size.Store(tx.Size())
	return nil
}

// read calls f with the records of a transaction of its own.
func (db *database) read(f func(store.Records) error) error {
	return db.guard(func() error { return db.View(func(tx *bolt.Tx) error { return f(records(tx, db.file)) }) })
}

func (db *database) close() error {
	if db.problem() == nil {
		return db.Close()
	}
	_ = syscall.Flock(int(db.file.Fd()), syscall.LOCK_UN) // the mapping would keep it
	return db.file.Close()
}
