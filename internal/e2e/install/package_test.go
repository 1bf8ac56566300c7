//go:build linux

package install

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
)

// runLong runs a build, which may take minutes on a new machine.
func runLong(t *testing.T, dir string, env []string, program string, args ...string) string {
	t.Helper()
	cmd := lab.Command(program, args...)
	cmd.Dir, cmd.Env = dir, append(cmd.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, lab.Tail(string(out)))
	}
	return strings.TrimSpace(string(out))
}

func TestPackages(t *testing.T) {
	lab.Need(t, "make", "rpm")
	dist := guest.SharedDir(t)
	if !guest.Inside() {
		root, err := lab.Root()
		lab.Must(t, err)
		runLong(t, root, []string{"VERSION=1.2.3"}, "make", "package", "DIST="+dist)
		lab.WantText(t, lab.Run(t, "rpm", "--query", "--list", "--scripts", "--package", dist+"/fedgate-1.2.3-1.x86_64.rpm"),
			"/usr/bin/fedgate", "/usr/lib/systemd/system/fedgate.service", "/etc/fedgate/fedgate.toml", "systemd-sysusers")
		unpacked := t.TempDir()
		lab.Run(t, "tar", "-C", unpacked, "-xf", dist+"/fedgate_1.2.3_linux_amd64.tar.gz")
		lab.WantText(t, lab.Run(t, unpacked+"/usr/bin/fedgate", "--version"), "fedgate 1.2.3")
	}
	guest.RunFor(t, 10*time.Minute, func(t *testing.T) { testDebianPackage(t, dist+"/fedgate_1.2.3_amd64.deb") },
		"dpkg", "systemctl", "unshare", "nsenter", "setpriv")
}

// testDebianPackage installs the package in the guest, and runs its unit under a real systemd.
func testDebianPackage(t *testing.T, deb string) {
	// An empty database, since reading the host's takes minutes here.
	const database = "/var/lib/test-dpkg"
	lab.Must(t, os.MkdirAll(database, 0o755))
	lab.Must(t, os.WriteFile(database+"/status", nil, 0o644))
	lab.Run(t, "cp", deb, database+"/fedgate.deb") // systemd's own /run hides the shared directory
	in := startSystemd(t)
	in("dpkg", "--admindir", database, "--install", database+"/fedgate.deb")
	for _, file := range []string{
		"/etc/auto.fedgate", "/usr/share/fedgate/fedgate.autofs", "/usr/share/fedgate/fedfs.ldif", "/usr/share/fedgate/fedfs.schema",
		"/usr/share/fedgate/alerts.yml", "/usr/share/bash-completion/completions/fedgate",
	} {
		if info, err := os.Stat(file); err != nil || info.Size() == 0 {
			t.Errorf("%s is missing or empty: %v", file, err)
		}
	}
	lab.WantText(t, lab.Run(t, "dpkg-deb", "--contents", deb), "/usr/share/man/man8/fedgate-junction-add.8.gz", "/usr/share/doc/fedgate/docs/")

	const config = "/etc/fedgate/fedgate.toml"
	address := guest.NewAddress(t)
	template, err := os.ReadFile(config)
	lab.Must(t, err)
	lab.Must(t, os.WriteFile(config, fmt.Appendf(template, "listen = [%q]\n", address+":2049"), 0o644))

	// The unit is of type notify, so the next command needs no wait.
	in("systemctl", "start", "fedgate")
	in("fedgate", "junction", "add", "/a", guest.OnFiles("/export"))
	files := guest.FileServer(t)
	files.Put(t, "/export/file", "found")
	mnt := guest.Mount(t, address+":2049", "/")
	lab.Must(t, lab.Holds(mnt+"/a/file", "found"))
	guest.Unmount(t, mnt)
	lab.WantText(t, in("mount", "--fake", "-t", "fedgate", address+":/a", "/mnt"), guest.OnFiles("/export"))
	lab.WantText(t, in("stat", "--format=%U", "/var/lib/fedgate/control.sock"), "fedgate")
	// The unit lets other users in, and lets the gateway see who is behind sudo.
	in("sh", "-c", "echo 1 > /proc/self/loginuid && fedgate grant add user:nobody /a --role read")
	lab.WantText(t, in("setpriv", "--reuid", "nobody", "--regid", "nogroup", "--clear-groups", "fedgate", "log"), "user:daemon as uid 0")
	in("systemctl", "reload", "fedgate")

	// Within its unit's restrictions, the follower enters another namespace, and finds another user's process.
	files.Put(t, "/moved/file", "moved")
	in("systemctl", "enable", "--now", "fedgate-follow")
	in("unshare", "--mount", "timeout", "100", "sh", "-ec", fmt.Sprintf(`mount -t nfs4 %s:/ /mnt
		setpriv --reuid 1 sleep 100 3</mnt/a/file >/dev/null 2>&1 &
		until fedgate clients | grep -q following; do sleep 1; done
		fedgate location replace --no-check %s %s
		until grep -q moved /mnt/a/file && fedgate clients | grep -q "held by sleep"; do sleep 1; done
		kill $!`, address, guest.OnFiles("/export"), guest.OnFiles("/moved")))

	in("dpkg", "--admindir", database, "--purge", "fedgate")
	lab.Must(t, lab.Absent("/usr/bin/fedgate"))
	g := guest.StartGateway(t, lab.GatewayConfig{State: "/var/lib/fedgate"}) // which needs the service to have stopped
	lab.WantText(t, g.Run(t, "ls"), guest.OnFiles("/moved"))
}

// startSystemd runs systemd, with no units, as the first process of a namespace. It
// returns a way to run commands there.
func startSystemd(t *testing.T) func(command ...string) string {
	// Not a temporary directory, which the new /run might hide.
	const units = "/var/lib/test-units"
	lab.Must(t, os.MkdirAll(units, 0o755))
	for _, name := range []string{"idle", "sysinit", "basic", "network-online"} {
		lab.Must(t, os.WriteFile(filepath.Join(units, name+".target"), []byte("[Unit]\nDefaultDependencies=no\n"), 0o644))
	}
	for _, name := range []string{"fedgate.service", "fedgate-follow.service"} {
		lab.Must(t, os.Symlink("/usr/lib/systemd/system/"+name, units+"/"+name))
	}
	cmd := lab.Command("unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "--uts", "--cgroup", "sh", "-c",
		"mount -t tmpfs run /run && exec /lib/systemd/systemd --system --unit=idle.target --log-target=kmsg --default-standard-output=kmsg")
	cmd.Env = append(cmd.Environ(), "container=test", "SYSTEMD_UNIT_PATH="+units)
	systemd := lab.Start(t, cmd)
	enter := func(command ...string) lab.Result {
		spaces := fmt.Sprintf("/proc/%d/ns/", systemd.PID())
		return lab.Try(t, lab.Command("nsenter", append([]string{"--pid=" + spaces + "pid_for_children", "--mount=" + spaces + "mnt"}, command...)...))
	}
	lab.Eventually(t, func() error {
		if systemd.Exited() {
			t.Fatalf("systemd has ended:\n%s", lab.Tail(lab.Run(t, "dmesg")))
		}
		if result := enter("systemctl", "is-active", "idle.target"); result.Status != 0 {
			return fmt.Errorf("%v\n%s", result, systemd.Log())
		}
		return nil
	})
	return func(command ...string) string {
		t.Helper()
		result := enter(command...)
		if result.Status != 0 {
			t.Fatalf("%q: %v\n%v\n%s", command, result, enter("systemctl", "status", "fedgate"), systemd.Log())
		}
		return result.Stdout
	}
}
