package kdc

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
)

// Password is that of every user of a Domain.
const Password = "Lab-secret1"

// provision is `samba-tool domain provision` without the file shares' owners, which only root could set.
const provision = `
import logging, sys
from samba import auth, dsdb, param, provision
lp = param.LoadParm()
lp.load(sys.argv[1])
provision.provision(logging.getLogger(), auth.system_session(), smbconf=sys.argv[1], lp=lp, serverrole="dc", hostname="dc",
    realm=lp.get("realm"), domain=lp.get("workgroup"), dns_backend="NONE", hostip="127.0.0.1", skip_sysvolacl=True,
    dom_for_fun_level=dsdb.DS_DOMAIN_FUNCTION_2008_R2)
`

// Domain is an Active Directory domain of Samba's, of which only the KDC runs. It ends with the test.
type Domain struct {
	realm
	root, smbConf string
}

// StartDomain creates a domain with no users, and returns when its KDC answers.
func StartDomain(t testing.TB, name string) *Domain {
	t.Helper()
	lab.Need(t, "unshare", "kinit")
	d := &Domain{root: lab.Unpack(t, "samba", "samba-ad-provision", "samba-dsdb-modules", "samba-vfs-modules")}
	d.init(t, name)
	d.configure(t, Config{})
	host, _, _ := net.SplitHostPort(d.Addr)
	text := fmt.Sprintf(`[global]
	netbios name = DC
	workgroup = LAB
	realm = %[1]s
	server role = active directory domain controller
	server services = kdc
	interfaces = %[2]s/8
	bind interfaces only = yes
	krb5 port = %[3]s
	kpasswd port = 0
	log level = 1
	log file = %[4]s/log
	xattr_tdb:file = %[4]s/xattr.tdb
`, name, host, port, d.dir)
	for i, place := range []string{
		"private dir", "lock directory", "state directory", "cache directory", "pid directory", "ncalrpc dir", "binddns dir",
	} {
		text += fmt.Sprintf("\t%s = %s/%d\n", place, d.dir, i)
	}
	text += fmt.Sprintf("[sysvol]\n\tpath = %[1]s/sysvol\n[netlogon]\n\tpath = %[1]s/netlogon\n", d.dir)
	d.smbConf = filepath.Join(d.dir, "smb.conf")
	lab.Must(t, os.WriteFile(d.smbConf, []byte(text), 0o644))
	lab.Output(t, d.aim(lab.Overlaid(d.root, "/usr/bin/python3", "-c", provision, d.smbConf)))
	server := lab.Start(t, d.aim(lab.Overlaid(d.root, "samba", "--foreground", "--no-process-group", "--debug-stdout", "-M", "single", "-s", d.smbConf)))
	lab.Eventually(t, func() error {
		if server.Exited() {
			t.Fatal("samba has ended")
		}
		return answers("tcp", d.Addr)
	})
	return d
}

// Script runs shell commands in dir, in which samba-tool acts on this domain.
func (d *Domain) Script(t testing.TB, dir, script string) string {
	t.Helper()
	cmd := d.aim(lab.Overlaid(d.root, "bash", "-ec", `samba-tool() { command samba-tool "$@" -s `+d.smbConf+"; }\n"+script))
	cmd.Dir = dir
	return lab.Output(t, cmd)
}

// SetAttribute changes an account of the domain.
func (d *Domain) SetAttribute(t testing.TB, account, attribute, value string) {
	t.Helper()
	const program = `
import sys
from samba import auth, param, samdb
lp = param.LoadParm()
lp.load(sys.argv[1])
db = samdb.SamDB(lp.samdb_url(), session_info=auth.system_session(), lp=lp)
dn = db.search(expression="sAMAccountName=" + sys.argv[2])[0].dn
db.modify_ldif("dn: {0}\nchangetype: modify\nreplace: {1}\n{1}: {2}\n".format(dn, *sys.argv[3:]))
`
	lab.Output(t, d.aim(lab.Overlaid(d.root, "/usr/bin/python3", "-c", program, d.smbConf, account, attribute, value)))
}
