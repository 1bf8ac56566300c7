//go:build linux

package manual

import (
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/site"
)

// TestDoctorOnNFSv3 follows the doctor's remedies to a Linux nfsd that has only NFSv3.
func TestDoctorOnNFSv3(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		s := site.New(t)
		old := s.Machine(t, "old.test", "/srv", "/var/lib/nfs")
		old.Run(t, `mkdir /srv/a /run/rpcbind; echo "Hello from old.test" >/srv/a/hello
			modprobe nfsd cltrack_prog=; mount -t nfsd nfsd /proc/fs/nfsd; touch /var/lib/nfs/{etab,rmtab}
			exportfs -i -o rw,fsid=0,no_subtree_check '*:/srv'`)
		rpcbind := old.Start(t, "rpcbind -f")
		old.Run(t, "until rpcinfo -p 127.0.0.1; do sleep .1; done")
		old.Start(t, "rpc.mountd --foreground --no-nfs-version 4 --port 20048")
		old.Run(t, "rpc.nfsd --nfs-version 3 --no-nfs-version 4 --no-udp 2; until rpcinfo -t 127.0.0.1 mountd 3; do sleep .1; done")
		t.Cleanup(func() { old.Run(t, "rpc.nfsd 0") })

		g := s.Gateway(t, "gw.test")
		doctor := func(path string, status int, patterns ...string) {
			t.Helper()
			result := g.Try(t, "doctor", path, "--timeout", "1m")
			if result.Status != status {
				t.Errorf("doctor %s: %v\nwant status %d", path, result, status)
			}
			lab.WantMatches(t, result.Stdout, patterns...)
		}
		g.Run(t, "junction", "add", "/good", "old.test:/srv/a")
		doctor("/good", 1, "does not serve NFS version 4", "option vers=3")
		g.Run(t, "options", "set", "/", "vers=3,hard,noexec")
		doctor("/good", 0, `warning: options\n.*cannot lead`, `/good +noexec,vers=3\n`, "0 faults, 1 warning")
		if left := old.Run(t, "cat /var/lib/nfs/rmtab"); left != "" {
			t.Errorf("the server still lists the mount %s", left)
		}

		g.Run(t, "junction", "add", "/missing", "old.test:/srv/none")
		g.Run(t, "junction", "add", "/from-fsid-0", "old.test:/a")
		g.Run(t, "junction", "add", "/udp", "old.test:/srv/a", "--options", "udp")
		doctor("/", 1, `/missing +old.test:/srv/none \(MNT3ERR_NOENT\)`, `/from-fsid-0 +old.test:/a \(MNT3ERR_ACCES\)`,
			`/udp +proto=udp\n`, "1 fault, 3 warnings")

		// The kernel agrees, and cannot get there by referral.
		site.Here.Run(t, "mount -t nfs -o vers=3,nolock old.test:/srv/a /mnt")
		site.Here.WantHello(t, "/mnt", "old.test")
		guest.Unmount(t, "/mnt")
		mnt := guest.Mount(t, g.Addr(), "/")
		site.Here.WantFailure(t, "cat "+mnt+"/good/hello", "Protocol not supported")

		rpcbind.Signal(t, syscall.SIGTERM)
		rpcbind.Wait(t)
		doctor("/good", 1, "target-down", "rpcbind")
		g.Run(t, "options", "set", "/good", "port=2049,mountport=20048")
		doctor("/good", 0, "0 faults, 1 warning")
	}, "ip", "rpcbind", "rpcinfo")
}
