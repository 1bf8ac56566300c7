//go:build linux

package observe

import (
	"fmt"
	"net"
	"os"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/site"
	"github.com/fedgate/fedgate/internal/observe/doctor"
	"github.com/fedgate/fedgate/internal/referral/health"
)

func TestKeytabTroublesShow(t *testing.T) {
	t.Parallel()
	const nfs, admin = "nfs/localhost", "fedfs-admin/localhost"
	k := kdc.Start(t, kdc.Config{})
	keytab := k.Keytab(t, nfs, admin)
	g := lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--keytab", keytab, "--http-listen", "127.0.0.1:0"}, Env: k.Env(k.Login(t, "alice"))})
	_, port, err := net.SplitHostPort(g.Addr())
	lab.Must(t, err)
	resolve := []string{"resolve", "localhost:" + port + ":/", "--sec", "krb5i"}
	want := func(readable, lacks int, problem string) {
		t.Helper()
		lab.WantText(t, fetch(t, g, "/metrics"),
			fmt.Sprintf("fedgate_keytab_readable{service=\"nfs\"} %d\n", readable), fmt.Sprintf("fedgate_keytab_lacks_key{service=\"nfs\"} %d\n", lacks))
		lab.WantText(t, fetch(t, g, "/readyz"), "ready")
		for _, command := range [][]string{{"status", "--check"}, {"doctor"}} {
			r := g.Try(t, command...)
			if lab.WantText(t, r.Stdout, problem); (r.Status == 0) != (problem == "") {
				t.Errorf("%s: %v", command, r)
			}
		}
		lab.WantText(t, g.Run(t, "status"), problem)
	}
	renew := func() {
		t.Helper()
		lab.WantText(t, k.Admin(t, "ktadd -norandkey -k "+keytab+" "+nfs+" "+admin), "Entry for principal")
		want(1, 0, "")
		g.Run(t, resolve...)
	}
	want(1, 0, "")

	// Before any client comes, only the KDC knows of a new key: of the one that logs in, or of another.
	for _, principal := range []string{nfs, admin} {
		k.Admin(t, "cpw -randkey "+principal)
		lab.WantText(t, g.Try(t, "doctor").Stdout, "lacks the KDC's present key", principal, "ktadd")
		renew()
	}
	k.Admin(t, "cpw -randkey "+nfs)
	lab.WantText(t, g.Try(t, resolve...).Stderr, "keytab lacks the ticket's key")
	want(1, 1, "opens a client's ticket of version 3")
	renew()
	lab.WantText(t, fetch(t, g, "/metrics"), `fedgate_gss_accepted_total{service="nfs"} 3`, `fedgate_gss_refused_total{service="nfs"} 1`,
		`fedgate_gss_contexts{service="nfs"} 0`, `fedgate_gss_replayed_total{service="fedfs-admin"} 0`)
	lab.WantText(t, g.Run(t, "status"), "nfs: 0 contexts, 3 accepted, 1 refused, 0 replayed")

	good, err := os.ReadFile(keytab)
	lab.Must(t, err)
	lab.Must(t, os.Truncate(keytab, 30))
	want(0, 0, "is damaged")
	g.Run(t, resolve...)
	lab.Must(t, os.Remove(keytab))
	want(0, 0, "no such file")
	lab.Must(t, os.Rename(k.Keytab(t, admin), keytab))
	want(1, 1, "has no AES key for nfs/HOST any more")
	lab.Must(t, os.WriteFile(keytab, good, 0o600))
	want(1, 0, "")
}

func TestKerberosFileServer(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		files, k := guest.FileServer(t), kdc.Start(t, kdc.Config{})
		daemon := site.StartSvcgssd(t, k, k.Keytab(t, "nfs/"+guest.FileServerName))
		g := guest.StartGateway(t, lab.GatewayConfig{Env: k.Env("")})
		for i, sec := range []string{"krb5", "krb5i", "krb5p", "sys"} {
			exportApart(t, files, "/"+sec, fmt.Sprintf("sec=%s,insecure,fsid=%d", sec, 81+i))
			lab.Must(t, os.Mkdir(files.Path("/"+sec+"/dir"), 0o755))
			rig.AddJunction(t, g, "/good/"+sec, guest.FileServerName+":/"+sec+"/dir")
		}
		rig.AddJunction(t, g, "/bad/missing", guest.FileServerName+":/krb5p/nothing")
		rig.AddJunction(t, g, "/bad/address", guest.OnFiles("/krb5p/dir"))
		unchecked := map[string]doctor.Kind{"/good/krb5": doctor.Unchecked, "/good/krb5i": doctor.Unchecked, "/good/krb5p": doctor.Unchecked}
		lab.WantText(t, fmt.Sprint(wantDiagnosis(t, g, "/good", 0, unchecked)), "give the gateway a keytab")

		keytab := k.Keytab(t, "nfs/gw.test", "host/gw.test")
		k.Admin(t, "modprinc -allow_tix nfs/gw.test")
		g.Args = []string{"--keytab", keytab}
		g.Restart(t)
		lab.WantText(t, fmt.Sprint(wantDiagnosis(t, g, "/good", 0, unchecked)), "keytab-principal picks one", "logging in as nfs/gw.test")
		g.Args = append(g.Args, "--keytab-principal", "host/gw.test")
		g.Restart(t)
		wantDiagnosis(t, g, "/good", 0, nil)
		report := wantDiagnosis(t, g, "/bad", 1, map[string]doctor.Kind{"/bad/missing": doctor.MissingPath, "/bad/address": doctor.Unchecked})
		lab.WantText(t, fmt.Sprint(report), "name the server as its principal")

		// Now the root refuses AUTH_SYS too, and does so even while no client can get in.
		root := "*:" + files.Path("/")
		export := func(args ...string) {
			lab.Run(t, "exportfs", "-u", root) // or else the flavours would add up
			lab.Run(t, "exportfs", append(args, root)...)
		}
		export("-i", "-o", "sec=krb5i:krb5p,fsid=0,insecure,no_subtree_check")
		defer export()
		wantDiagnosis(t, g, "/good/krb5p", 0, nil)
		awaitServerHealth(t, g, guest.FileServerName, health.Up)
		daemon.Signal(t, syscall.SIGSTOP)
		awaitCommand(t, g, "servers "+guest.FileServerName, 0, "down.*does not answer a ticket")
		awaitServerHealth(t, g, guest.FileServerIPv4, health.Up) // the KDC does not know it by that name
		daemon.Signal(t, syscall.SIGCONT)
		awaitServerHealth(t, g, guest.FileServerName, health.Up)
	}, append(kdc.Programs(), "rpc.svcgssd")...)
}
