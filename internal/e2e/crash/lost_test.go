//go:build linux

package crash

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

// overwrite writes in place, as cp does, but leaves no moment at which the file is short.
func overwrite(path string, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = file.Write(data)
	return err
}

func TestStoreLostUnderAGateway(t *testing.T) {
	t.Parallel()
	for name, harm := range map[string]func(path string, older []byte) error{
		"emptied":     func(path string, _ []byte) error { return os.Truncate(path, 0) },
		"cut short":   func(path string, _ []byte) error { return os.Truncate(path, int64(2*os.Getpagesize())) },
		"deleted":     func(path string, _ []byte) error { return os.Remove(path) },
		"overwritten": overwrite,
		"zeroed":      func(path string, older []byte) error { return overwrite(path, make([]byte, len(older))) },
		"replaced": func(path string, older []byte) error {
			if err := os.WriteFile(path+".old", older, 0o600); err != nil {
				return err
			}
			return os.Rename(path+".old", path)
		},
	} {
		// With no backups of the gateway's own, memory has the only copy.
		lose := func(t *testing.T) (*lab.Gateway, map[string]string) {
			t.Parallel()
			g := startShippedGateway(t, "", append([]string{"--backups", "0"}, withHTTP...)...)
			add(t, g, "/a", "/b", "/c", "/d")
			older := read(t, storeOf(g))
			want := add(t, g, "/late")
			lab.Must(t, harm(storeOf(g), older))
			return g, want
		}
		t.Run(name+", and mended as status says", func(t *testing.T) {
			g, want := lose(t)
			remedy := wantTrouble(t, g, "the store is damaged")
			lab.WantText(t, refused(t, g, "mkdir", "/refused"), remedy)
			wantReferralTo(t, g, "/late", "127.0.0.2:/late")
			follow(t, g, remedy, "FILE", t.TempDir()+"/saved")
			wantListing(t, g, want)
			wantNoTrouble(t, g)
			want = add(t, g, "/after")
			g.Restart(t)
			wantListing(t, g, want)
		})
		t.Run(name+", and changed at once", func(t *testing.T) {
			g, want := lose(t)
			for range 2 {
				lab.WantText(t, refused(t, g, "mkdir", "/refused"), "the store is damaged")
			}
			wantListing(t, g, want)
		})
		t.Run(name+", and stopped unawares", func(t *testing.T) {
			g, want := lose(t)
			g.Stop(t)
			follow(t, g, refusal(t, g), "restore", "")
			g.Restart(t)
			wantListing(t, g, want)
		})
	}
}

func TestLostStoreKeepsItsHistoryInTheOwnBackup(t *testing.T) {
	t.Parallel()
	g := startShippedGateway(t, "")
	want := add(t, g, "/a")
	g.Run(t, "junction", "rm", "/a")
	awaitOwnBackup(t, g)
	lab.Must(t, os.Remove(storeOf(g)))
	follow(t, g, g.Run(t, "status"), "FILE", t.TempDir()+"/saved")
	g.Run(t, "undo", "2")
	wantListing(t, g, want)
}

func TestRecordDamagedUnderAGateway(t *testing.T) {
	t.Parallel()
	g := startShippedGateway(t, "", append([]string{"--backups", "0"}, withHTTP...)...)
	for i := range 50 {
		rig.AddJunction(t, g, fmt.Sprint("/j", i), fmt.Sprint("127.0.0.2:/export", i))
	}
	want, file := crashListing(t, g), t.TempDir()+"/saved"
	lab.Must(t, overwrite(storeOf(g), bytes.ReplaceAll(read(t, storeOf(g)), []byte("export42"), []byte("export43"))))
	lab.WantText(t, g.Try(t, "backup", file).Stderr, "the store is damaged")
	follow(t, g, wantTrouble(t, g, "fails its checksum"), "FILE", file)
	g.Restart(t)
	wantListing(t, g, want)
}

// Not even the control socket is left, so the gateway must save itself.
func TestStateDirectoryEmptiedUnderAGateway(t *testing.T) {
	t.Parallel()
	g := startShippedGateway(t, "", "--backups", "0")
	want := add(t, g, "/a")
	for _, file := range filesOf(g, "*") {
		if !strings.HasSuffix(file, "/backups") { // it may be quick about it
			lab.Must(t, os.Remove(file))
		}
	}
	g.Await(t, "the store is lost")
	g.Crash(t)
	follow(t, g, refusal(t, g), "restore", "")
	g.Restart(t)
	wantListing(t, g, want)
}
