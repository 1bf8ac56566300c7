//go:build linux

package admin

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
	peer "github.com/fedgate/fedgate/internal/lab/adminpeer"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

func TestKernelFollowsJunctionMadeOverRPC(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		r := newAdminRig(t, guest.StartGateway(t, lab.GatewayConfig{Args: []string{"--admin-create-directories"}}))
		rig.AddJunction(t, r.Gateway, "/first", guest.OnFiles("/export"))
		fsn := r.Want(t, "OK", peer.LookupJunction, peerLookup("/first", resolveNone)).FSN
		guest.EachVersion(t, func(t *testing.T, version string) {
			mnt, path := guest.Mount(t, r.Addr(), "/", "vers="+version), "/"+version+"/j"
			r.Want(t, "OK", peer.CreateJunction, peer.CreateArgs{Path: peer.SysPath(path), FSN: fsn})
			lab.Must(t, lab.Holds(mnt+path+"/file", "found"))
			guest.WantSource(t, mnt+path, guest.OnFiles("/export"))

			r.Want(t, "OK", peer.DeleteJunction, peer.SysPath(path))
			guest.Unmount(t, mnt)
			lab.Must(t, lab.Lists(guest.Mount(t, r.Addr(), "/", "vers="+version)+path))
		})
	})
}

// dialAdminAs connects with a socket that the kernel counts as uid's.
func dialAdminAs(t *testing.T, uid int, address string) *peer.Peer {
	t.Helper()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	lab.Must(t, unix.Setfsuid(uid))
	defer func() { lab.Must(t, unix.Setfsuid(0)) }()
	return peer.Dial(t, address)
}

func TestAdminCallersWithoutKerberos(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		const owner, other, outside = 1001, 1002, "192.0.2.1"
		lab.Run(t, "ip", "address", "add", outside+"/32", "dev", "lo")
		t.Cleanup(func() { lab.Run(t, "ip", "address", "del", outside+"/32", "dev", "lo") })
		state := lab.ShortTempDir(t)
		lab.Must(t, os.Chown(state, owner, owner))
		lab.Must(t, os.Chmod(state, 0o755))
		binary, err := os.Open(lab.Binary(t)) // its directory may be closed to other users
		lab.Must(t, err)
		defer binary.Close()
		as := func(uid uint32, args ...string) *exec.Cmd {
			cmd := exec.Command("/proc/self/fd/3", append(args, "--state", state)...)
			cmd.ExtraFiles, cmd.Dir = []*os.File{binary}, "/"
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid}}
			return cmd
		}
		serve := lab.Start(t, as(owner, "serve", "--listen", "127.0.0.1:0", "--admin-listen", ":0", "--rpcbind=false"))
		port := serve.Await(t, `ready.* admin=\S+:(\d+)`)[1]

		set := peer.SetArgs{NSDB: peer.NSDBName{Host: "localhost"}}
		stranger := dialAdminAs(t, other, "127.0.0.1:"+port)
		stranger.Want(t, "OK", peer.Null, struct{}{})
		for range 50 {
			stranger.Want(t, "ACCESS", peer.SetNSDBParams, set)
			stranger.Want(t, "ACCESS", peer.LookupJunction, peerLookup("/", resolveNone))
		}
		dialAdminAs(t, 0, outside+":"+port).Want(t, "ACCESS", peer.SetNSDBParams, set)
		dialAdminAs(t, 0, "[::1]:"+port).Want(t, "NSDB_PARAMS", peer.GetNSDBParams, set.NSDB)
		dialAdminAs(t, owner, "127.0.0.1:"+port).Want(t, "OK", peer.SetNSDBParams, set)
		lab.Must(t, os.Chmod(filepath.Join(state, "control.sock"), 0o666))
		wantAdminFailure(t, lab.Try(t, as(other, "mkdir", "/a")), 1, "only root and the gateway's own user")

		serve.Signal(t, syscall.SIGTERM)
		serve.Wait(t)
		wantAuditTrail(t, filepath.Join(state, "audit.log"),
			"refused rpc uid 1002 FEDFS_SET_NSDB_PARAMS FEDFS_ERR_ACCESS",
			"refused rpc FEDFS_SET_NSDB_PARAMS FEDFS_ERR_ACCESS",
			"begin rpc uid 1001 FEDFS_SET_NSDB_PARAMS",
			"end rpc uid 1001 FEDFS_SET_NSDB_PARAMS ok",
			"refused control uid 1002 mkdir forbidden",
			"more-refused rpc uid 1002 99")
	}, "ip")
}

func TestAuditLogOnFullDisk(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		disk := t.TempDir()
		lab.Must(t, unix.Mount("disk", disk, "tmpfs", 0, "size=64k"))
		t.Cleanup(func() { lab.Must(t, unix.Unmount(disk, unix.MNT_DETACH)) })
		r := startAdminRig(t, "--audit-log", disk+"/log")
		rig.AddJunction(t, r.Gateway, "/j", guest.OnFiles("/"))
		if err := os.WriteFile(disk+"/filler", make([]byte, 1<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatal(err)
		}

		// This line is longer than what is left of the log's last block, so its write is cut short.
		long := strings.Repeat("/"+strings.Repeat("x", 255), 16)
		wantAdminFailure(t, r.Try(t, "mkdir", long), 1, "no space left on device; nothing was changed")
		r.Want(t, "NOSPC", peer.SetNSDBParams, peer.SetArgs{NSDB: peer.NSDBName{Host: "localhost"}})
		r.Want(t, "IO", peer.DeleteJunction, peer.SysPath("/j"))
		r.Want(t, "NSDB_PARAMS", peer.GetNSDBParams, peer.NSDBName{Host: "localhost"})
		if !r.askNFS(t, "/j").Referral {
			t.Error("the junction is gone")
		}

		lab.Must(t, os.Remove(disk+"/filler"))
		r.Want(t, "OK", peer.DeleteJunction, peer.SysPath("/j"))
		wantAuditTrail(t, disk+"/log",
			"begin control uid 0 junction/add", "end control uid 0 junction/add ok",
			"end control uid 0 mkdir unavailable",
			"end rpc uid 0 FEDFS_SET_NSDB_PARAMS FEDFS_ERR_NOSPC",
			"end rpc uid 0 FEDFS_DELETE_JUNCTION FEDFS_ERR_IO",
			"begin rpc uid 0 FEDFS_DELETE_JUNCTION", "end rpc uid 0 FEDFS_DELETE_JUNCTION ok")
	})
}

// wantRegistered compares what rpcinfo lists for the admin RPC, as "NETID ADDRESS".
func wantRegistered(t *testing.T, want ...string) {
	t.Helper()
	var got string
	for _, line := range lab.Lines(lab.Run(t, "rpcinfo")) {
		if f := strings.Fields(line); f[0] == "100418" && f[1] == "1" {
			got += f[2] + " " + f[3] + "\n"
		}
	}
	lab.WantLines(t, got, want...)
}

func (r adminRig) registration(netid, host string) string {
	port, _ := strconv.Atoi(r.port())
	return fmt.Sprintf("%s %s.%d.%d", netid, host, port>>8, port&0xff)
}

func TestRPCBind(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		early := startAdminRig(t, "--rpcbind")
		wantAdminFailure(t, early.Try(t, "admin", "null", "--host", "127.0.0.1"), 1, "give it as HOST:PORT")
		early.Stop(t)

		t.Cleanup(func() { lab.Must(t, os.RemoveAll("/run/rpcbind.sock")) })
		lab.Start(t, lab.Command("rpcbind", "-f"))
		lab.Eventually(t, func() error {
			conn, err := net.Dial("tcp", "[::1]:111")
			if err == nil {
				_ = conn.Close()
			}
			return err
		})
		first := startAdminRig(t, "--rpcbind")
		wantRegistered(t, first.registration("tcp", "127.0.0.1"))
		lab.Run(t, "rpcinfo", "-T", "tcp", "127.0.0.1", "100418", "1") // libtirpc finds it, and calls it
		first.Run(t, "admin", "null", "--host", "localhost")

		second := startAdminRig(t, "--rpcbind")
		second.Await(t, "another server, at 127.0.0.1.* is registered")
		second.Stop(t)
		wantRegistered(t, first.registration("tcp", "127.0.0.1"))

		first.Crash(t)
		third := startAdminRig(t, "--rpcbind", "--admin-listen", ":0")
		wantRegistered(t, third.registration("tcp", "0.0.0.0"), third.registration("tcp6", "::"))
		third.Run(t, "admin", "null", "--host", "::1")
		third.Stop(t)
		wantRegistered(t)
		wantAdminFailure(t, third.Try(t, "admin", "null", "--host", "localhost"), 1, "is not registered")
	}, "rpcbind", "rpcinfo")
}
