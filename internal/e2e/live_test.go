//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
)

func TestChangesUnderMount(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files := guest.FileServer(t)
		files.Put(t, "/old/file", "old")
		files.Put(t, "/new/file", "new")
		g := guest.StartGateway(t, lab.GatewayConfig{})

		guest.EachVersion(t, func(t *testing.T, version string) {
			top := "/" + version
			addJunction(t, g, top+"/changed/j", onFiles("/old"))
			addJunction(t, g, top+"/removed/j", onFiles("/old"))
			addJunction(t, g, top+"/added/other", onFiles("/old"))
			g.Run(t, "mkdir", top+"/replaced/j")
			// The client still caches names, and drops them only if the parent's change
			// attribute moves; it just asks after a second, not after a minute.
			mnt := guest.Mount(t, g.Addr(), "/", "vers="+version, "actimeo=1") + top

			t.Run("added", func(t *testing.T) {
				must(t, absent(mnt+"/added/j"))
				must(t, lists(mnt+"/added", "other"))
				g.Run(t, "junction", "add", top+"/added/j", onFiles("/new"))
				lab.Eventually(t, func() error { return holds(mnt+"/added/j/file", "new") })
				must(t, lists(mnt+"/added", "j", "other"))
			})
			t.Run("changed", func(t *testing.T) {
				must(t, holds(mnt+"/changed/j/file", "old"))
				g.Run(t, "location", "add", top+"/changed/j", onFiles("/new"))
				g.Run(t, "location", "rm", top+"/changed/j", onFiles("/old"))
				// Linux stays with a target until that mount expires.
				must(t, holds(mnt+"/changed/j/file", "old"))
				guest.Unmount(t, mnt+"/changed/j")
				must(t, holds(mnt+"/changed/j/file", "new"))
			})
			t.Run("removed", func(t *testing.T) {
				must(t, holds(mnt+"/removed/j/file", "old"))
				must(t, lists(mnt+"/removed", "j"))
				g.Run(t, "junction", "rm", top+"/removed/j")
				lab.Eventually(t, func() error { return absent(mnt + "/removed/j") })
				must(t, lists(mnt+"/removed"))
			})
			t.Run("in place of an open directory", func(t *testing.T) {
				held, err := os.Open(mnt + "/replaced/j")
				must(t, err)
				defer held.Close()
				g.Run(t, "rmdir", top+"/replaced/j")
				addJunction(t, g, top+"/replaced/j", onFiles("/new"))
				// NFS4ERR_MOVED here would make Linux try to migrate the whole mount.
				if _, err := held.Readdirnames(0); !errors.Is(err, syscall.ESTALE) {
					t.Errorf("reading the old directory: got %v, want ESTALE", err)
				}
				lab.Eventually(t, func() error { return holds(mnt+"/replaced/j/file", "new") })
			})
		})
	})
}

func TestRestartUnderMount(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		g := guest.StartGateway(t, lab.GatewayConfig{})
		for _, name := range []string{"before", "during", "after"} {
			addJunction(t, g, "/proj/"+name, onFiles("/export"))
		}

		guest.EachVersion(t, func(t *testing.T, version string) {
			mnt := guest.Mount(t, g.Addr(), "/", "vers="+version)
			identities := func() string {
				return lab.Run(t, "stat", "--cached=never", "--format=%n %d %i", mnt, mnt+"/proj")
			}
			must(t, holds(mnt+"/proj/before/file", "found"))
			before := identities()
			held, err := os.Open(mnt + "/proj")
			must(t, err)
			defer held.Close()
			entered, err := os.OpenRoot(mnt + "/proj/before")
			must(t, err)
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
			must(t, holds(mnt+"/proj/before/file", "found"))
			must(t, holds(mnt+"/proj/after/file", "found"))
			names, err := held.Readdirnames(0)
			must(t, err)
			wantLines(t, strings.Join(names, "\n"), "before", "during", "after")
			if after := identities(); after != before {
				t.Errorf("before the restart:\n%safter it:\n%s", before, after)
			}
		})
	})
}

// absent says why path cannot be called missing, if it cannot.
func absent(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return errors.Join(fmt.Errorf("stat %s does not give ENOENT", path), err)
	}
	return nil
}

// lists says how the names in a directory differ from want, which is sorted.
func lists(dir string, want ...string) error {
	entries, err := os.ReadDir(dir)
	var got []string
	for _, entry := range entries {
		got = append(got, entry.Name())
	}
	if err == nil && !slices.Equal(got, want) {
		return fmt.Errorf("%s lists %q, want %q", dir, got, want)
	}
	return err
}
