//go:build linux

package referral

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/site"
)

// wantKernelCalls checks that the client of a mount has made a kind of call, and that none failed.
func wantKernelCalls(t *testing.T, mnt, call string) {
	t.Helper()
	stats, err := os.ReadFile("/proc/self/mountstats")
	lab.Must(t, err)
	_, ours, _ := strings.Cut(string(stats), " mounted on "+mnt+" ")
	_, line, _ := strings.Cut(ours, call+":")
	line, _, _ = strings.Cut(line, "\n")
	// The first count is of calls, and the ninth of errors.
	if counts := strings.Fields(line); len(counts) < 9 || counts[0] == "0" || counts[8] != "0" {
		t.Errorf("%s has the counts %q", call, line)
	}
}

func TestKerberosMounts(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		mixedHost, strictHost, plainHost, sysHost := guest.NewAddress(t), guest.NewAddress(t), guest.NewAddress(t), guest.NewAddress(t)
		_, keytab := site.KerberizeGuest(t, mixedHost, strictHost, plainHost, sysHost)
		start := func(host string, args ...string) *lab.Gateway {
			g := guest.StartGateway(t, lab.GatewayConfig{Listen: []string{host + ":2049"}, Args: args})
			rig.AddJunction(t, g, "/dir/a", guest.OnFiles("/export"))
			return g
		}
		cross := func(t *testing.T, g *lab.Gateway, sec string, options ...string) string {
			t.Helper()
			mnt := guest.Mount(t, g.Addr(), "/", options...)
			lab.Must(t, lab.Holds(mnt+"/dir/a/file", "found"))
			mounts := guest.Mounts(t, mnt)
			if got := mounts[mnt].Options["sec"]; got != sec {
				t.Errorf("mounted with sec=%s, want %s", got, sec)
			}
			if got := mounts[mnt+"/dir/a"].Options["sec"]; got != sec && slices.Contains(options, "sec="+sec) {
				t.Errorf("sec=%s became %s beyond the junction", sec, got)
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
			wantKernelCalls(t, cross(t, mixed, "krb5", "vers=4.1", "sec=krb5", "nconnect=2"), "BIND_CONN_TO_SESSION")
		})
		t.Run("gateway without a keytab", func(t *testing.T) { cross(t, start(plainHost), "sys", "vers=4.2") })

		t.Run("only sys", func(t *testing.T) {
			// The client ID is still made with krb5i, or there would be nothing to bind.
			g := start(sysHost, "--keytab", keytab, "--nfs-sec", "sys")
			wantKernelCalls(t, cross(t, g, "sys", "vers=4.2", "sec=sys", "nconnect=2"), "BIND_CONN_TO_SESSION")
		})

		strict := start(strictHost, "--keytab", keytab, "--nfs-sec", "krb5p")
		for _, version := range []string{"4.0", "4.2"} {
			t.Run("only krb5p/"+version, func(t *testing.T) {
				if _, err := guest.TryMount(t, strict.Addr(), "/", "vers="+version, "sec=sys"); err == nil {
					t.Error("sec=sys was mounted")
				}
				mnt := cross(t, strict, "krb5p", "vers="+version)
				strict.Restart(t) // which forgets all contexts
				rig.AddJunction(t, strict, "/after"+version, guest.OnFiles("/export"))
				lab.Must(t, lab.Holds(mnt+"/after"+version+"/file", "found"))
				if version != "4.0" {
					wantKernelCalls(t, mnt, "GET_LEASE_TIME") // with krb5i, which is not on the list
				}
			})
		}
	}, append(kdc.Programs(), "rpc.gssd", "rpc.svcgssd")...)
}
