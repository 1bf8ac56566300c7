package boltstore

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"runtime/debug"
	"slices"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/store"
)

// releaseEvery is how many records are read between releases of the file's pages.
const releaseEvery = 20_000

// seal appends a checksum to a record's value, since bbolt has none for its data
// pages, and one wrong bit in a location would send clients somewhere else.
func seal(r store.Record) []byte {
	if len(r.Value) == 0 {
		return nil
	}
	return binary.BigEndian.AppendUint32(slices.Clip(r.Value), checksum(r))
}

func unseal(key, sealed []byte) (store.Record, bool) {
	end := len(sealed) - crc32.Size
	if end <= 0 {
		return store.Record{}, false
	}
	r := store.Record{Key: key, Value: sealed[:end]}
	return r, checksum(r) == binary.BigEndian.Uint32(sealed[end:])
}

func checksum(r store.Record) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(r.Key), crc32.IEEETable, r.Value)
}

// records yields what tx holds, and checks it on the way.
func records(tx *bolt.Tx) store.Records {
	return func(yield func(store.Record, error) bool) {
		damaged := func(format string, args ...any) { yield(store.Record{}, damage(format, args...)) }
		b := tx.Bucket([]byte(bucket))
		if b == nil {
			damaged("the file is not fedgate's")
			return
		}
		defer releasePages(tx)
		var count uint64
		c := b.Cursor()
		for key, sealed := c.First(); key != nil && count <= b.Sequence(); key, sealed = c.Next() {
			r, ok := unseal(key, sealed)
			if !ok {
				damaged("record %.80q fails its checksum", key)
				return
			}
			if !yield(r, nil) {
				return
			}
			if count++; count%releaseEvery == 0 {
				releasePages(tx)
			}
		}
		if count != b.Sequence() {
			damaged("it should have %d records, not %d", b.Sequence(), count)
		}
	}
}

// releasePages takes the mapped file out of the process's resident memory, where
// it would double the cost of a large namespace. The mapping stays valid.
func releasePages(tx *bolt.Tx) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED)
}

// guard turns a crash inside f into an error. bbolt panics on a damaged page, and
// reads beyond the end of a file that was cut short.
func guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", store.ErrDamaged, cause)
		}
	}()
	return f()
}
