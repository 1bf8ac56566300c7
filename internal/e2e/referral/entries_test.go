//go:build linux

package referral

import (
	"errors"
	"os"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

func TestMovesLinksAndRemovals(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files := guest.FileServer(t)
		files.Put(t, "/one/file", "one")
		files.Put(t, "/two/file", "two")
		g := guest.StartGateway(t, lab.GatewayConfig{})
		// enter holds a directory as a shell does that has changed into it.
		enter := func(t *testing.T, dir string) *os.Root {
			held, err := os.OpenRoot(dir)
			lab.Must(t, err)
			t.Cleanup(func() { _ = held.Close() })
			return held
		}
		read := func(t *testing.T, dir *os.Root, name string) {
			t.Helper()
			if text, err := dir.ReadFile(name); string(text) != "one" {
				t.Errorf("%s in %s holds %q, %v", name, dir.Name(), text, err)
			}
		}

		guest.EachVersion(t, func(t *testing.T, version string) {
			top := "/" + version
			for _, path := range []string{"/v1", "/j", "/dir/a", "/dir/b", "/tree/a"} {
				rig.AddJunction(t, g, top+path, guest.OnFiles("/one"))
			}
			rig.AddJunction(t, g, top+"/v2", guest.OnFiles("/two"))
			mnt := guest.Mount(t, g.Addr(), "/", "vers="+version, "actimeo=1") + top

			t.Run("ln", func(t *testing.T) {
				g.Run(t, "ln", "v1", top+"/current")
				lab.Must(t, lab.Holds(mnt+"/current/file", "one"))
				if info, err := os.Lstat(mnt + "/current"); err != nil || info.Mode() != os.ModeSymlink|0o777 || info.Size() != 2 {
					t.Errorf("the link is %v, %v", info, err)
				}
				g.Run(t, "ln", "--force", "v2", top+"/current")
				lab.Eventually(t, func() error {
					err := lab.Holds(mnt+"/current/file", "two")
					if _, lost := os.Stat(mnt + "/current/file"); lost != nil {
						t.Errorf("while the link is replaced: %v", lost)
					}
					return err
				})
			})
			t.Run("mv of a junction", func(t *testing.T) {
				held := enter(t, mnt+"/j")
				g.Run(t, "mv", top+"/j", top+"/renamed")
				lab.Eventually(t, func() error { return errors.Join(lab.Absent(mnt+"/j"), lab.Holds(mnt+"/renamed/file", "one")) })
				read(t, held, "file")
			})
			t.Run("mv of a directory", func(t *testing.T) {
				dir, junction := enter(t, mnt+"/dir"), enter(t, mnt+"/dir/a")
				mounted := guest.Mount(t, g.Addr(), top+"/dir", "vers="+version, "actimeo=1")
				g.Run(t, "mv", top+"/dir", top+"/moved/dir", "--leave-link")
				lab.Eventually(t, func() error {
					lab.Must(t, lab.Holds(mnt+"/dir/a/file", "one"))
					_, err := os.Readlink(mnt + "/dir")
					return err
				})
				lab.Must(t, lab.Holds(mnt+"/dir/a/file", "one"))
				lab.Must(t, lab.Lists(mnt+"/moved/dir", "a", "b"))
				read(t, junction, "file")
				read(t, dir, "b/file")
				lab.Must(t, lab.Holds(mounted+"/b/file", "one"))
				lab.Must(t, lab.Holds(guest.Mount(t, g.Addr(), top+"/dir", "vers="+version, "actimeo=1")+"/a/file", "one"))
			})
			t.Run("rm", func(t *testing.T) {
				dir, junction := enter(t, mnt+"/tree"), enter(t, mnt+"/tree/a")
				g.Run(t, "rm", "-r", top+"/tree")
				lab.Eventually(t, func() error { return lab.Absent(mnt + "/tree") })
				read(t, junction, "file")
				if _, err := dir.Stat("other"); !errors.Is(err, syscall.ESTALE) {
					t.Errorf("in the removed directory: got %v, want ESTALE", err)
				}
				g.Run(t, "undo")
				lab.Eventually(t, func() error { return lab.Holds(mnt+"/tree/a/file", "one") })
			})
		})
	})
}
