// Package storetest is the one test suite that every store.Store passes.
package storetest

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"sync"
	"testing"

	"github.com/fedgate/fedgate/internal/store"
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
