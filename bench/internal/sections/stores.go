//go:build linux

package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/uuid"
	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/bench"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
	"github.com/fedgate/fedgate/internal/pathname"
)

const (
	storeFile   = "fedgate.db"
	fileServers = 16

	// The first junctions are all in largeDirectory, and the rest in many others.
	largeDirectory     = "/home"
	largeDirectorySize = 100_000
	otherDirectorySize = 1000
)

func fileServer(i int) string { return fmt.Sprint("127.20.30.", 101+i%fileServers) }

// junction returns the i-th junction of every namespace. It is two names deep, and has
// two locations whose paths no other shares.
func junction(i int) bench.Junction {
	teams := [...]string{"bio", "chemistry", "eng", "finance", "geo", "imaging", "physics"}
	name := fmt.Sprintf("%s-%06d", teams[i%len(teams)], i*7919%1_000_000) // not in order of name
	directory := largeDirectory
	if i >= largeDirectorySize {
		directory = fmt.Sprintf("/projects-%03d", i/otherDirectorySize)
	}
	return bench.Junction{Path: directory + "/" + name, Locations: []string{
		fmt.Sprintf("%s:/export/vol%02d/%s", fileServer(i), i%40, name),
		fmt.Sprintf("%s:/mirror/vol%02d/%s", fileServer(i+fileServers/2), i%40, name),
	}}
}

func junctions(n int) []bench.Junction {
	all := make([]bench.Junction, n)
	for i := range all {
		all[i] = junction(i)
	}
	return all
}

func (s *section) locations(j bench.Junction) (locations []fedfs.Location) {
	for _, text := range j.Locations {
		location, err := fedfs.ParseLocation(text)
		s.must(err)
		locations = append(locations, location)
	}
	return locations
}

// builtinStore returns a store with the first n junctions. It is kept for later runs,
// until the baseline, the stored format or this file changes.
func (s *section) builtinStore(n int) string {
	root, err := lab.Root()
	s.must(err)
	version := sha256.New()
	version.Write([]byte(s.Baseline))
	for _, source := range []string{"internal/namespace/format.go", "internal/namespace/store/boltstore/records.go", "bench/internal/sections/stores.go"} {
		text, err := os.ReadFile(filepath.Join(root, source))
		s.must(err)
		version.Write(text)
	}
	prefix := filepath.Join(s.Stores, fmt.Sprint(n, "-"))
	path := fmt.Sprintf("%s%.6x.db", prefix, version.Sum(nil))
	if _, err := os.Stat(path); err == nil {
		return path
	}
	s.must(os.MkdirAll(s.Stores, 0o755))
	older, _ := os.ReadDir(s.Stores)
	for _, entry := range older {
		if old := filepath.Join(s.Stores, entry.Name()); strings.HasPrefix(old, prefix) {
			s.must(os.Remove(old))
		}
	}
	fmt.Printf("building a store of %d junctions, which later runs reuse\n", n)
	built := s.buildStore(n, func(tx *namespace.Tx, i int) error {
		j := junction(i)
		fsn := fedfs.FSN{UUID: uuid.New(), NSDB: fedfs.Builtin()}
		fsls, err := fedfs.AppendWritable(nil, s.locations(j), true)
		if err == nil {
			err = tx.PutBuiltin(fsn.UUID, &fedfs.Fileset{TTL: fedfs.DefaultTTL, FSLs: fsls})
		}
		if err != nil {
			return err
		}
		return addJunction(tx, j, fsn)
	})
	s.copyFile(path+".part", built)
	s.must(os.Rename(path+".part", path))
	s.must(os.Remove(built))
	return path
}

func addJunction(tx *namespace.Tx, j bench.Junction, fsn fedfs.FSN) error {
	path := pathname.MustParse(j.Path)
	parent, _ := path.Split()
	if err := tx.Mkdir(parent); err != nil {
		return err
	}
	return tx.AddJunction(path, fsn)
}

// buildStore makes n changes in a new store, in memory, where its many commits wait
// for no disk. The release begins it, so it has a format that both builds open.
func (s *section) buildStore(n int, plan func(*namespace.Tx, int) error) string {
	dir, err := os.MkdirTemp("/run", "store")
	s.must(err)
	lab.StartGateway(s, lab.GatewayConfig{Program: s.Baseline, State: dir}).Stop(s)
	path := filepath.Join(dir, storeFile)
	st, err := boltstore.Open(path)
	s.must(err)
	defer func() { s.must(st.Close()) }()
	ns, err := namespace.Open(s.Context(), namespace.Config{Store: st})
	s.must(err)
	_, err = ns.UpdateEach(s.Context(), n, plan)
	s.must(err)
	return path
}

// newState returns a state directory with a copy of store.
func (s *section) newState(store string) string {
	state := lab.ShortTempDir(s)
	s.copyFile(filepath.Join(state, storeFile), store)
	return state
}

// copyFile waits for the disk, so that no measurement does. The copy is left uncached, as
// after a reboot: no gateway's own writes would be cached in pieces as large as these.
func (s *section) copyFile(to, from string) {
	in, err := os.Open(from)
	s.must(err)
	defer in.Close()
	out, err := os.Create(to)
	s.must(err)
	defer out.Close()
	_, err = io.Copy(out, in)
	s.must(err)
	s.must(out.Sync())
	s.must(unix.Fadvise(int(out.Fd()), 0, 0, unix.FADV_DONTNEED))
}
