//go:build linux

package referral

import (
	"fmt"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

func TestUndoUnderMount(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/data/file", "found")
		g := guest.StartGateway(t, lab.GatewayConfig{})
		rig.AddJunction(t, g, "/proj/a", guest.OnFiles("/data"))
		// A mount of /proj holds the handle of a directory that is about to go.
		mnt := guest.Mount(t, g.Addr(), "/proj", "vers=4.2", "actimeo=1")
		lab.Must(t, lab.Holds(mnt+"/a/file", "found"))

		prune := g.Command("apply", "-", "--prune", "--allow-empty")
		prune.Stdin = strings.NewReader("version = 1\n[end]\n")
		lab.Output(t, prune)
		lab.Eventually(t, func() error {
			if lab.Holds(mnt+"/a/file", "found") == nil {
				return fmt.Errorf("%s/a is still there", mnt)
			}
			return nil
		})
		g.Run(t, "undo")
		lab.Eventually(t, func() error { return lab.Holds(mnt+"/a/file", "found") })
		lab.Must(t, lab.Lists(mnt, "a"))
	})
}
