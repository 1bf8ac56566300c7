package boltstore

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/storetest"
)

// writeRecent leaves records in the recent bucket, as the first release did.
func writeRecent(s *Store, records ...store.Record) error {
	return s.db.update(func(tx *bolt.Tx) error {
		recent, err := tx.CreateBucketIfNotExists([]byte(recentBucket))
		main := tx.Bucket([]byte(bucket))
		for _, r := range records {
			if err == nil && recent.Get(r.Key) == nil {
				err = errors.Join(recent.SetSequence(recent.Sequence()+1), main.SetSequence(main.Sequence()+1))
			}
			if err == nil {
				err = recent.Put(r.Key, seal(r))
			}
		}
		return err
	})
}

// lines is a follower that keeps what it last loaded, in the order given.
type lines []string

func (l *lines) Load(records store.Records) error {
	*l = nil
	for r, err := range records {
		if err != nil {
			return err
		}
		*l = append(*l, fmt.Sprintf("%s=%s", r.Key, r.Value))
	}
	return nil
}

func (*lines) Apply([]store.Record) error { return nil }

func start(t *testing.T, path string) (*Store, lines) {
	t.Helper()
	s, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	s.db.NoSync = true
	var loaded lines
	if err := s.Follow(t.Context(), &loaded); err != nil {
		t.Fatal(err)
	}
	return s, loaded
}

// Whichever bucket has a record, conditions, snapshots and loads agree with a model.
func TestRecentRecordsOverrideTheRest(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	s, _ := start(t, path)
	random, model := rand.New(rand.NewPCG(3, 4)), map[string]string{}
	anyKey := func() string { return fmt.Sprintf("%03d", random.IntN(300)) }
	for commit := range 600 {
		key := anyKey()
		for _, wrong := range []string{"", "other"} {
			if err := s.Commit(t.Context(), store.Batch{If: storetest.Record(key, wrong)}); errors.Is(err, store.ErrConflict) != (wrong != model[key]) {
				t.Fatalf("%s is %q, and a test for %q gave %v", key, model[key], wrong, err)
			}
		}
		b, changed := store.Batch{If: storetest.Record(key, model[key])}, map[string]string{}
		for range 1 + random.IntN(4) {
			changed[anyKey()] = strings.Repeat(fmt.Sprint(commit), 20*random.IntN(3))
		}
		for _, key := range slices.Sorted(maps.Keys(changed)) {
			b.Then, model[key] = append(b.Then, storetest.Record(key, changed[key])), changed[key]
		}
		var want, got lines
		write := func() error { return writeRecent(s, b.Then...) }
		if random.IntN(8) == 0 {
			write = func() error { return s.Commit(t.Context(), b) }
		}
		if err := errors.Join(write(), s.Snapshot(t.Context(), got.Load)); err != nil {
			t.Fatal(err)
		}
		if commit%7 == 0 {
			_ = s.Close()
			s, got = start(t, path)
		}
		for _, key := range slices.Sorted(maps.Keys(model)) {
			if model[key] != "" {
				want = append(want, key+"="+model[key])
			}
		}
		if !slices.Equal(got, want) {
			t.Fatalf("after commit %d:\n got %q\nwant %q", commit, got, want)
		}
	}
}

func TestLostRecentRecordsAreNoticed(t *testing.T) {
	s, _ := start(t, filepath.Join(t.TempDir(), "db"))
	err := errors.Join(
		writeRecent(s, storetest.Record("key", "value")),
		s.db.Update(func(tx *bolt.Tx) error { return tx.DeleteBucket([]byte(recentBucket)) }))
	if err != nil {
		t.Fatal(err)
	}
	if err := s.Snapshot(t.Context(), new(lines).Load); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

// Every later release must read this. Each value ends in the CRC-32 of its key and itself.
func TestStoredFormOfRecentRecords(t *testing.T) {
	s, _ := start(t, filepath.Join(t.TempDir(), "db"))
	err := s.db.update(func(tx *bolt.Tx) error {
		main := tx.Bucket([]byte("fedgate"))
		recent, err := tx.CreateBucket([]byte("recent"))
		if err != nil {
			return err
		}
		return errors.Join(
			main.Put([]byte("a"), []byte("old\x62\xc2\x42\x8d")), main.Put([]byte("b"), []byte("old\x70\x77\xed\x63")), main.SetSequence(4),
			recent.Put([]byte("a"), []byte("\xe8\xb7\xbe\x43")), recent.Put([]byte("b"), []byte("new\x24\xc9\x7d\xc3")), recent.SetSequence(2))
	})
	var got lines
	if err := errors.Join(err, s.Snapshot(t.Context(), got.Load)); err != nil || !slices.Equal(got, lines{"b=new"}) {
		t.Errorf("got %q, %v", got, err)
	}
	err = errors.Join(s.Write([]store.Record{storetest.Record("c", "later")}, nil), s.Snapshot(t.Context(), got.Load), s.db.View(func(tx *bolt.Tx) error {
		if tx.Bucket([]byte("recent")) != nil {
			return errors.New("the bucket outlasts a write")
		}
		return nil
	}))
	if err != nil || !slices.Equal(got, lines{"b=new", "c=later"}) {
		t.Errorf("got %q, %v", got, err)
	}
}
