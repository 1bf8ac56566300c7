//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/kdc"
)

// kerberizeGuest gives the kernel's client and nfsd Kerberos until the test ends, and
// returns a keytab for gateways on the hosts.
func kerberizeGuest(t *testing.T, hosts ...string) (keytab string) {
	k := kdc.Start(t, kdc.Config{})
	var services []string
	names, err := os.ReadFile("/etc/hosts")
	must(t, err)
	withGateways := string(names)
	for _, host := range hosts {
		// rpc.gssd asks for the name of an address.
		name := "gateway" + strings.ReplaceAll(host, ".", "-") + ".test"
		withGateways += host + " " + name + "\n"
		services = append(services, "nfs/"+name)
	}
	must(t, os.WriteFile("/etc/hosts", []byte(withGateways), 0o644))
	t.Cleanup(func() { must(t, os.WriteFile("/etc/hosts", names, 0o644)) })

	lab.Run(t, "modprobe", "-a", "rpcsec_gss_krb5", "nfsv4", "cts")
	pipes := lab.ShortTempDir(t)
	must(t, unix.Mount("sunrpc", pipes, "rpc_pipefs", 0, ""))
	t.Cleanup(func() { must(t, unix.Unmount(pipes, unix.MNT_DETACH)) })
	machine := k.Keytab(t, "nfs/localhost", "nfs/"+guest.FileServerName)
	server := k.Command("rpc.svcgssd", "-f", "-v", "-n")
	server.Env = append(server.Env, "KRB5_KTNAME="+machine)
	awaitOpenFile(t, lab.Start(t, server), "/auth.rpcsec.init/channel")
	client := k.Command("rpc.gssd", "-f", "-v", "-k", machine, "-p", pipes, "-d", lab.ShortTempDir(t))
	awaitOpenFile(t, lab.Start(t, client), "/clntXX/gssd")
	return k.Keytab(t, services...)
}

// awaitOpenFile waits for a daemon to open the file by which the kernel knows that it runs.
func awaitOpenFile(t *testing.T, daemon *lab.Process, suffix string) {
	t.Helper()
	lab.Eventually(t, func() error {
		if daemon.Exited() {
			t.Fatalf("the daemon for %s has ended", suffix)
		}
		fds, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", daemon.PID()))
		for _, fd := range fds {
			if target, _ := os.Readlink(fd); strings.HasSuffix(target, suffix) {
				return nil
			}
		}
		return fmt.Errorf("%s is not open", suffix)
	})
}

func TestKerberosMounts(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		mixedHost, strictHost, plainHost := guest.NewAddress(t), guest.NewAddress(t), guest.NewAddress(t)
		keytab := kerberizeGuest(t, mixedHost, strictHost, plainHost)
		start := func(host string, args ...string) *lab.Gateway {
			g := guest.StartGateway(t, lab.GatewayConfig{Listen: []string{host + ":2049"}, Args: args})
			addJunction(t, g, "/dir/a", onFiles("/export"))
			return g
		}
		cross := func(t *testing.T, g *lab.Gateway, sec string, options ...string) string {
			t.Helper()
			mnt := guest.Mount(t, g.Addr(), "/", options...)
			must(t, holds(mnt+"/dir/a/file", "found"))
			mounts := guest.Mounts(t, mnt)
			if got, there := mounts[mnt].Options["sec"], mounts[mnt+"/dir/a"].Options["sec"]; got != sec {
				t.Errorf("mounted with sec=%s, want %s", got, sec)
			} else {
				t.Logf("beyond the junction: sec=%s", there)
			}
			return mnt
		}

		mixed := start(mixedHost, "--keytab", keytab)
		guest.EachVersion(t, func(t *testing.T, version string) {
			for _, sec := range []string{"krb5", "krb5i", "krb5p"} {
				t.Run(sec, func(t *testing.T) { cross(t, mixed, sec, "vers="+version, "sec="+sec) })
			}
		})
		t.Run("sys stays the default", func(t *testing.T) { cross(t, mixed, "sys", "vers=4.2") })
		t.Run("two connections", func(t *testing.T) {
			// With SP4_MACH_CRED the second must be bound to the session before it is of use.
			cross(t, mixed, "krb5", "vers=4.1", "sec=krb5", "nconnect=2")
		})
		t.Run("gateway without a keytab", func(t *testing.T) { cross(t, start(plainHost), "sys", "vers=4.2") })

		strict := start(strictHost, "--keytab", keytab, "--nfs-sec", "krb5p")
		for _, version := range []string{"4.0", "4.2"} {
			t.Run("only krb5p/"+version, func(t *testing.T) {
				if _, err := guest.TryMount(t, strict.Addr(), "/", "vers="+version, "sec=sys"); err == nil {
					t.Error("sec=sys was mounted")
				}
				mnt := cross(t, strict, "krb5p", "vers="+version)
				strict.Restart(t) // which forgets all contexts
				addJunction(t, strict, "/after"+version, onFiles("/export"))
				must(t, holds(mnt+"/after"+version+"/file", "found"))
			})
		}
	}, append(kdc.Programs(), "rpc.gssd", "rpc.svcgssd")...)
}
