//go:build linux

package install

import (
	"os"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
)

// fakeAptGet says what it was asked and, like a package, asks the service policy.
const fakeAptGet = `#!/bin/sh
case "$*" in *install*) /usr/sbin/policy-rc.d slapd start; echo "policy $? for $*"; exit $INSTALL_STATUS;; esac
echo "apt-get $*"
`

// TestInstallPackages runs in the guest, where the system's files may be changed.
func TestInstallPackages(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		const policy, permissive = "/usr/sbin/policy-rc.d", "#!/bin/sh\nexit 0\n"
		dir := t.TempDir()
		lab.Must(t, os.WriteFile(dir+"/apt-get", []byte(fakeAptGet), 0o755))
		lab.Must(t, os.WriteFile(dir+"/list", []byte("# a comment\nbash # installed\nnot-installed\n"), 0o644))
		install := func(t *testing.T, status string) int {
			cmd := lab.Command("../../../.ci/install-packages", dir+"/list")
			cmd.Env = append(cmd.Environ(), "PATH="+dir+":"+os.Getenv("PATH"), "INSTALL_STATUS="+status)
			result := lab.Try(t, cmd)
			const want = "installed: not-installed\napt-get -qq update\npolicy 101 for -qq install --no-install-recommends not-installed\n"
			if !strings.Contains(result.Stdout, want) {
				t.Errorf("got %v\nwant:\n%s", result, want)
			}
			return result.Status
		}

		t.Run("a policy is put back after a failure", func(t *testing.T) {
			lab.Must(t, os.WriteFile(policy, []byte(permissive), 0o755))
			if status := install(t, "100"); status != 100 {
				t.Errorf("exit status %d, want apt-get's", status)
			}
			lab.Must(t, lab.Holds(policy, permissive))
		})
		t.Run("no policy is left behind", func(t *testing.T) {
			lab.Must(t, os.RemoveAll(policy))
			if status := install(t, "0"); status != 0 {
				t.Errorf("exit status %d", status)
			}
			lab.Must(t, lab.Absent(policy))
		})
	})
}
