package boltstore

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/storetest"
)

func openAsLarge(path string) (*Store, error) {
	s, err := Open(path)
	if err == nil {
		s.large = 0
	}
	return s, err
}

func TestSuiteAsLargeFile(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Opener {
		path := filepath.Join(t.TempDir(), "db")
		return func() (store.Store, error) { return openAsLarge(path) }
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

func startLarge(t *testing.T, path string) (*Store, lines) {
	t.Helper()
	s, err := openAsLarge(path)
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
	s, _ := startLarge(t, path)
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
		for range 1 + random.IntN(4) + commit%97/96*2*maxRecent {
			changed[anyKey()] = strings.Repeat(fmt.Sprint(commit), 20*random.IntN(3))
		}
		for _, key := range slices.Sorted(maps.Keys(changed)) {
			b.Then, model[key] = append(b.Then, storetest.Record(key, changed[key])), changed[key]
		}
		var want, got lines
		if err := errors.Join(s.Commit(t.Context(), b), s.Snapshot(t.Context(), got.Load)); err != nil {
			t.Fatal(err)
		}
		if commit%7 == 0 {
			_ = s.Close()
			s, got = startLarge(t, path)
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
	s, _ := startLarge(t, filepath.Join(t.TempDir(), "db"))
	err := errors.Join(
		s.Write([]store.Record{storetest.Record("key", "value")}, nil),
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
	s, _ := startLarge(t, filepath.Join(t.TempDir(), "db"))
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
}

func TestChangesGoOnWithoutRoomForAMove(t *testing.T) {
	const records, deletions, sparePages = 10_000, 3 * maxRecent, 24
	s, _ := startLarge(t, filepath.Join(t.TempDir(), "db"))
	key := func(n int) string { return fmt.Sprintf("%08d", n) }
	err := s.Rewrite(t.Context(), func(yield func(store.Record, error) bool) {
		for n := 0; n < records && yield(storetest.Record(key(n), strings.Repeat("v", 200)), nil); n++ {
		}
	}, nil, new(lines).Load)
	var usual syscall.Rlimit
	if err := errors.Join(err, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual)); err != nil {
		t.Fatal(err)
	}
	s.db.NoSync = true
	err = s.db.View(func(tx *bolt.Tx) error {
		return syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: uint64(tx.Size()) + uint64(sparePages*os.Getpagesize()), Max: usual.Max})
	})
	for i := 0; i < deletions && err == nil; i++ {
		err = s.Write([]store.Record{storetest.Record(key(i*(records/deletions)), "")}, nil)
	}
	var left lines
	if err := errors.Join(err, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual), s.Snapshot(t.Context(), left.Load)); err != nil || len(left) != records-deletions {
		t.Errorf("%d records are left: %v", len(left), err)
	}
}

func TestChangeWritesNoMoreInALargeFile(t *testing.T) {
	pagesWritten := func(records int) float64 {
		s, err := Open(filepath.Join(t.TempDir(), "db"))
		if err != nil {
			t.Fatal(err)
		}
		defer s.Close()
		s.db.NoSync = true
		record := func(kind string, n int) store.Record {
			return storetest.Record(fmt.Sprintf("%s/%040d", kind, n), strings.Repeat("v", 100))
		}
		var content []store.Record
		for _, kind := range []string{"a", "b"} {
			for n := range records / 2 {
				content = append(content, record(kind, n))
			}
		}
		err = s.Write(content, nil)
		const changes = 500
		random, before := rand.New(rand.NewPCG(5, 6)), s.db.Stats()
		for i := 0; i < changes && err == nil; i++ { // as for a junction: the head, a directory, and two records anywhere
			err = s.Write([]store.Record{record("@", 0), record("b", 0), record("a", random.IntN(records/2)), record("b", 1+random.IntN(records/2))}, nil)
		}
		if err != nil {
			t.Fatal(err)
		}
		after := s.db.Stats()
		return float64(after.TxStats.GetWrite()-before.TxStats.GetWrite()) / changes
	}
	if small, large := pagesWritten(2000), pagesWritten(100_000); large > small {
		t.Errorf("a change writes %.1f pages in a large file, and %.1f in a small one", large, small)
	} else {
		t.Logf("%.1f pages in a large file, and %.1f in a small one", large, small)
	}
}
