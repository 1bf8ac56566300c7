package boltstore

import (
	"bytes"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

const (
	// largeFile is the size up to which a file may as well stay resident.
	largeFile = 8 << 20
	// releaseAfter is how many records may be written before a larger one's pages are given back.
	releaseAfter = 64
)

// holds reports whether r's key has r's value or, if that is empty, has none.
func holds(tx *bolt.Tx, r store.Record) bool {
	sealed := find(tx, r.Key)
	return sealed == nil && len(r.Value) == 0 || bytes.Equal(sealed, seal(r))
}

// update commits changes, and whatever first does, unless that fails. The caller holds mu.
func (s *Store) update(changes []store.Record, first func(*bolt.Tx) error) error {
	return s.db.update(func(tx *bolt.Tx) error {
		if err := first(tx); err != nil {
			return err
		} else if err := absorbRecent(tx); err != nil {
			return err
		}
		if s.written += len(changes); s.written > releaseAfter && tx.Size() > largeFile {
			s.written = 0
			defer releasePages(tx)
		}
		return put(tx.Bucket([]byte(bucket)), changes)
	})
}

func put(main *bolt.Bucket, changes []store.Record) error {
	slices.SortFunc(changes, store.ByKey) // or bbolt moves half of a page's keys for each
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
