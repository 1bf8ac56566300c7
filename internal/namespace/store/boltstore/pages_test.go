package boltstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// churn makes a store by random changes, and calls each after every commit.
func churn(t testing.TB, commits, keys int, each func(path string)) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "db")
	s, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	s.db.NoSync = true
	random := rand.New(rand.NewPCG(1, 2))
	for commit := range commits {
		var changes []store.Record
		from := random.IntN(keys)
		for i := range random.IntN(keys / 2) {
			r := store.Record{Key: fmt.Appendf(nil, "%0100d", (from+i)%keys)}
			if commit%3 != 2 {
				r.Value = bytes.Repeat([]byte{byte(commit)}, 1+random.IntN(60)+i%97/96*5000)
			}
			changes = append(changes, r)
		}
		if err := s.Write(changes, []byte("note")); err != nil {
			t.Fatal(err)
		}
		each(path)
	}
	return path
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func checkBytes(data []byte) error { return checkPages(bytes.NewReader(data), uint64(len(data))) }

func TestSoundFilesPass(t *testing.T) {
	for _, keys := range []int{4, 100, 3000} { // from an inline bucket to three levels
		churn(t, 100, keys, func(path string) {
			if err := checkBytes(readFile(t, path)); err != nil {
				t.Fatalf("%d keys: %v", keys, err)
			}
		})
	}
}

// rewriteAll reads a store, looks up and writes each record, and reads it again.
func rewriteAll(path string) (map[string]string, error) {
	s, err := Open(path)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	s.db.NoSync = true
	var all []store.Record
	content := map[string]string{}
	read := func(tx *bolt.Tx, db *database) error {
		clear(content)
		for r, err := range records(tx, db.file) {
			if err != nil {
				return err
			}
			if !holds(tx, r) {
				return errors.New("found too late: bbolt cannot find a record")
			}
			content[string(r.Key)] = string(r.Value)
		}
		return nil
	}
	if err := s.view(read); err != nil {
		return nil, err
	}
	for key, value := range content {
		all = append(all, store.Record{Key: []byte(key), Value: []byte(value)})
	}
	if err := errors.Join(s.Write(all[:len(all)/2], nil), s.Write(all[len(all)/2:], nil), s.view(read)); err != nil {
		return nil, errors.New("found too late: " + err.Error())
	}
	return content, nil
}

// A flipped bit is either refused at the start, or does no harm then or later.
func TestFlippedBits(t *testing.T) {
	path := churn(t, 8, 120, func(string) {})
	s, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	err = writeRecent(s, store.Record{Key: fmt.Appendf(nil, "%0100d", 7)}, store.Record{Key: []byte("new"), Value: []byte("value")})
	if err := errors.Join(err, s.Close()); err != nil {
		t.Fatal(err)
	}
	good := readFile(t, path)
	want, err := rewriteAll(path)
	if err != nil {
		t.Fatal(err)
	}
	m, err := newestMeta(bytes.NewReader(good))
	if err != nil {
		t.Fatal(err)
	}
	size := int(m.pageSize)
	good = good[:int(m.pages)*size]
	var refused, harmless int
	for at := range good {
		if at%size >= 48 && at%211 != 0 { // the structure is at the start of a page
			continue
		}
		bad := bytes.Clone(good)
		bad[at] ^= 1 << (at % 7)
		if err := os.WriteFile(path, bad, 0o600); err != nil {
			t.Fatal(err)
		}
		switch got, err := rewriteAll(path); {
		case errors.Is(err, store.ErrDamaged) && bytes.Equal(readFile(t, path), bad):
			refused++
		case err == nil && maps.Equal(got, want):
			harmless++
		default:
			t.Errorf("byte %d of page %d: %d of %d records, %v", at%size, at/size, len(got), len(want), err)
		}
	}
	if t.Logf("%d refused, %d harmless", refused, harmless); refused == 0 {
		t.Error("no flip hit a page in use")
	}
}

func TestLoopIsRefused(t *testing.T) {
	data := readFile(t, churn(t, 8, 120, func(string) {}))
	for page := data[2*os.Getpagesize():]; len(page) > 0; page = page[os.Getpagesize():] {
		if uint16At(page, 8) == branchPage {
			binary.NativeEndian.PutUint64(page[headerSize+8:], uint64At(page, 0))
		}
	}
	if err := checkBytes(data); !errors.Is(err, store.ErrDamaged) || !strings.Contains(err.Error(), "two uses") {
		t.Errorf("got %v", err)
	}
}

func FuzzPages(f *testing.F) {
	good := readFile(f, churn(f, 8, 120, func(string) {}))
	f.Add(uint32(2*os.Getpagesize()+10), []byte{0xff, 0xff})
	f.Add(uint32(3*os.Getpagesize()+12), []byte{1})
	f.Fuzz(func(t *testing.T, at uint32, patch []byte) {
		data := bytes.Clone(good)
		copy(data[int(at%uint32(len(data))):], patch)
		if err := checkBytes(data); err != nil && !errors.Is(err, store.ErrDamaged) {
			t.Error(err)
		}
	})
}
