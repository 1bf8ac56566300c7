package boltstore_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
	"github.com/fedgate/fedgate/internal/namespace/store/storetest"
)

func TestSuite(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Opener {
		path := filepath.Join(t.TempDir(), "db")
		return func() (store.Store, error) { return boltstore.Open(path) }
	})
}

func TestSecondOpenFails(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	s, err := boltstore.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	if _, err := boltstore.Open(path); !errors.Is(err, store.ErrLocked) {
		t.Errorf("got %v", err)
	}
}

// use opens and loads a store, and commits records to it.
func use(t *testing.T, path string, records ...store.Record) error {
	s, err := boltstore.Open(path)
	if err != nil {
		return err
	}
	defer s.Close()
	if err := s.Follow(t.Context(), &storetest.Copy{}); err != nil {
		return err
	}
	return s.Commit(t.Context(), store.Batch{If: storetest.Record("head", ""), Then: records})
}

func TestDamageIsRefusedAndLeftAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	var records []store.Record
	for i := range 900 {
		records = append(records, storetest.Record(fmt.Sprintf("key%03d", i), fmt.Sprintf("value%03d", i)))
	}
	if err := use(t, path, records...); err != nil {
		t.Fatal(err)
	}
	good, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	size := os.Getpagesize()
	page := bytes.Index(good, []byte("value450")) / size * size
	for name, damage := range map[string]func([]byte) []byte{
		"empty":         func([]byte) []byte { return nil },
		"not bbolt":     func([]byte) []byte { return bytes.Repeat([]byte("text"), 10_000) },
		"cut short":     func(b []byte) []byte { return b[:page] },
		"wrong value":   func(b []byte) []byte { return bytes.Replace(b, []byte("value450"), []byte("value451"), 1) },
		"wrong key":     func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("key450"), []byte("key45/")) },
		"zeroed page":   func(b []byte) []byte { clear(b[page : page+size]); return b },
		"fewer records": func(b []byte) []byte { b[page+10]--; return b }, // the count in the page's header
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "db")
			bad := damage(bytes.Clone(good))
			if err := os.WriteFile(path, bad, 0o600); err != nil {
				t.Fatal(err)
			}
			if err := use(t, path); !errors.Is(err, store.ErrDamaged) {
				t.Errorf("got %v", err)
			}
			if after, err := os.ReadFile(path); err != nil || !bytes.Equal(after, bad) {
				t.Errorf("the file was changed (%v)", err)
			}
		})
	}
}
