package boltstore

import (
	"bytes"
	"errors"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// bbolt rewrites every page from the root down to each key, so a change costs more in a
// deeper tree. In a large file, changes therefore gather in a small bucket that overrides
// the main one, and move there together in a later commit.
const (
	// recentBucket holds sealed records. One with no value stands for a deletion.
	recentBucket = "recent"
	// maxRecent is how many records may gather. It bounds the pages that one move maps.
	maxRecent = 64
	// largeFile is the size up to which a tree is shallow, and may as well stay resident.
	largeFile = 8 << 20
)

// find returns the sealed record under a key, or nil.
func find(tx *bolt.Tx, key []byte) []byte {
	if recent := tx.Bucket([]byte(recentBucket)); recent != nil {
		if sealed := recent.Get(key); sealed != nil {
			return sealed
		}
	}
	return tx.Bucket([]byte(bucket)).Get(key)
}

// holds reports whether r's key has r's value or, if that is empty, has none.
func holds(tx *bolt.Tx, r store.Record) bool {
	sealed := find(tx, r.Key)
	return sealed == nil && len(r.Value) == 0 || bytes.Equal(sealed, seal(r))
}

// update commits changes, and whatever first does, unless that fails. The caller holds mu.
func (s *Store) update(changes []store.Record, first func(*bolt.Tx) error) error {
	var deep bool // whether the main bucket of a large file is written
	commit := func(write func(*bolt.Tx) error) error {
		return s.db.update(func(tx *bolt.Tx) error {
			if err := first(tx); err != nil {
				return err
			}
			return write(tx)
		})
	}
	err := commit(func(tx *bolt.Tx) error {
		large := tx.Size() > s.large
		if large && gathered(tx)+len(changes) <= maxRecent {
			return gather(tx, changes)
		}
		recent, err := recentRecords(tx)
		if deep = large; err != nil {
			return err
		}
		return settle(tx, slices.Concat(recent, changes))
	})
	if !deep || errors.Is(err, store.ErrDamaged) {
		return err
	}
	if outOfSpace(err) { // the changes alone may fit, and may be the ones that make room
		err = commit(func(tx *bolt.Tx) error { return settle(tx, changes) })
	}
	// Enough changes would otherwise make the whole file resident.
	_ = s.db.View(func(tx *bolt.Tx) error { // it fails only once the store is closed
		releasePages(tx)
		return nil
	})
	return err
}

func gathered(tx *bolt.Tx) int {
	if recent := tx.Bucket([]byte(recentBucket)); recent != nil {
		return int(min(recent.Sequence(), maxRecent))
	}
	return 0
}

// settle writes changes to the main bucket, and drops the recent records of their keys.
func settle(tx *bolt.Tx, changes []store.Record) error {
	main, recent := tx.Bucket([]byte(bucket)), tx.Bucket([]byte(recentBucket))
	if err := put(main, changes); err != nil || recent == nil {
		return err
	}
	var dropped uint64
	for _, r := range changes {
		if recent.Get(r.Key) != nil {
			dropped++
		}
		if err := recent.Delete(r.Key); err != nil {
			return err
		}
	}
	return errors.Join(recent.SetSequence(recent.Sequence()-dropped), main.SetSequence(main.Sequence()-dropped))
}

func gather(tx *bolt.Tx, changes []store.Record) error {
	recent, err := tx.CreateBucketIfNotExists([]byte(recentBucket))
	if err != nil {
		return err
	}
	var added uint64
	for _, r := range changes {
		if recent.Get(r.Key) == nil {
			added++
		}
		if err := recent.Put(r.Key, seal(r)); err != nil {
			return err
		}
	}
	main := tx.Bucket([]byte(bucket))
	return errors.Join(recent.SetSequence(recent.Sequence()+added), main.SetSequence(main.Sequence()+added))
}

// recentRecords returns a copy of the records that have gathered, in the order of their keys.
func recentRecords(tx *bolt.Tx) (all []store.Record, err error) {
	recent := tx.Bucket([]byte(recentBucket))
	if recent == nil {
		return nil, nil
	}
	err = recent.ForEach(func(key, sealed []byte) error {
		r, ok := unseal(bytes.Clone(key), bytes.Clone(sealed))
		if all = append(all, r); !ok {
			return damage("record %.80q fails its checksum", key)
		}
		return nil
	})
	if err == nil && uint64(len(all)) != recent.Sequence() {
		err = damage("it should have %d recent records, not %d", recent.Sequence(), len(all))
	}
	return all, err
}

func put(main *bolt.Bucket, changes []store.Record) error {
	count := main.Sequence()
	for _, r := range changes {
		if main.Get(r.Key) != nil {
			count--
		}
		var err error
		if len(r.Value) == 0 {
			err = main.Delete(r.Key)
		} else {
			count++
			err = main.Put(r.Key, seal(r))
		}
		if err != nil {
			return err
		}
	}
	return main.SetSequence(count)
}
