//go:build linux

package guest

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// The names of the guest's Linux nfsd. It listens on port 2049 of each.
const (
	FileServerIPv4 = "127.0.0.2"
	// FileServerSpare is a second address, for tests that cut one off.
	FileServerSpare = "127.0.0.3"
	FileServerIPv6  = "::1"
	// FileServerName is in the guest's /etc/hosts, for FileServerIPv4.
	FileServerName = "files.test"
)

const (
	hostName   = "guest"
	exportRoot = runDir + "/export"
	// nfsdMark exists once nfsd is running. It runs on from one test to the next.
	nfsdMark = runDir + "/nfsd"
)

// Files is the tree that Linux nfsd exports as its root, writable for everyone and
// with any security flavour.
type Files struct{}

// FileServer starts nfsd if it is not running. Its tree is emptied when the test
// ends, so call it before Mount, and once for subtests that run in parallel.
func FileServer(t testing.TB) Files {
	t.Helper()
	needInside(t)
	if _, err := os.Stat(nfsdMark); err != nil {
		startNFSD(t)
		must(t, os.WriteFile(nfsdMark, nil, 0o644))
	}
	t.Cleanup(func() {
		entries, err := os.ReadDir(exportRoot)
		for _, entry := range entries {
			err = errors.Join(err, os.RemoveAll(filepath.Join(exportRoot, entry.Name())))
		}
		must(t, err)
	})
	return Files{}
}

func startNFSD(t testing.TB) {
	t.Helper()
	// With no tracking program, nfsd notes its clients in v4recovery and starts no process for each.
	lab.Run(t, "modprobe", "nfsd", "cltrack_prog=")
	must(t, mountOn("/proc/fs/nfsd", "nfsd", "nfsd", ""))
	must(t, mountOn(exportRoot, "tmpfs", "export", ""))
	must(t, os.MkdirAll("/var/lib/nfs/v4recovery", 0o755))
	must(t, os.WriteFile("/var/lib/nfs/etab", nil, 0o644))
	must(t, replaceFile("/etc/exports", exportRoot+" *(sec=sys:krb5:krb5i:krb5p,rw,fsid=0,insecure,no_root_squash,no_subtree_check)\n"))
	must(t, os.RemoveAll("/etc/exports.d"))
	lab.Run(t, "exportfs", "-r")
	lab.Run(t, "rpc.mountd", "--no-nfs-version", "2", "--no-nfs-version", "3")
	lab.Run(t, "rpc.nfsd", "--no-nfs-version", "3", "--no-udp", "--grace-time", "10",
		"--host", FileServerIPv4, "--host", FileServerSpare, "--host", FileServerIPv6, "4")
	// There is no earlier state to reclaim, and no file opens during the grace period.
	must(t, os.WriteFile("/proc/fs/nfsd/v4_end_grace", []byte("Y\n"), 0))
}

// forgetClients makes nfsd drop its clients, which on 4.0 cannot take their leave. For
// the rest of the lease, it would refuse the same client with other credentials.
func forgetClients() {
	controls, _ := filepath.Glob("/proc/fs/nfsd/clients/*/ctl")
	for _, control := range controls {
		_ = os.WriteFile(control, []byte("expire\n"), 0) // it may have just gone
	}
}

// Path returns where a path of the file server is on the guest's own file system.
func (Files) Path(path string) string { return filepath.Join(exportRoot, path) }

// Put writes a file on the server, and makes the directories above it.
func (f Files) Put(t testing.TB, path, content string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(f.Path(path)), 0o755))
	must(t, os.WriteFile(f.Path(path), []byte(content), 0o644))
}
