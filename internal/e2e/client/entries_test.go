//go:build linux

package client

import (
	"os"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/site"
)

func wantLink(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.Readlink(path); got != want {
		t.Errorf("%s leads to %q (%v), want %q", path, got, err, want)
	}
}

func TestMovesLinksAndRemovals(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files, g := guest.FileServer(t), startGateway(t)
		files.Put(t, "/one/hello", "one")
		files.Put(t, "/two/hello", "two")
		one, two := guest.OnFiles("/one"), guest.OnFiles("/two")
		for _, path := range []string{"/proj/v1", "/proj/old", "/proj/far/a", "/proj/tree/a"} {
			rig.AddJunction(t, g, path, one)
		}
		rig.AddJunction(t, g, "/proj/v2", two)
		g.Run(t, "ln", "v1", "/proj/current")
		automount := site.StartAutomount(t)
		add(t, "/proj", g.Addr()+":/proj", "--options", noStatd)

		t.Run("ln", func(t *testing.T) {
			if info, err := os.Lstat("/proj/current"); err != nil || !info.IsDir() {
				t.Errorf("before its first use, the link is %v, %v", info, err)
			}
			lab.Must(t, lab.Holds("/proj/current/hello", "one"))
			wantLink(t, "/proj/current", "v1")
			g.Run(t, "ln", "--force", "v2", "/proj/current")
			lab.Must(t, lab.Holds("/proj/current/hello", "one"))
			wantNoEntry(t, "/proj/none")
			lab.Must(t, lab.Holds("/proj/current/hello", "two"))

			// Without a look-up, expiry brings the change.
			g.Run(t, "ln", "--force", "v1", "/proj/current")
			expire(t, automount, "/proj/v2")
			lab.Eventually(t, func() error { return lab.Holds("/proj/current/hello", "one") })
		})
		t.Run("mv", func(t *testing.T) {
			wantMount(t, "/proj/old", one)
			g.Run(t, "mv", "/proj/old", "/proj/new", "--leave-link")
			wantMount(t, "/proj/new", one)
			wantMount(t, "/proj/old", one)
			guest.Unmount(t, "/proj/old")
			lab.Must(t, lab.Holds("/proj/old/hello", "one"))
			wantLink(t, "/proj/old", "new")
		})
		t.Run("mv out of what the client has", func(t *testing.T) {
			g.Run(t, "mv", "/proj/far", "/archive/far", "--leave-link")
			wantMount(t, "/proj/far/a", one)
			dir := lab.ShortTempDir(t)
			defer guest.Unmount(t, dir)
			lab.Run(t, "mount", "-t", "fedgate", g.Addr()+":/proj/far/a", dir)
			wantMount(t, dir, one)
		})
		t.Run("rm", func(t *testing.T) {
			held, err := os.OpenRoot("/proj/tree/a")
			lab.Must(t, err)
			g.Run(t, "rm", "-r", "/proj/tree")
			g.Run(t, "rm", "/proj/current")
			wantNoEntry(t, "/proj/none")
			wantNoEntry(t, "/proj/current")
			wantMount(t, "/proj/tree/a", one)
			lab.Must(t, held.Close())
			expire(t, automount, "/proj/tree")
			wantNoEntry(t, "/proj/tree/a")
		})
		t.Run("no gateway", func(t *testing.T) {
			g.Crash(t)
			automount.Reboot(t, "/proj")
			lab.Must(t, lab.Holds("/proj/old/hello", "one"))
			wantLink(t, "/proj/old", "new")
			wantMount(t, "/proj/far/a", one)
		})
		for _, changed := range []string{"true", "false"} {
			lab.WantText(t, lab.Run(t, lab.Binary(t), "client", "rm", "/proj", "--if-exists", "--json"), `"changed": `+changed)
		}
	}, "automount")
}
