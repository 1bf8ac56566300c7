//go:build linux

package manual

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/pki"
	"github.com/fedgate/fedgate/internal/lab/site"
)

// startRealm runs the KDC and the kadmind of EXAMPLE.COM, for every program that the test
// starts afterwards. What it returns, put before a script, types the users' password.
func startRealm(t *testing.T) (k *kdc.KDC, typing string) {
	k = kdc.Start(t, kdc.Config{Realm: "EXAMPLE.COM"})
	k.Admin(t, "addprinc -pw secret root/admin", "addprinc -pw secret alice")
	dir := t.TempDir()
	host, _, err := net.SplitHostPort(k.Addr)
	lab.Must(t, err)
	site.Here.Write(t, dir+"/acl", "root/admin *\n")
	site.Here.Write(t, k.ConfigFile, site.Here.Run(t, "cat "+k.ConfigFile)+fmt.Sprintf(
		"[realms]\nEXAMPLE.COM = {\nadmin_server = %[1]s\nkadmind_listen = %[1]s\nkpasswd_listen = %[1]s\nacl_file = %[2]s/acl\n}\n", host, dir))
	lab.Start(t, k.Command("kadmind", "-nofork")).Await(t, "starting")
	for _, variable := range k.Env(dir + "/tickets") {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	return k, "exec < <(yes secret)\n"
}

func TestKerberosAndRemoteAdministration(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		kerberos, remote := readPage(t, "docs/tasks/kerberos.md"), readPage(t, "docs/tasks/remote-administration.md")
		s := site.New(t)
		k, typing := startRealm(t)
		gw := s.GatewayMachine(t, "gw.example.com")
		serve := func(settings string) *lab.Process {
			gw.Write(t, "/etc/fedgate/fedgate.toml", settings)
			return gw.Serve(t)
		}

		// The KDC is on the guest's loopback, so these run there, with the gateway's /etc/fedgate.
		keys := site.Isolate(t, "--mount")
		keys.Run(t, "mount -t tmpfs own /etc/fedgate\n"+typing+kerberos.section(t, "Give the gateway its keys").script(t))
		keys.Run(t, fmt.Sprintf("cp -p /etc/fedgate/* /proc/%d/root/etc/fedgate", gw.PID))
		settings := kerberos.blocks(t, "toml")[0]
		g := serve(settings)

		ca, _, _ := pki.Certify(t, "nsdb.example.com")
		gw.Write(t, "/run/ca.pem", site.Here.Run(t, "cat "+ca))
		const fsn = "e8c4761c-eb3b-4307-86fc-f702da197966"
		lab.WantText(t, gw.Run(t, "cd /run\n"+remote.section(t, "Use the FedFS admin RPC").script(t)), fsn)
		lab.Must(t, g.Kill())
		authority, certificate, key := pki.Certify(t, "gw.example.com")
		gw.Write(t, "/etc/fedgate/cert.pem", site.Here.Run(t, "cat "+certificate))
		gw.Write(t, "/etc/fedgate/key.pem", site.Here.Run(t, "cat "+key))
		serve(settings + strings.Join(remote.blocks(t, "toml"), ""))
		lab.WantText(t, site.Here.Run(t, typing+remote.section(t, "Open the admin RPC to other machines").script(t)), fsn)

		desk := "cd " + lab.ShortTempDir(t) + "\n"
		site.Here.Run(t, fmt.Sprintf("%scp %s ca.pem; echo '%s' > deploy.token", desk, authority,
			gw.Run(t, "cd /run\n"+remote.section(t, "Open the API").script(t)+"cat deploy.token")))
		lab.WantText(t, site.Here.Run(t, desk+typing+remote.section(t, "Call it").script(t)), `"name":"alice@EXAMPLE.COM"`, "token:deploy on ")

		site.StartGssd(t, k, k.Keytab(t, "nfs/localhost"))
		defer guest.Unmount(t, "/mnt")
		site.Here.WantFailure(t, "mount -t nfs4 -o sec=sys gw.example.com:/ /mnt", "mount.nfs4")
		lab.WantText(t, site.Here.Run(t, kerberos.section(t, "Mount with it").script(t)+"ls /mnt; findmnt /mnt"), "proj", "sec=krb5i")
	}, append(kdc.Programs(), "kadmin", "kadmind", "rpc.gssd", "setpriv", "ip", "curl")...)
}
