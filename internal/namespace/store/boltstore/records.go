package boltstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// seal appends a checksum to a record's value, since bbolt has none for its data
// pages, and one wrong bit in a location would send clients somewhere else.
func seal(r store.Record) []byte {
	return binary.BigEndian.AppendUint32(slices.Clip(r.Value), checksum(r))
}

func unseal(key, sealed []byte) (store.Record, bool) {
	end := len(sealed) - crc32.Size
	if end < 0 {
		return store.Record{}, false
	}
	r := store.Record{Key: key, Value: sealed[:end]}
	return r, checksum(r) == binary.BigEndian.Uint32(sealed[end:])
}

func checksum(r store.Record) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(r.Key), crc32.IEEETable, r.Value)
}

// records yields what tx holds, and checks it on the way.
func records(tx *bolt.Tx, file io.ReaderAt) store.Records {
	return func(yield func(store.Record, error) bool) {
		enough := errors.New("the caller has stopped")
		err := eachRecord(tx, file, func(r store.Record) error {
			if len(r.Value) > 0 && !yield(r, nil) {
				return enough
			}
			return nil
		})
		if err != nil && !errors.Is(err, enough) {
			yield(store.Record{}, err)
		}
	}
}

// eachRecord visits the records of both buckets in order, recent deletions included. Of
// two with one key it takes the recent one.
func eachRecord(tx *bolt.Tx, file io.ReaderAt, visit func(store.Record) error) error {
	b := tx.Bucket([]byte(bucket))
	if b == nil {
		return damage("the file is not fedgate's")
	}
	recent, err := recentRecords(tx)
	if err != nil {
		return err
	}
	count := uint64(len(recent))
	err = walk(b, file, func(key, sealed []byte) error {
		r, ok := unseal(key, sealed)
		switch count++; {
		case !ok || len(r.Value) == 0:
			return damage("record %.80q fails its checksum", key)
		case count > b.Sequence():
			return damage("it should have only %d records", b.Sequence())
		}
		for ; len(recent) > 0 && bytes.Compare(recent[0].Key, key) < 0; recent = recent[1:] {
			if err := visit(recent[0]); err != nil {
				return err
			}
		}
		if len(recent) > 0 && bytes.Equal(recent[0].Key, key) {
			return nil // the recent one comes with the next key
		}
		return visit(r)
	})
	if err == nil && count != b.Sequence() {
		err = damage("it should have %d records, not %d", b.Sequence(), count)
	}
	for ; err == nil && len(recent) > 0; recent = recent[1:] {
		err = visit(recent[0])
	}
	return err
}

// walk calls visit for each key and value of a bucket, in order, until that fails. It reads
// the pages from the bucket's file. For a large store that is several times as fast as a
// cursor, which takes a fault on each page of the mapping.
func walk(b *bolt.Bucket, file io.ReaderAt, visit func(key, value []byte) error) error {
	if b.Root() == 0 { // too small to have a page of its own
		return b.ForEach(visit)
	}
	pageSize := uint64(b.Tx().DB().Info().PageSize)
	c := pageChecker{file: file, pageSize: pageSize, taken: make([]bool, uint64(b.Tx().Size())/pageSize), visit: visit}
	_, _, err := c.tree(uint64(b.Root()), 0)
	return err
}
