//go:build linux

package nsdb

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/slapd"
)

func Test389(t *testing.T) {
	t.Parallel()
	k := kdc.Start(t, kdc.Config{Realm: "EXAMPLE.TEST"})
	nsdb := slapd.Start389(t, slapd.Config{TLS: true, NoSchema: true, Env: append(k.Env(""), "KRB5_KTNAME="+k.Keytab(t, "ldap/localhost"))})
	configure := func(dn, name, value string) {
		t.Helper()
		nsdb.Load(t, "dn: "+dn+"\nchangetype: modify\nreplace: "+name+"\n"+name+": "+value+"\n")
	}
	g := startWithLogins(t, k.Env(""), "keytab = "+quote(k.Keytab(t, "nfs/gate")))
	u := newNSDBUser(t, nsdb, g.State)
	u.env = append(u.env, k.Env(k.Login(t, "alice"))...)
	u.run(1, "nsdb init LOGIN", "lacks the FedFS schema.*--format 389")

	// OpenLDAP's form, as people bend it to fit.
	_, definitions, _ := strings.Cut(u.run(0, "nsdb schema --format ldif"), "cn: fedfs\n")
	types, classes, _ := strings.Cut(strings.NewReplacer("olcAttributeTypes", "attributeTypes", "olcObjectClasses", "objectClasses").Replace(definitions), "objectClasses")
	nsdb.Load(t, "dn: cn=schema\nchangetype: modify\nadd: attributeTypes\n"+types+"-\nadd: objectClasses\nobjectClasses"+classes)
	u.run(0, "nsdb init LOGIN")
	u.run(1, "fsn create LOGIN", "delete.* fedfs definitions from 99user.ldif.*--format 389.*60fedfs.ldif")
	own := filepath.Join(nsdb.SchemaDir, "99user.ldif")
	text, err := os.ReadFile(own)
	lab.Must(t, err)
	var kept string
	for line := range strings.Lines(strings.ReplaceAll(string(text), "\n ", "")) {
		if !strings.Contains(line, "NAME 'fedfs") {
			kept += line
		}
	}
	write(t, own, kept)
	write(t, filepath.Join(nsdb.SchemaDir, "60fedfs.ldif"), u.run(0, "nsdb schema --format 389"))
	nsdb.Restart(t)

	u.run(0, "nsdb add "+nsdb.URL+" --ca "+nsdb.CAFile)
	u.run(0, "junction add /a 127.0.0.2:/a 127.0.0.3:/A --ttl 0 --nsdb localhost LOGIN")
	u.run(0, "fsn set /a --annotation a=b --description text LOGIN")
	u.run(0, "location set /a 127.0.0.2:/a --write-rank 1 LOGIN")
	u.run(0, "fsn show 127.0.0.3:/A LOGIN", `"a" = "b"`, "127.0.0.2:/a")
	nsdb.Restart(t)

	// A new suffix is closed to all.
	u.run(1, "nsdb ls --check", "unusable: .*nsdb acl")
	nsdb.Load(t, u.run(0, "nsdb acl --format 389 --nce "+slapd.NCE))
	u.run(0, "nsdb ls --check", "up, answered")
	u.run(0, "resolve "+g.Addr()+":/a", `1\. +127.0.0.3:/A.*\n +2\. +127.0.0.2:/a`)

	configure(slapd.NCE, "aci", `(targetattr="*")(version 3.0; acl "admin"; allow (all) userdn="ldap:///uid=alice,`+slapd.Suffix+`";)`)
	configure("cn=config", "nsslapd-allow-anonymous-access", "rootdse")
	u.run(1, "nsdb ls --check", `unusable: .*result 48.*nsdb acl.*\[\[nsdb-login\]\]`)
	u.run(1, "fsn ls", "result 48.*--sasl gssapi")
	const gate = "uid=nfs/gate," + slapd.Suffix
	configure(slapd.Suffix, "aci", `(targetattr="objectClass || fedfsNceDN")(version 3.0; acl "admin"; allow (all) userdn="ldap:///uid=alice,`+slapd.Suffix+`";)`)
	nsdb.Load(t, account(gate), account("uid=alice,"+slapd.Suffix), u.run(0, "nsdb acl --format 389 --nce "+slapd.NCE+" --bind-dn "+gate))
	g.logIn(t, nsdb, "bind-dn = "+quote(gate), "password-file = "+quote(nsdb.PasswordFile))
	u.run(0, "junction show /a", "127.0.0.3:/A")
	g.logIn(t, nsdb, `sasl = "gssapi"`)
	u.run(0, "junction show /a", "127.0.0.3:/A")
	u.run(0, "location rm /a 127.0.0.3:/A --sasl gssapi")

	var ldif strings.Builder
	for range 120 {
		ldif.WriteString(slapd.FSNLDIF(slapd.NCE, uuid.New(), 300) + "\n")
	}
	nsdb.Load(t, ldif.String())
	count := func(login string) {
		t.Helper()
		if n := len(lab.Lines(u.run(0, "fsn ls "+login))); n != 121 {
			t.Errorf("listed %d FSNs, want 121", n)
		}
	}
	configure("cn=config", "nsslapd-sizelimit", "50")
	count("--sasl gssapi")
	const database = "cn=config,cn=ldbm database,cn=plugins,cn=config"
	configure(database, "nsslapd-lookthroughlimit", "100")
	u.run(1, "fsn ls --sasl gssapi", "root DN.*nsslapd-lookthroughlimit")
	count("LOGIN")
	configure(database, "nsslapd-lookthroughlimit", "5000")
	count("--sasl gssapi")

	// Kerberos is enough for a server that demands encryption, and so is TLS.
	configure("cn=config", "nsslapd-minssf", "56")
	u.run(0, "nsdb add "+nsdb.URL)
	u.run(0, "junction show /a", "127.0.0.2:/a")
	g.logIn(t, nsdb, "bind-dn = "+quote(gate), "password-file = "+quote(nsdb.PasswordFile))
	u.follow(u.run(1, "nsdb ls --check", "Minimum SSF"))
	u.run(0, "nsdb ls --check", "up, answered")
}

func Test389ToAMount(t *testing.T) {
	slapd.Unpack389(t)
	guest.Run(t, func(t *testing.T) {
		guest.FileServer(t).Put(t, "/export/file", "found")
		nsdb, g := slapd.Start389(t, slapd.Config{}), guest.StartGateway(t, lab.GatewayConfig{})
		u := newNSDBUser(t, nsdb, g.State)
		u.run(0, "nsdb init LOGIN")
		nsdb.Load(t, u.run(0, "nsdb acl --format 389 --nce "+slapd.NCE))
		u.run(0, "nsdb add "+nsdb.URL)
		u.run(0, "junction add /a "+guest.OnFiles("/export")+" --nsdb localhost LOGIN")
		lab.Must(t, lab.Holds(guest.Mount(t, g.Addr(), "/")+"/a/file", "found"))
	}, "ldapmodify")
}
