//go:build linux && compat

package crash

import (
	"errors"
	"os"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// startRelease returns a stopped gateway of the release that had format 1, with a backup and its namespace.
func startRelease(t *testing.T) (g *lab.Gateway, backup string, want map[string]string) {
	t.Helper()
	g = lab.StartGatewayOf(t, lab.ReleaseBinary(t, "8b2995f"), lab.GatewayConfig{Listen: ownAddress(), Args: quiet})
	backup, want = t.TempDir()+"/backup", add(t, g, "/a", "/dir/b")
	g.Run(t, "backup", backup)
	g.Stop(t)
	return g, backup, want
}

func TestCompatReleasesDirectoryDoesNotStartEmpty(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(state string) error{
		"deleted": func(state string) error { return os.Remove(state + "/fedgate.db") },
		"moved aside, with no audit log": func(state string) error {
			return errors.Join(os.Rename(state+"/fedgate.db", state+"/fedgate.db.bad"), os.Remove(state+"/audit.log"))
		},
		"deleted, with the audit log rotated": func(state string) error {
			return errors.Join(os.Remove(state+"/fedgate.db"), os.Rename(state+"/audit.log", state+"/audit.log.1"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			g, backup, want := startRelease(t)
			lab.Must(t, lose(g.State))
			g.Program = lab.Binary(t)
			follow(t, g, refusal(t, g), "restore", backup)
			g.Restart(t)
			wantListing(t, g, want)
			add(t, g, "/new")
			g.Run(t, "undo")
			wantListing(t, g, want)
		})
	}
}
