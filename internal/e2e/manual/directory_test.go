//go:build linux

package manual

import (
	"net"
	"os"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/rig"
)

func TestActiveDirectory(t *testing.T) {
	t.Parallel()
	section := readPage(t, "docs/tasks/kerberos.md").section(t, "With Active Directory")
	addNames, export := section.blocks(t, "sh")[0], section.blocks(t, "sh")[1]
	d, dir := kdc.StartDomain(t, "EXAMPLE.COM"), t.TempDir()
	keytab, config := dir+"/fedgate.keytab", dir+"/fedgate.toml"
	const newPassword = "samba-tool user setpassword 'GW$' --random-password\n"
	d.Script(t, dir, "samba-tool user create Alice "+kdc.Password+"\nsamba-tool computer create GW\n"+newPassword+
		"samba-tool spn add nfs/localhost 'GW$'\n"+addNames+export)

	serve := lab.Command(lab.Binary(t), "serve", "--keytab", keytab, "--state", lab.ShortTempDir(t), "--listen", "127.0.0.1:0", "--rpcbind=false")
	lab.WantText(t, lab.Try(t, serve).Stderr, "has no AES key", "msDS-SupportedEncryptionTypes to 24 and export it again")
	d.SetAttribute(t, "GW$", "msDS-SupportedEncryptionTypes", "24")
	d.Script(t, dir, export)
	const settings = "nfs-sec = ['krb5p']\nadmin-principal = ['alice@EXAMPLE.COM']\n"
	lab.Must(t, os.WriteFile(config, []byte(settings), 0o600))
	g := lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--keytab", keytab, "--config", config}, Env: d.Env("")})
	_, port, err := net.SplitHostPort(g.Addr())
	lab.Must(t, err)
	g.Run(t, "mkdir", "/dir")
	// A junction that leads back has the doctor ask a server that wants Kerberos.
	rig.AddJunction(t, g, "/back", "nfs://localhost:"+port+"//dir")
	login := func(args string) { d.Script(t, dir, "echo "+kdc.Password+" | kinit "+args) }
	admin := func(service string) lab.Result {
		return g.Try(t, "admin", "lookup-junction", "/back", "--host", rig.Status(t, g).Admin, "--sec", "krb5p", "--service", service)
	}
	works := func(service string) {
		t.Helper()
		if r := admin(service); r.Status != 0 {
			t.Errorf("%s: %v", service, r)
		}
		g.Run(t, "resolve", "localhost:"+port+":/dir", "--sec", "krb5p") // the keytab lacks that name
	}
	login("alice")
	works("fedfs-admin/gw.example.com")
	works("FEDFS-ADMIN/GW.example.com")

	lab.WantText(t, g.Run(t, "doctor", "--ignore", "port", "--json"), `"warnings": 0`)
	d.Script(t, dir, newPassword)
	lab.WantText(t, g.Try(t, "doctor", "--ignore", "port").Stdout, "lacks the KDC's present key")
	d.Script(t, dir, export)
	lab.WantText(t, g.Run(t, "doctor", "--ignore", "port", "--json"), `"warnings": 0`)

	d.Script(t, dir, "for s in nfs fedfs-admin; do samba-tool domain exportkeytab capitals --principal $s/GW.EXAMPLE.COM; done; mv capitals "+keytab)
	works("fedfs-admin/gw.example.com")

	for _, args := range []string{"-C alice", "ALICE"} {
		login(args)
		lab.WantText(t, admin("fedfs-admin/gw.example.com").Stderr, "FEDFS_ERR_ACCESS")
	}
	audit, err := os.ReadFile(g.State + "/audit.log")
	lab.Must(t, err)
	lab.WantText(t, string(audit), "Alice@EXAMPLE.COM", "if EXAMPLE.COM is Active Directory, the setting caseless-realm should list it")
	lab.Must(t, os.WriteFile(config, []byte(settings+section.blocks(t, "toml")[0]), 0o600))
	g.Signal(t, syscall.SIGHUP)
	g.Await(t, "reloaded")
	works("fedfs-admin/gw.example.com")
}
