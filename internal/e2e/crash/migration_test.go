//go:build linux

package crash

import (
	"bytes"
	"compress/gzip"
	"io"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
)

// releasedStore returns a file of format 1.
func releasedStore(t *testing.T) []byte {
	t.Helper()
	r, err := gzip.NewReader(bytes.NewReader(read(t, "../compat/testdata/8b2995f/fedgate.db.gz")))
	lab.Must(t, err)
	data, err := io.ReadAll(r)
	lab.Must(t, err)
	return data
}

// contentOf returns a store's summary, and all its records but the head.
func contentOf(t *testing.T, path string) (s namespace.Summary, content string) {
	t.Helper()
	st, err := boltstore.Open(path)
	lab.Must(t, err)
	defer st.Close()
	var all []byte
	lab.Must(t, st.Snapshot(t.Context(), func(records store.Records) error {
		for r := range records { // Survey meets any error too
			if string(r.Key) != namespace.HeadKey {
				all = append(append(all, r.Key...), r.Value...)
			}
		}
		s, err = namespace.Survey(records)
		return err
	}))
	return s, string(all)
}

func TestKilledDuringMigration(t *testing.T) {
	t.Parallel()
	g, released := startShippedGateway(t, "", "--backups", "0"), releasedStore(t)
	g.Stop(t)
	lab.Must(t, os.WriteFile(storeOf(g), released, 0o600))
	was, want := contentOf(t, storeOf(g))
	// check returns the store's format, and how many copies are kept.
	check := func() (format uint32, copies int) {
		t.Helper()
		files := filesOf(g, "kept/*-format-1-fedgate.db")
		for _, file := range append(files, storeOf(g)) {
			s, content := contentOf(t, file)
			if format = s.Format; content != want || s.ID != was.ID || s.Head != was.Head || file != storeOf(g) && format != 1 {
				t.Fatalf("%s has %v in format %d, want %v", file, s, format, was)
			}
		}
		if format != 1 && len(files) == 0 {
			t.Fatal("the store was migrated, and no copy kept")
		}
		return format, len(files)
	}

	// The kills close in on the commit, from both sides, however quick the machine is.
	var before, between, after int
	delay := time.Millisecond
	for round := 0; round < 20 || before+between == 0 || after == 0; round++ {
		if round == 300 {
			t.Fatal("the kills do not meet the migration")
		}
		for _, file := range filesOf(g, "*") {
			lab.Must(t, os.RemoveAll(file))
		}
		lab.Must(t, os.WriteFile(storeOf(g), released, 0o600))
		serve := lab.Start(t, g.Command(append([]string{"serve", "--rpcbind=false", "--listen", g.Addr()}, g.Args...)...))
		for began := time.Now(); lab.Absent(g.State+"/kept") == nil; time.Sleep(100 * time.Microsecond) {
			if serve.Exited() || time.Since(began) > lab.Patience {
				t.Fatal("no migration began")
			}
		}
		time.Sleep(rand.N(delay))
		lab.Must(t, serve.Kill())
		switch format, copies := check(); {
		case format != 1:
			after, delay = after+1, max(delay/2, time.Microsecond)
		case copies > 0:
			between++
		default:
			before, delay = before+1, min(delay*2, time.Second)
		}
		g.Restart(t)
		g.Stop(t)
		if format, _ := check(); format != namespace.FormatVersion || len(filesOf(g, "kept/.*")) > 0 {
			t.Fatalf("the next start left format %d, and %v", format, filesOf(g, "kept/*"))
		}
	}
	t.Logf("%d kills before the copy was whole, %d before the commit, and %d after it", before, between, after)
}

func TestNoRoomToMigrate(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t)
	lab.Must(t, os.WriteFile(disk+"/fedgate.db", releasedStore(t), 0o600))
	was, _ := contentOf(t, disk+"/fedgate.db")
	fill(t, disk)
	g := startShippedGateway(t, disk)
	if s := rig.Status(t, g); s.Junctions != was.Junctions || s.Store.Format != 1 {
		t.Fatalf("%d junctions in format %d", s.Junctions, s.Store.Format)
	}
	lab.WantMatches(t, g.Run(t, "status"), "history: +none yet: .*make room")
	lab.WantText(t, refused(t, g, "log"), "make room")

	// Room for changes, but not for the copy.
	lab.Must(t, os.Truncate(disk+"/ballast", int64(len(read(t, disk+"/ballast"))-1<<20)))
	want := add(t, g, "/unrecorded")
	wantReferralTo(t, g, "/unrecorded", "127.0.0.2:/unrecorded")

	lab.Must(t, os.Remove(disk+"/ballast"))
	g.Await(t, "the store has been migrated")
	add(t, g, "/recorded")
	g.Run(t, "undo")
	wantListing(t, g, want)
}
