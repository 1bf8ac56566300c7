//go:build linux

package manual

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/guest"
	"github.com/fedgate/fedgate/internal/lab/pki"
	"github.com/fedgate/fedgate/internal/lab/slapd"
)

// manualNSDBAddress is the guest's own, but does not count as loopback.
const manualNSDBAddress = "192.0.2.1"

// TestNSDBManual runs the commands of docs/tasks/nsdb.md, as they stand there.
func TestNSDBManual(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		script := readPage(t, "docs/tasks/nsdb.md").script(t)
		files := guest.FileServer(t)
		files.Put(t, "/export/a/file", "a")
		files.Put(t, "/export/b/file", "b")
		prepareExampleDomain(t)
		startDebianSlapd(t)
		g := guest.StartGateway(t, lab.GatewayConfig{})

		t.Run("clear text", func(t *testing.T) {
			try := func(more ...string) lab.Result {
				cmd := g.Command(append([]string{"nsdb", "nces", "nsdb.example.com", "-D", "cn=admin,dc=example,dc=com", "--password-file", "-"}, more...)...)
				cmd.Stdin = strings.NewReader(slapd.Password)
				return lab.Try(t, cmd)
			}
			if r := try(); r.Status != 1 || !strings.Contains(r.Stderr, "--allow-clear-text") {
				t.Errorf("without the flag: %v", r)
			}
			if r := try("--allow-clear-text"); r.Status != 0 {
				t.Errorf("with the flag: %v", r)
			}
		})

		bin := t.TempDir()
		lab.Must(t, os.Symlink(lab.Binary(t), bin+"/fedgate"))
		keyboard, terminal := openNSDBTerminal(t)
		_, err := keyboard.WriteString(strings.Repeat(slapd.Password+"\n", strings.Count(script, "fedgate ")))
		lab.Must(t, err)
		shell := lab.Command("bash", "-e", "-o", "pipefail", "-c", script)
		shell.Env, shell.Stdin = append(shell.Environ(), "PATH="+bin+":"+os.Getenv("PATH"), "FEDGATE_STATE="+g.State), terminal
		lab.WantMatches(t, lab.Output(t, shell), `set up ou=fedfs,dc=example,dc=com`, `ttl: +60 s`, `description: +Project A`,
			`(?s)location: +fs2.example.com:/export/a\n[^\n]*\n +flags: +read-only`, `nsdb.example.com +yes +no +1 +up`)

		const gate = "cn=fedgate,dc=example,dc=com"
		dir := t.TempDir()
		add := lab.Command("ldapadd", "-x", "-H", "ldapi:///", "-D", "cn=admin,dc=example,dc=com", "-w", slapd.Password)
		add.Stdin = strings.NewReader("dn: " + gate + "\nobjectClass: person\nsn: x\nuserPassword: its own\n\n")
		lab.Output(t, add)
		lab.Must(t, os.WriteFile(dir+"/nsdb.password", []byte("its own\n"), 0o600))
		login := strings.ReplaceAll(readPage(t, "docs/tasks/nsdb.md").blocks(t, "toml")[0], "/etc/fedgate", dir)
		lab.Must(t, os.WriteFile(dir+"/fedgate.toml", []byte(login), 0o600))
		g.Args = append(g.Args, "--config", dir+"/fedgate.toml")
		g.Restart(t)
		g.Run(t, "nsdb", "add", "nsdb.example.com")
		lab.WantMatches(t, g.Try(t, "nsdb", "ls", "--check").Stdout, "would cross the network in clear text.*--ca FILE")
		g.Run(t, "nsdb", "add", "ldaps://nsdb.example.com", "--ca", "/etc/ldap/tls/ca.pem") // port 636, under the same name

		mnt := guest.Mount(t, g.Addr(), "/")
		lab.Must(t, lab.Holds(mnt+"/proj/a/file", "a"))
		lab.Must(t, lab.Holds(mnt+"/proj/b/file", "b"))
	}, "slapd", "slapadd", "ldapadd", "ldapmodify", "bash", "ip")
}

// prepareExampleDomain gives the guest the names and the certificate that the page takes for granted.
func prepareExampleDomain(t *testing.T) {
	hosts, err := os.ReadFile("/etc/hosts")
	lab.Must(t, err)
	t.Cleanup(func() { lab.Must(t, os.WriteFile("/etc/hosts", hosts, 0o644)) })
	lab.Must(t, os.WriteFile("/etc/hosts", fmt.Appendf(nil, "%s%s fs1.example.com\n%s fs2.example.com\n%s nsdb.example.com\n",
		hosts, guest.FileServerIPv4, guest.FileServerSpare, manualNSDBAddress), 0o644))
	lab.Run(t, "ip", "address", "add", manualNSDBAddress+"/32", "dev", "lo")
	t.Cleanup(func() { lab.Run(t, "ip", "address", "delete", manualNSDBAddress+"/32", "dev", "lo") })

	coverInGuest(t, "/etc/ldap/tls", "tmpfs", "")
	ca, certificate, key := pki.Certify(t, "nsdb.example.com")
	for name, file := range map[string]string{"ca.pem": ca, "nsdb.pem": certificate, "nsdb.key": key} {
		content, err := os.ReadFile(file)
		lab.Must(t, err)
		lab.Must(t, os.WriteFile("/etc/ldap/tls/"+name, content, 0o644))
	}
}

// startDebianSlapd does what the package's installation does for the domain example.com,
// from the package's own template, and runs slapd as its service does.
func startDebianSlapd(t *testing.T) {
	const suffix, config = "dc=example,dc=com", "/etc/ldap/slapd.d"
	dirs := []string{config, "/var/lib/ldap", "/var/run/slapd"}
	for _, dir := range dirs {
		coverInGuest(t, dir, "tmpfs", "")
	}
	template, err := os.ReadFile("/usr/share/slapd/slapd.init.ldif")
	lab.Must(t, err)
	load := func(base, ldif string) {
		cmd := lab.Command("slapadd", "-F", config, "-b", base)
		cmd.Stdin = strings.NewReader(ldif)
		lab.Output(t, cmd)
	}
	load("cn=config", strings.NewReplacer("@SUFFIX@", suffix, "@PASSWORD@", slapd.Password).Replace(string(template)))
	load(suffix, "dn: "+suffix+"\nobjectClass: top\nobjectClass: dcObject\nobjectClass: organization\no: example.com\ndc: example\n")
	lab.Run(t, "chown", append([]string{"-R", "openldap:openldap"}, dirs...)...)
	server := lab.Start(t, lab.Command("slapd", "-d", "none", "-h", "ldap:/// ldaps:/// ldapi:///", "-g", "openldap", "-u", "openldap", "-F", config))
	server.Await(t, "slapd starting")
}

// coverInGuest mounts a new file system on dir, until the test ends.
func coverInGuest(t *testing.T, dir, kind, options string) {
	t.Helper()
	lab.Must(t, os.MkdirAll(dir, 0o755))
	lab.Must(t, unix.Mount(kind, dir, kind, 0, options))
	t.Cleanup(func() { lab.Must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
}

// openNSDBTerminal returns the two ends of a terminal, for typing passwords.
func openNSDBTerminal(t *testing.T) (keyboard, terminal *os.File) {
	dir := t.TempDir()
	coverInGuest(t, dir, "devpts", "ptmxmode=600")
	open := func(name string) *os.File {
		f, err := os.OpenFile(filepath.Join(dir, name), os.O_RDWR|unix.O_NOCTTY, 0)
		lab.Must(t, err)
		t.Cleanup(func() { f.Close() })
		return f
	}
	keyboard = open("ptmx")
	lab.Must(t, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	return keyboard, open("0")
}

// TestNSDB389Manual types docs/tasks/nsdb-389.md, with the names of a server on loopback.
func TestNSDB389Manual(t *testing.T) {
	t.Parallel()
	nsdb, g := slapd.Start389(t, slapd.Config{TLS: true, NoSchema: true}), startQuietGateway(t)
	login := " --password-file " + nsdb.PasswordFile
	script := strings.NewReplacer(
		"/etc/dirsrv/slapd-example/schema", nsdb.SchemaDir, "dc=example,dc=com", slapd.Suffix, "nsdb.example.com", nsdb.Name.String(),
		"LDAPTLS_CACERT", "LDAPTLS_REQCERT=allow LDAPTLS_CACERT", // for "localhost", libldap expects the machine's name
		"fs1.example.com", "127.0.0.2", "ca.pem", nsdb.CAFile, " -W", " -y "+nsdb.PasswordFile, "nsdb init", "nsdb init"+login, "junction add", "junction add"+login,
	).Replace(readPage(t, "docs/tasks/nsdb-389.md").script(t))
	before, after, _ := strings.Cut(script, "dsctl example restart\n")
	typeAt(t, g, t.TempDir(), before)
	nsdb.Restart(t)
	lab.WantMatches(t, typeAt(t, g, t.TempDir(), after), ` yes +no +1 +up`)
}
