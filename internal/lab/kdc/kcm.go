package kdc

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// StartKCM runs sssd's ticket cache daemon on a socket, until the test ends.
func StartKCM(t testing.TB, socket string) {
	t.Helper()
	lab.Need(t, "unshare")
	root, config := lab.Unpack(t, "sssd-kcm"), filepath.Join(t.TempDir(), "sssd.conf")
	lab.Must(t, os.WriteFile(config, []byte("[kcm]\nsocket_path = "+socket+"\n"), 0o600))
	daemon := lab.Start(t, lab.Overlaid(root, "sh", "-ec", `cd "$0"; mount -t tmpfs own /var/lib; cp -r var/lib/sss /var/lib
		sssd --genconf-section=kcm --logger=stderr -c "$1"
		exec /usr/libexec/sssd/sssd_kcm --uid 0 --gid 0 --logger=stderr`, root, config))
	lab.Eventually(t, func() error {
		if daemon.Exited() {
			t.Fatal("sssd_kcm has ended")
		}
		return answers("unix", socket)
	})
}
