// Package storetest is the one test suite that every store.Store passes.
package storetest

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// Copy is a store.Follower that keeps the records in a map.
type Copy struct {
	mu      sync.Mutex
	records map[string]string
}

// Load implements store.Follower.
func (c *Copy) Load(records store.Records) error {
	loaded, last := map[string]string{}, ""
	for r, err := range records {
		if err != nil {
			return err
		}
		if string(r.Key) <= last {
			return fmt.Errorf("key %q came after %q", r.Key, last)
		}
		last = string(r.Key)
		loaded[last] = string(r.Value)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.records = loaded
	return nil
}

// Apply implements store.Follower.
func (c *Copy) Apply(records []store.Record) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range records {
		if c.records[string(r.Key)] = string(r.Value); len(r.Value) == 0 {
			delete(c.records, string(r.Key))
		}
	}
	return nil
}

// Records returns what the copy holds now.
func (c *Copy) Records() map[string]string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.records)
}

// Record makes a record of two strings.
func Record(key, value string) store.Record {
	return store.Record{Key: []byte(key), Value: []byte(value)}
}

// Opener opens one store, each time it is called. The store starts empty.
type Opener func() (store.Store, error)

// Run tests the stores that come from fresh.
func Run(t *testing.T, fresh func(*testing.T) Opener) {
	for name, test := range map[string]func(*subject){
		"Durable": testDurable, "Condition": testCondition, "Limits": testLimits, "OneWinner": testOneWinner,
		"Replace": testReplace, "InterruptedReplace": testInterruptedReplace,
	} {
		t.Run(name, func(t *testing.T) {
			s := &subject{T: t, opener: fresh(t)}
			s.open()
			defer s.close()
			test(s)
		})
	}
}

type subject struct {
	*testing.T
	opener Opener
	store  store.Store
	copy   *Copy
}

func (s *subject) open() {
	var err error
	if s.store, err = s.opener(); err != nil {
		s.Fatal(err)
	}
	s.copy = &Copy{}
	if err := s.store.Follow(s.Context(), s.copy); err != nil {
		s.Fatal(err)
	}
}

func (s *subject) close() {
	if err := s.store.Close(); err != nil {
		s.Error(err)
	}
}

func (s *subject) commit(want error, condition store.Record, records ...store.Record) {
	s.Helper()
	if err := s.store.Commit(s.Context(), store.Batch{If: condition, Then: records}); !errors.Is(err, want) {
		s.Fatalf("commit: %v, want %v", err, want)
	}
}

// holds checks the follower at once, and the store after it has been opened again.
func (s *subject) holds(want map[string]string) {
	s.Helper()
	for _, when := range []string{"before", "after"} {
		if got := s.copy.Records(); !maps.Equal(got, want) {
			s.Fatalf("%s reopening: %d records %.60q, want %d", when, len(got), got, len(want))
		}
		var snapshot Copy
		if err := s.store.Snapshot(s.Context(), snapshot.Load); err != nil || !maps.Equal(snapshot.records, want) {
			s.Fatalf("%s reopening: a snapshot has %d records, want %d: %v", when, len(snapshot.records), len(want), err)
		}
		s.close()
		s.open()
	}
}

func testDurable(s *subject) {
	s.holds(nil)
	s.commit(nil, Record("head", ""), Record("head", "1"), Record("\xff\x00", "\x00"), Record("b", "x"), Record("a", "x"))
	s.commit(nil, Record("head", "1"), Record("head", "2"), Record("a", ""), Record("b", "y"), Record("never", ""))
	s.holds(map[string]string{"head": "2", "b": "y", "\xff\x00": "\x00"})
}

func testCondition(s *subject) {
	s.commit(store.ErrConflict, Record("head", "1"), Record("a", "x"))
	s.commit(nil, Record("head", ""), Record("head", "1"))
	s.commit(store.ErrConflict, Record("head", ""), Record("a", "x"))
	s.commit(store.ErrConflict, Record("head", "2"), Record("a", "x"))
	s.commit(store.ErrConflict, Record("head", "2"))
	s.commit(nil, Record("head", "1"))
	s.holds(map[string]string{"head": "1"})
}

func testLimits(s *subject) {
	want := map[string]string{}
	var records []store.Record
	for i := range store.MaxBatchRecords {
		want[strconv.Itoa(i)] = "x"
		records = append(records, Record(strconv.Itoa(i), "x"))
	}
	absent := Record("head", "")
	s.commit(store.ErrTooLarge, absent, append(records, Record("more", "x"))...)
	s.commit(nil, absent, records...)
	want["k"] = string(bytes.Repeat([]byte("v"), store.MaxBatchBytes-1))
	s.commit(store.ErrTooLarge, absent, Record("kk", want["k"]))
	s.commit(nil, absent, Record("k", want["k"]))
	s.holds(want)
}

func testOneWinner(s *subject) {
	results := make([]error, 8)
	var rivals sync.WaitGroup
	for i := range results {
		rivals.Go(func() {
			name := strconv.Itoa(i)
			results[i] = s.store.Commit(s.Context(), store.Batch{If: Record("head", ""), Then: []store.Record{Record("head", name), Record(name, "x")}})
		})
	}
	rivals.Wait()
	winner := s.copy.Records()["head"]
	for i, err := range results {
		if won := strconv.Itoa(i) == winner; won && err != nil || !won && !errors.Is(err, store.ErrConflict) {
			s.Errorf("rival %d got %v, and the winner is %q", i, err, winner)
		}
	}
	s.holds(map[string]string{"head": winner, winner: "x"})
}

// Content yields the records of a map, and then failure, unless that is nil.
func Content(records map[string]string, failure error) store.Records {
	return func(yield func(store.Record, error) bool) {
		for _, key := range slices.Sorted(maps.Keys(records)) {
			if !yield(Record(key, records[key]), nil) {
				return
			}
		}
		if failure != nil {
			yield(store.Record{}, failure)
		}
	}
}

// many returns more records than fit in a few batches.
func many() map[string]string {
	records := map[string]string{"head": "new"}
	for i := range 12 * store.MaxBatchRecords {
		records[strconv.Itoa(i)] = "x"
	}
	return records
}

func (s *subject) replace(want error, head string, content store.Records) {
	s.Helper()
	err := s.store.Replace(s.Context(), store.Replacement{If: Record("head", head), Records: func(stored []byte) store.Records {
		if string(stored) != head {
			s.Errorf("the stored head is given as %q, want %q", stored, head)
		}
		return content
	}})
	if !errors.Is(err, want) {
		s.Fatalf("replace: %v, want %v", err, want)
	}
}

func testReplace(s *subject) {
	s.commit(nil, Record("head", ""), Record("head", "1"), Record("old", "x"))
	want := many()
	s.replace(store.ErrConflict, "0", Content(want, nil))
	s.replace(nil, "1", Content(want, nil))
	s.commit(nil, Record("head", "new"), Record("later", "x"))
	want["later"] = "x"
	s.holds(want)
}

func testInterruptedReplace(s *subject) {
	s.commit(nil, Record("head", ""), Record("head", "1"), Record("old", "x"))
	failure := errors.New("the source broke off")
	s.replace(failure, "1", Content(many(), failure))
	s.holds(map[string]string{"head": "1", "old": "x"})
	s.replace(nil, "1", Content(map[string]string{"head": "2"}, nil))
	s.holds(map[string]string{"head": "2"})
}
