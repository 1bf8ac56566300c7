package etcd

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// Version is a release of etcd.
type Version string

// The versions that are tested.
const (
	Debian Version = "3.4"
	Built  Version = "3.6"
)

// Programs returns a directory with the server, etcdctl and etcdutl of the version Built. It
// builds them on first use, from a module of their own, which keeps them out of our go.mod.
func Programs(t testing.TB) string {
	t.Helper()
	root, err := lab.Root()
	check(t, err)
	source := filepath.Join(root, "internal", "lab", "etcd", "programs")
	module, err := os.ReadFile(filepath.Join(source, "go.mod"))
	check(t, err)
	cache, err := os.UserCacheDir()
	check(t, err)
	dir := filepath.Join(cache, "fedgate", fmt.Sprintf("etcd-%.6x", sha256.Sum256(module)))
	check(t, lab.Locked(dir+".lock", func() error {
		if _, err := os.Stat(dir); err == nil {
			return nil
		}
		cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", dir+".new/")
		// This saves a third of the time. The packages that fedgate has too keep their flags, and so come from Go's cache.
		for _, tree := range []string{"go.etcd.io", "go.opentelemetry.io", "github.com/gogo", "sigs.k8s.io"} {
			cmd.Args = append(cmd.Args, "-gcflags="+tree+"/...=-N -l -dwarf=false")
		}
		cmd.Args = append(cmd.Args, "tool")
		cmd.Dir = source
		cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0")
		if out, err := cmd.CombinedOutput(); err != nil { // it outlasts lab.Patience
			return fmt.Errorf("%v: %w\n%s", cmd, err, out)
		}
		return os.Rename(dir+".new", dir)
	}))
	return dir
}

// Shell returns a command that runs a script, whose etcdctl is aimed at a cluster without TLS.
func (c *Cluster) Shell(t testing.TB, script string) *exec.Cmd {
	t.Helper()
	cmd := lab.Command("bash", "-e", "-c", script)
	cmd.Env = append(cmd.Environ(), "PATH="+Programs(t)+":"+os.Getenv("PATH"), "ETCDCTL_ENDPOINTS="+c.URLs(), "ETCDCTL_COMMAND_TIMEOUT=1m", "ETCDCTL_DIAL_TIMEOUT=1m")
	return cmd
}

// Ctl runs a script of Shell that must succeed.
func (c *Cluster) Ctl(t testing.TB, script string) string {
	t.Helper()
	return lab.Output(t, c.Shell(t, script))
}

// Snapshot returns the file of an `etcdctl snapshot save`, from a cluster of one member.
func (c *Cluster) Snapshot(t testing.TB) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "snapshot")
	c.Ctl(t, fmt.Sprintf("etcdctl snapshot save %q", file))
	return file
}

// Restore rebuilds a cluster of the version Built from a Snapshot, as etcd's manual advises.
func (c *Cluster) Restore(t testing.TB, snapshot string) {
	t.Helper()
	c.Kill(t)
	check(t, os.RemoveAll(filepath.Join(c.dir, "data")))
	for _, m := range c.Members {
		lab.Run(t, filepath.Join(Programs(t), "etcdutl"), append([]string{"snapshot", "restore", snapshot, "--bump-revision", "1000000000", "--mark-compacted"}, m.identity()...)...)
	}
	c.Restart(t)
}
