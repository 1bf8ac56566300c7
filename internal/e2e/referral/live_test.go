//go:build linux

package referral

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

func TestChangesUnderMount(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files := guest.FileServer(t)
		files.Put(t, "/old/file", "old")
		files.Put(t, "/new/file", "new")
		g := guest.StartGateway(t, lab.GatewayConfig{})

		guest.EachVersion(t, func(t *testing.T, version string) {
			top := "/" + version
			rig.AddJunction(t, g, top+"/changed/j", guest.OnFiles("/old"))
			rig.AddJunction(t, g, top+"/removed/j", guest.OnFiles("/old"))
			rig.AddJunction(t, g, top+"/added/other", guest.OnFiles("/old"))
			g.Run(t, "mkdir", top+"/replaced/j")
			// The client still caches names, and drops them only if the parent's change
			// attribute moves; it just asks after a second, not after a minute.
			mnt := guest.Mount(t, g.Addr(), "/", "vers="+version, "actimeo=1") + top

			t.Run("added", func(t *testing.T) {
				lab.Must(t, lab.Absent(mnt+"/added/j"))
				lab.Must(t, lab.Lists(mnt+"/added", "other"))
				g.Run(t, "junction", "add", top+"/added/j", guest.OnFiles("/new"))
				lab.Eventually(t, func() error { return lab.Holds(mnt+"/added/j/file", "new") })
				lab.Must(t, lab.Lists(mnt+"/added", "j", "other"))
			})
			t.Run("changed", func(t *testing.T) {
				lab.Must(t, lab.Holds(mnt+"/changed/j/file", "old"))
				g.Run(t, "location", "add", top+"/changed/j", guest.OnFiles("/new"))
				g.Run(t, "location", "rm", top+"/changed/j", guest.OnFiles("/old"))
				// Linux stays with a target until that mount expires.
				lab.Must(t, lab.Holds(mnt+"/changed/j/file", "old"))
				guest.Unmount(t, mnt+"/changed/j")
				lab.Must(t, lab.Holds(mnt+"/changed/j/file", "new"))
			})
			t.Run("removed", func(t *testing.T) {
				lab.Must(t, lab.Holds(mnt+"/removed/j/file", "old"))
				lab.Must(t, lab.Lists(mnt+"/removed", "j"))
				g.Run(t, "junction", "rm", top+"/removed/j")
				lab.Eventually(t, func() error { return lab.Absent(mnt + "/removed/j") })
				lab.Must(t, lab.Lists(mnt+"/removed"))
			})
			t.Run("in place of an open directory", func(t *testing.T) {
				held, err := os.Open(mnt + "/replaced/j")
				lab.Must(t, err)
				defer held.Close()
				g.Run(t, "rmdir", top+"/replaced/j")
				rig.AddJunction(t, g, top+"/replaced/j", guest.OnFiles("/new"))
				// NFS4ERR_MOVED here would make Linux try to migrate the whole mount.
				if _, err := held.Readdirnames(0); !errors.Is(err, syscall.ESTALE) {
					t.Errorf("reading the old directory: got %v, want ESTALE", err)
				}
				lab.Eventually(t, func() error { return lab.Holds(mnt+"/replaced/j/file", "new") })
			})
		})
	})
}

func TestRestartUnderMount(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		g := guest.StartGateway(t, lab.GatewayConfig{})
		for _, name := range []string{"before", "during", "after"} {
			rig.AddJunction(t, g, "/proj/"+name, guest.OnFiles("/export"))
		}

		guest.EachVersion(t, func(t *testing.T, version string) {
			mnt := guest.Mount(t, g.Addr(), "/", "vers="+version)
			identities := func() string {
				return lab.Run(t, "stat", "--cached=never", "--format=%n %d %i", mnt, mnt+"/proj")
			}
			lab.Must(t, lab.Holds(mnt+"/proj/before/file", "found"))
			before := identities()
			held, err := os.Open(mnt + "/proj")
			lab.Must(t, err)
			defer held.Close()
			entered, err := os.OpenRoot(mnt + "/proj/before")
			lab.Must(t, err)
			defer entered.Close()

			g.Crash(t)
			if _, err := entered.ReadFile("file"); err != nil {
				t.Errorf("inside a junction, with the gateway down: %v", err)
			}
			waiting := lab.Start(t, lab.Command("cat", mnt+"/proj/during/file"))
			g.Restart(t)

			if status := waiting.Wait(t); status != 0 || waiting.Log() != "found" {
				t.Errorf("the cat that began while the gateway was down ended with status %d", status)
			}
			lab.Must(t, lab.Holds(mnt+"/proj/before/file", "found"))
			lab.Must(t, lab.Holds(mnt+"/proj/after/file", "found"))
			names, err := held.Readdirnames(0)
			lab.Must(t, err)
			lab.WantLines(t, strings.Join(names, "\n"), "before", "during", "after")
			if after := identities(); after != before {
				t.Errorf("before the restart:\n%safter it:\n%s", before, after)
			}
		})
	})
}
