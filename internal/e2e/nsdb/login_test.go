//go:build linux

package nsdb

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/kdc"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/lab/slapd"
)

var quote = strconv.Quote

func write(t testing.TB, path, text string) {
	t.Helper()
	lab.Must(t, os.WriteFile(path, []byte(text), 0o600))
}

// account returns the record of uid=NAME,... with slapd.Password.
func account(dn string) string {
	rdn, _, _ := strings.Cut(dn, ",")
	return "dn: " + dn + "\nobjectClass: person\nobjectClass: uidObject\ncn: x\nsn: x\n" + strings.Replace(rdn, "=", ": ", 1) + "\nuserPassword: " + slapd.Password + "\n"
}

// loginGateway has a configuration file, in which one login can be changed.
type loginGateway struct {
	*lab.Gateway
	file, settings string
}

func startWithLogins(t *testing.T, env []string, settings string) loginGateway {
	g := loginGateway{file: filepath.Join(t.TempDir(), "fedgate.toml"), settings: "probe-interval = '0s'\nlog-level = 'debug'\n" + settings}
	write(t, g.file, g.settings)
	g.Gateway = lab.StartGateway(t, lab.GatewayConfig{Args: []string{"--config", g.file}, Env: env})
	return g
}

func (g loginGateway) logIn(t *testing.T, nsdb *slapd.Server, lines ...string) {
	t.Helper()
	write(t, g.file, g.settings+"\n[[nsdb-login]]\nnsdb = "+quote(nsdb.URL)+"\n"+strings.Join(lines, "\n"))
	next := strings.Count(g.Log(), "reloaded") + 1
	g.Signal(t, syscall.SIGHUP)
	g.Await(t, fmt.Sprintf("(?s)(.*?reloaded){%d}", next))
	if strings.Contains(g.Log(), "not reloaded") {
		t.Fatal("the login was refused")
	}
}

// follow runs the `fedgate nsdb add` that a message prescribes.
func (u nsdbUser) follow(message string) {
	u.Helper()
	match := regexp.MustCompile("`fedgate (nsdb add [^`]*)`").FindStringSubmatch(message)
	if match == nil {
		u.Fatalf("no command in:\n%s", message)
	}
	u.run(0, strings.Replace(match[1], "FILE", u.nsdb.CAFile, 1))
}

// leastAccess returns the rules of a database that is closed, but for logging in and for the gateway.
func leastAccess(t *testing.T, reader string) string {
	return lab.Run(t, lab.Binary(t), "nsdb", "acl", "--format", "conf", "--nce", slapd.NCE, "--bind-dn", reader) +
		"access to attrs=userPassword by * auth\n"
}

func TestGatewayLogsInWithAPassword(t *testing.T) {
	t.Parallel()
	const gate, other = "uid=gate," + slapd.Suffix, "another-secret"
	nsdb := slapd.Start(t, slapd.Config{TLS: true, Preload: account(gate),
		Databases: map[string]string{slapd.Suffix: "require authc\n" + leastAccess(t, gate)}})
	g := startWithLogins(t, nil, "")
	u := newNSDBUser(t, nsdb, g.State)
	u.run(0, "nsdb add "+nsdb.URL+"/ --ca "+nsdb.CAFile)
	u.run(0, "junction add /a 127.0.0.2:/a --ttl 0 --nsdb "+nsdb.URL+" LOGIN")
	u.run(1, "nsdb ls --check", `unusable: .*result 53.*nsdb acl.*\[\[nsdb-login\]\]`)
	u.run(1, "doctor", `\[\[nsdb-login\]\]`)
	u.run(1, "fsn ls", "--bind-dn")
	u.run(0, "fsn ls LOGIN", slapd.NCE)

	file := filepath.Join(t.TempDir(), "password")
	g.logIn(t, nsdb, "bind-dn = "+quote(gate), "password-file = "+quote(file))
	u.run(1, "nsdb ls --check", `reading the password file: no such file.*mend the \[\[nsdb-login\]\]`)
	write(t, file, slapd.Password+"\n")
	u.run(0, "junction show /a", "127.0.0.2:/a")
	write(t, file, other) // the open connection must not hide this
	u.run(1, "junction show /a", "cannot authenticate.*result 49")
	nsdb.Load(t, "dn: "+gate+"\nchangetype: modify\nreplace: userPassword\nuserPassword: "+other)
	u.run(0, "nsdb ls --check", "up, answered")
	u.run(0, "resolve "+g.Addr()+":/a", "127.0.0.2:/a")

	u.run(0, "backup "+filepath.Join(g.State, "copy"))
	seen := u.run(0, "export") + u.run(0, "nsdb ls --json") + u.run(0, "status --json") + u.run(0, "log --json") + g.Log()
	lab.Must(t, filepath.WalkDir(g.State, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			content, _ := os.ReadFile(path)
			seen += string(content)
		}
		return err
	}))
	if !strings.Contains(seen, nsdb.Name.String()) || strings.Contains(seen, slapd.Password) || strings.Contains(seen, other) {
		t.Error("the gateway's files and answers lack the NSDB, or have a password")
	}
}

func TestGatewayLogsInWithACertificate(t *testing.T) {
	t.Parallel()
	nsdb := slapd.Start(t, slapd.Config{TLS: true, Global: "TLSVerifyClient try", Databases: map[string]string{slapd.Suffix: leastAccess(t, "cn=gate")}})
	g := startWithLogins(t, nil, "")
	u := newNSDBUser(t, nsdb, g.State)
	rig.AddLDAPJunction(t, g.Gateway, "/a", nsdb.AddFileset(t, 0, "nfs://127.0.0.2//a"))
	certificate, key := nsdb.Issue(t, "stranger", false)
	g.logIn(t, nsdb, `sasl = "external"`, "cert = "+quote(certificate), "key = "+quote(key))
	u.follow(u.run(1, "nsdb ls --check", "client certificate needs TLS"))
	u.run(1, "nsdb ls --check", "unusable: .*nsdb acl")

	newCertificate, newKey := nsdb.Issue(t, "gate", false)
	u.run(0, "fsn show /a --sasl external --cert "+newCertificate+" --key "+newKey, "127.0.0.2:/a")
	lab.Must(t, os.Rename(newCertificate, certificate))
	lab.Must(t, os.Rename(newKey, key))
	u.run(0, "junction show /a", "127.0.0.2:/a")
}

func TestKerberosLogins(t *testing.T) {
	t.Parallel()
	k := kdc.Start(t, kdc.Config{})
	const sasl = ",cn=gssapi,cn=auth"
	nsdb := slapd.Start(t, slapd.Config{
		TLS: true, Kerberos: true, Env: append(k.Env(""), "KRB5_KTNAME="+k.Keytab(t, "ldap/localhost")),
		// The small buffer makes one request take several tokens.
		Global:    "loglevel stats\nsasl-secprops noanonymous,maxbufsize=1024",
		Databases: map[string]string{slapd.Suffix: leastAccess(t, "uid=nfs/gate"+sasl) + `access to * by dn.exact="uid=alice` + sasl + `" write`},
	})
	g := startWithLogins(t, k.Env(""), "keytab = "+quote(k.Keytab(t, "fedfs-admin/gate", "nfs/gate")))
	u := newNSDBUser(t, nsdb, g.State)
	nobody := u
	nobody.env, u.env = append(k.Env(""), u.env...), append(k.Env(k.Login(t, "alice")), u.env...)
	u.run(0, "nsdb add "+nsdb.URL)
	g.logIn(t, nsdb, `sasl = "gssapi"`)
	nobody.run(1, "fsn create --sasl gssapi", "run kinit")
	u.run(2, "fsn create --sasl gssapi LOGIN", "takes no DN")
	u.run(0, "junction add /a 127.0.0.2:/a --ttl 0 --nsdb localhost -Y GSSAPI")
	long := strings.Repeat("n", 3000)
	u.run(0, "fsn set /a --sasl gssapi --description "+long)
	u.run(0, "junction show /a --json", "127.0.0.2")
	u.run(0, "fsn show /a --sasl gssapi", long)
	lab.WantMatches(t, nsdb.Log(), `BIND dn="uid=nfs/gate`+sasl+`" mech=GSSAPI bind_ssf=[1-9]`)

	u.run(0, "nsdb add "+nsdb.URL+" --ca "+nsdb.CAFile)
	u.run(0, "nsdb ls --check", "up, answered")
	lab.WantMatches(t, nsdb.Log(), `BIND dn="uid=nfs/gate`+sasl+`" mech=GSSAPI bind_ssf=0 ssf=[1-9]`)
	g.logIn(t, nsdb, `sasl = "gssapi"`, `principal = "fedfs-admin/gate"`)
	u.run(1, "nsdb ls --check", "unusable")
}

func TestBadLogins(t *testing.T) {
	t.Parallel()
	const good = "nsdb = 'localhost'\nbind-dn = 'cn=a'\npassword-file = '/p'\n"
	file := filepath.Join(t.TempDir(), "fedgate.toml")
	for login, want := range map[string]string{
		good:                                    "",
		good + "[[nsdb-login]]\n" + good:        "there are two",
		good + "sasl = 'gssapi'":                "takes no DN",
		good + "password = 'lab-secret'":        "unknown key",
		good + "log-level = 'info'":             "other settings go above",
		"sasl = 'gssapi'":                       "must name an LDAP server",
		"nsdb = 'localhost'":                    "give bind-dn",
		"nsdb = 'localhost'\nbind-dn = 'cn=a'":  "a DN and a password file",
		"nsdb = 'localhost'\nsasl = 'gssapi'":   "needs a keytab",
		"nsdb = 'localhost'\nsasl = 'external'": "a certificate and its key",
		"nsdb = 'localhost'\nsasl = 'plain'":    `"gssapi" or "external"`,
	} {
		write(t, file, "[[nsdb-login]]\n"+login)
		r := lab.Try(t, lab.Command(lab.Binary(t), "config", "check", file))
		if (r.Status == 0) != (want == "") || !strings.Contains(r.Stderr, want) || strings.Contains(r.Stderr, slapd.Password) {
			t.Errorf("%s\nwant %q, got %v", login, want, r)
		}
	}
}
