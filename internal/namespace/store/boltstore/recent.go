package boltstore

import (
	"bytes"
	"errors"

	bolt "go.etcd.io/bbolt"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// recentBucket may be in a file of format 1. It holds sealed records that override those of the
// main bucket, and one with no value stands for a deletion. It is read until the first write,
// so that opening a file changes nothing.
const recentBucket = "recent"

// find returns the sealed record under a key, or nil.
func find(tx *bolt.Tx, key []byte) []byte {
	if recent := tx.Bucket([]byte(recentBucket)); recent != nil {
		if sealed := recent.Get(key); sealed != nil {
			return sealed
		}
	}
	return tx.Bucket([]byte(bucket)).Get(key)
}

// recentRecords returns a copy of the recent records, in the order of their keys.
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

// absorbRecent moves them to the main bucket.
func absorbRecent(tx *bolt.Tx) error {
	recent, err := recentRecords(tx)
	if err != nil || tx.Bucket([]byte(recentBucket)) == nil {
		return err
	}
	main := tx.Bucket([]byte(bucket))
	return errors.Join(main.SetSequence(main.Sequence()-uint64(len(recent))), put(main, recent), tx.DeleteBucket([]byte(recentBucket)))
}
