//go:build linux

package crash

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
)

// smallDisk returns the way into a tmpfs of 48 MiB, in a mount namespace of its own.
func smallDisk(t *testing.T) string {
	t.Helper()
	lab.Need(t, "unshare", "mount")
	dir := lab.ShortTempDir(t)
	holder := lab.Start(t, lab.Command("unshare", "--map-root-user", "--mount", "sh", "-c",
		`mount -t tmpfs -o size=48m,mode=700 small "$0" && echo mounted && exec sleep 3600`, dir))
	holder.Await(t, "mounted\n")
	return fmt.Sprintf("/proc/%d/root%s", holder.PID(), dir)
}

// fill gives all the room on a smallDisk to the file "ballast".
func fill(t *testing.T, disk string) {
	t.Helper()
	if err := os.WriteFile(disk+"/ballast", make([]byte, 48<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
}

func wantReferralTo(t *testing.T, g *lab.Gateway, path, target string) {
	t.Helper()
	if got := g.Run(t, "resolve", g.Addr()+":"+path); !strings.Contains(got, target) {
		t.Fatalf("%s leads to %s, want %s", path, got, target)
	}
}

func TestFullDisk(t *testing.T) {
	t.Parallel()
	t.Run("with the audit log", func(t *testing.T) { testFullDisk(t, "the audit log cannot be written") })
	t.Run("store alone", func(t *testing.T) {
		testFullDisk(t, "the store has no space left", "--audit-log", filepath.Join(t.TempDir(), "audit.log"))
	})
}

func testFullDisk(t *testing.T, complaint string, args ...string) {
	disk := smallDisk(t)
	g := startShippedGateway(t, disk+"/state", append(args, "--backups", "0")...) // rotating them would make room
	target := "127.0.0.2:/" + strings.Repeat(strings.Repeat("x", 200)+"/", 10) + "export"
	rig.AddJunction(t, g, "/first", target)
	want := crashListing(t, g)
	// The files may have room inside them for a few changes.
	addUntilRefused := func(prefix string) {
		t.Helper()
		for i := range 100 {
			path := fmt.Sprint(prefix, i)
			result := g.Try(t, "junction", "add", path, target)
			if result.Status == 0 {
				want[path] = want["/first"]
				continue
			}
			if result.Status != 1 || !strings.Contains(result.Stderr, "no space left") || !strings.Contains(result.Stderr, "nothing was changed") {
				t.Fatal(result)
			}
			if strings.Contains(result.Stderr, complaint) {
				return
			}
		}
		t.Fatalf("no change was refused with %q", complaint)
	}
	wantServing := func() {
		t.Helper()
		wantReferralTo(t, g, "/first", target)
		if got := crashListing(t, g); !maps.Equal(got, want) {
			t.Fatalf("%d junctions are listed, and %d were acknowledged", len(got), len(want))
		}
	}

	for i, end := range []func(testing.TB){nil, g.Stop, g.Crash} {
		fill(t, disk)
		addUntilRefused(fmt.Sprintf("/full%d-", i))
		wantServing()
		if end != nil {
			end(t)
			g.Restart(t)
			wantServing()
			addUntilRefused(fmt.Sprintf("/still%d-", i))
		}
		lab.Must(t, os.Remove(disk+"/ballast"))
		path := fmt.Sprint("/room", i)
		rig.AddJunction(t, g, path, target)
		want[path] = want["/first"]
		wantServing()
	}
	g.Restart(t)
	wantServing()
}

// boltPages holds offsets in a bbolt file.
type boltPages struct{ newMeta, oldMeta, freeList, branch, leaf int }

func findBoltPages(t *testing.T, file []byte) (p boltPages) {
	t.Helper()
	size := os.Getpagesize()
	number := func(at int) int { return int(binary.NativeEndian.Uint64(file[at:])) }
	if p.oldMeta = size; number(size+64) > number(64) {
		p.newMeta, p.oldMeta = size, 0
	}
	p.freeList = number(p.newMeta+48) * size
	root := number(p.newMeta+32) * size
	p.branch = number(root+bytes.Index(file[root:], []byte("fedgate"))+len("fedgate")) * size
	p.leaf = number(p.branch+24) * size
	if file[p.freeList+8] != 0x10 || file[p.branch+8] != 1 || file[p.leaf+8] != 2 {
		t.Fatalf("these are not the pages that were meant: %+v", p)
	}
	return p
}

// withNewerFormat returns the store as a later release might leave it.
func withNewerFormat(t *testing.T, file []byte) []byte {
	t.Helper()
	path := filepath.Join(t.TempDir(), "db")
	lab.Must(t, os.WriteFile(path, file, 0o600))
	st, err := boltstore.Open(path)
	lab.Must(t, err)
	head := store.Record{Key: []byte("@head"), Value: binary.BigEndian.AppendUint32(nil, namespace.FormatVersion+1)}
	lab.Must(t, errors.Join(st.Write([]store.Record{head}, nil), st.Close()))
	file, err = os.ReadFile(path)
	lab.Must(t, err)
	return file
}

func TestDamagedStore(t *testing.T) {
	t.Parallel()
	g := startShippedGateway(t, "")
	for i := range 100 {
		rig.AddJunction(t, g, fmt.Sprint("/j", i), fmt.Sprint("127.0.0.2:/export", i))
	}
	g.Stop(t)
	path := filepath.Join(g.State, "fedgate.db")
	good, err := os.ReadFile(path)
	lab.Must(t, err)
	p, size := findBoltPages(t, good), os.Getpagesize()
	patched := func(at int, with ...byte) []byte {
		bad := bytes.Clone(good)
		copy(bad[at:], with)
		return bad
	}
	flipped := func(at int) []byte { return patched(at, good[at]^0x10) }
	page := func(at int) []byte { return binary.NativeEndian.AppendUint64(nil, uint64(at/size)) }

	for name, c := range map[string]struct {
		file []byte
		want string
	}{
		"location":           {bytes.ReplaceAll(good, []byte("export42"), []byte("export43")), "fails its checksum"},
		"data page header":   {flipped(p.leaf + 8), "wrong header"},
		"data page entry":    {flipped(p.leaf + 31), "out of place"},
		"branch key":         {flipped(p.branch + 16 + int(binary.NativeEndian.Uint32(good[p.branch+16:]))), "does not match"},
		"branch child":       {flipped(p.branch + 27), "no data page"},
		"branch loop":        {patched(p.branch+24, page(p.branch)...), "two uses"},
		"free list length":   {patched(p.freeList+10, 0xff, 0xff, 0, 0, 0, 0, 0, 0, 0, 0, 1), "free list"},
		"live page set free": {patched(p.freeList+16, page(p.leaf)...), "free list"},
		"newer meta page":    {flipped(p.newMeta + 32), "the last change may be lost"},
		"older meta page":    {flipped(p.oldMeta + 64), "the last change may be lost"},
		"cut in the data":    {good[:p.branch+100], "cut short"},
		"cut in the meta":    {good[:size+20], "cut short"},
		"empty":              {nil, "empty"},
		"newer format":       {withNewerFormat(t, good), "upgrade fedgate"},
	} {
		t.Run(name, func(t *testing.T) {
			lab.Must(t, os.WriteFile(path, c.file, 0o600))
			lab.WantText(t, lab.Lines(refusal(t, g))[0], path, c.want, "left untouched")
			if after, err := os.ReadFile(path); err != nil || !bytes.Equal(after, c.file) {
				t.Errorf("the file was changed (%v)", err)
			}
		})
	}

	// The manual's repair: the good meta page is copied over the bad one.
	for _, c := range []struct{ bad, good, junctions int }{{p.newMeta, p.oldMeta, 99}, {p.oldMeta, p.newMeta, 100}} {
		lab.Must(t, os.WriteFile(path, patched(c.bad, good[c.good:][:size]...), 0o600))
		g.Restart(t)
		rig.AddJunction(t, g, "/after", "127.0.0.2:/after")
		g.Restart(t)
		if got := len(crashListing(t, g)); got != c.junctions+1 {
			t.Errorf("%d junctions after a repair and one more change, want %d", got, c.junctions+1)
		}
		g.Stop(t)
	}
}
