//go:build linux

package observe

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/site"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/health"
)

// dropPacketsTo makes an address of the guest silent until the test ends, or until
// the result is called. Packets go on arrival, so the sender sees no error.
func dropPacketsTo(t *testing.T, address string) (restore func()) {
	lab.Run(t, "tc", "qdisc", "add", "dev", "lo", "ingress")
	restore = sync.OnceFunc(func() { lab.Run(t, "tc", "qdisc", "del", "dev", "lo", "ingress") })
	t.Cleanup(restore)
	lab.Run(t, "tc", "filter", "add", "dev", "lo", "ingress", "protocol", "ip", "u32", "match", "ip", "dst", address, "action", "drop")
	return restore
}

// awaitServerHealth waits for the probes' verdict on a server, and logs how long it took.
func awaitServerHealth(t *testing.T, g *lab.Gateway, host string, want health.State) {
	t.Helper()
	server, err := fedfs.ParseServer(host)
	lab.Must(t, err)
	client := control.NewClient(g.State)
	defer client.Close()
	began := time.Now()
	lab.Eventually(t, func() error {
		got, err := control.ListServers.Call(t.Context(), client, manage.ServersRequest{Server: server})
		if err == nil && got[0].State != want {
			err = fmt.Errorf("got %+v, want %s", got[0], want)
		}
		return err
	})
	t.Logf("%s is %s after %.1f s", host, want, time.Since(began).Seconds())
}

func TestSilentReplica(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		g := guest.StartGateway(t, lab.GatewayConfig{})
		first, second := guest.FileServerSpare+":/export", guest.OnFiles("/export")
		rig.AddJunction(t, g, "/a", first, second)
		cat := func(t *testing.T, version, source string) {
			// Linux would reach the second location by itself, after 180 s.
			mnt := guest.Mount(t, g.Addr(), "/", "vers="+version)
			began := time.Now()
			lab.WantLines(t, lab.Run(t, "cat", mnt+"/a/file"), "found")
			t.Logf("cat took %.1f s", time.Since(began).Seconds())
			guest.WantSource(t, mnt+"/a", source)
			if time.Since(began) > 90*time.Second {
				t.Error("the client waited for the silent server")
			}
		}
		awaitServerHealth(t, g, guest.FileServerSpare, health.Up)

		restore := dropPacketsTo(t, guest.FileServerSpare)
		awaitServerHealth(t, g, guest.FileServerSpare, health.Down)
		if out := g.Run(t, "explain", "/a", "--client", "127.0.0.1"); !strings.Contains(out, "no answer to a connection attempt") {
			t.Errorf("the server is not silent:\n%s", out)
		}
		guest.EachVersion(t, func(t *testing.T, version string) { cat(t, version, second) })
		g.Restart(t)
		t.Run("after a restart", func(t *testing.T) { cat(t, "4.1", second) })

		restore()
		awaitServerHealth(t, g, guest.FileServerSpare, health.Up)
		t.Run("after its return", func(t *testing.T) { cat(t, "4.0", first) })
	}, "tc")
}

func TestLocationsAsAddresses(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		g := guest.StartGateway(t, lab.GatewayConfig{Args: []string{"--locations-as", "addresses"}})
		rig.AddJunction(t, g, "/a", guest.FileServerName+":/export")
		mnt := guest.Mount(t, g.Addr(), "/", "vers=4.0")
		lab.Must(t, lab.Holds(mnt+"/a/file", "found"))
		guest.WantSource(t, mnt+"/a", guest.OnFiles("/export"))
	})
}

func TestProbeOfSecureExport(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		root := guest.FileServer(t).Path("/")
		t.Cleanup(func() { lab.Run(t, "exportfs", "-r") })
		lab.Run(t, "exportfs", "-i", "-o", "secure,fsid=0,no_subtree_check", "*:"+root)

		client, err := nfsclient.Dial(t.Context(), guest.FileServerIPv4+":2049", nfsclient.Options{})
		lab.Must(t, err)
		_, err = client.Resolve(t.Context(), pathname.Path{})
		lab.Must(t, client.Close())
		if !errors.Is(err, nfsproto.ErrPerm) {
			t.Errorf("from a high port: got %v, want NFS4ERR_PERM", err)
		}
		lab.Must(t, health.Probe(t.Context(), []netip.Addr{netip.MustParseAddr(guest.FileServerIPv4)}, fedfs.NFSPort, health.V4, nil))
	})
}

// The server's port is known only to its rpcbind.
func TestProbeOfNFSv3(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		old := site.New(t).FileServerWith(t, "old.test", site.NFSD{Only: "3", Port: 20490}, "/a")
		g := guest.StartGateway(t, lab.GatewayConfig{Args: []string{"--probe-interval", "1s"}})
		g.Run(t, "junction", "add", "/a", "old.test:/srv/a", "--options", "vers=3")
		awaitServerHealth(t, g, "old.test", health.Up)
		old.Run(t, "rpc.nfsd 0")
		awaitServerHealth(t, g, "old.test", health.Down)
		lab.WantLines(t, g.Run(t, "find", "--unreachable"), "/a")
	}, "rpcbind")
}
