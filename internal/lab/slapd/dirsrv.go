package slapd

import (
	"crypto/sha256"
	"encoding/base64"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/resolver"
)

// defaultLogLevel is named, since that keeps ns-slapd in the foreground.
const defaultLogLevel = "266354688"

// Unpack389 returns where the files of 389 Directory Server are. A test in the guest calls
// it on the host first.
func Unpack389(t testing.TB) string {
	t.Helper()
	return lab.Unpack(t, "389-ds-base", "libsasl2-modules-gssapi-mit")
}

// Start389 runs 389 Directory Server with the empty context Suffix, which only AdminDN can
// read. Of cfg it takes NoSchema, TLS, Env, and Global for cn=config.
//
// The instance is made from the package's own templates, as dscreate does in far more time.
func Start389(t testing.TB, cfg Config) *Server {
	t.Helper()
	lab.Need(t, "ldapmodify", "ldapsearch")
	root := Unpack389(t)
	s := &Server{owner: t, dir: lab.ShortTempDir(t), AdminDN: "cn=Directory Manager", Name: FreeName(t), ready: "slapd started"}
	s.URL, s.PasswordFile, s.SchemaDir = "ldap://"+s.Name.Address(), s.write(t, "password", Password), s.path("schema")
	command := func(program string, args ...string) *exec.Cmd {
		cmd := lab.Overlaid(root, program, args...)
		cmd.Env = append(cmd.Environ(), cfg.Env...)
		return cmd
	}
	// Its default file for the process ID is /dev/null, whose mode it would change.
	s.command = func() *exec.Cmd { return command("ns-slapd", "-D", s.dir, "-i", s.path("pid"), "-d", defaultLogLevel) }
	lab.Must(t, os.CopyFS(s.SchemaDir, os.DirFS(filepath.Join(root, "etc/dirsrv/schema"))))
	lab.Must(t, os.CopyFS(s.dir, os.DirFS(filepath.Join(root, "etc/dirsrv/config"))))
	if !cfg.NoSchema {
		s.write(t, "schema/60fedfs.ldif", resolver.Schema389())
	}

	settings := "nsslapd-listenhost: 127.0.0.1\nnsslapd-threadnumber: 4\nnsslapd-maxdescriptors: 1024\n" + cfg.Global
	if cfg.TLS {
		settings += "\nnsslapd-security: on\nnsslapd-securelistenhost: 127.0.0.1\nnsslapd-securePort: " + strconv.Itoa(int(FreeName(t).Port()))
		lab.Output(t, command("certutil", "-N", "-d", s.dir, "-f", s.PasswordFile))
		lab.Output(t, command("certutil", "-S", "-d", s.dir, "-f", s.PasswordFile, "-z", s.path("cert9.db"),
			"-n", "Server-Cert", "-s", "CN=localhost", "-8", "localhost", "-x", "-t", "CT,,"))
		s.write(t, "pin.txt", "Internal (Software) Token:"+Password)
		s.CA = []byte(lab.Output(t, command("certutil", "-L", "-d", s.dir, "-n", "Server-Cert", "-r")))
		s.CAFile = s.write(t, "ca.pem", lab.Output(t, command("certutil", "-L", "-d", s.dir, "-n", "Server-Cert", "-a")))
	}
	hash := sha256.Sum256([]byte(Password))
	var dse string
	for _, name := range []string{"dse", "suffix-db", "sasl"} {
		template, err := os.ReadFile(filepath.Join(root, "usr/share/dirsrv/data/template-"+name+".ldif"))
		lab.Must(t, err)
		dse += strings.TrimSpace(regexp.MustCompile(`(?m)^#.*\n`).ReplaceAllString(string(template), "")) + "\n\n"
	}
	const databases = "dn: cn=config,cn=ldbm database,cn=plugins,cn=config\n"
	lab.Must(t, os.Mkdir(s.path("db"), 0o700))
	dse = strings.NewReplacer(
		"nsslapd-rootdn: %rootdn%\n", "nsslapd-rootdn: "+s.AdminDN+"\n"+strings.TrimSpace(strings.ReplaceAll(settings, "\n\n", "\n"))+"\n",
		databases, databases+"nsslapd-cache-autosize: 0\nnsslapd-dbcachesize: 10000000\n", // by default, a share of the machine
		"%rootdn%", s.AdminDN, "%ds_passwd%", "{SHA256}"+base64.StdEncoding.EncodeToString(hash[:]), "%ds_port%", strconv.Itoa(int(s.Name.Port())), "%fqdn%", "localhost",
		"%ds_suffix%", Suffix, "%ds_bename%", "userRoot", "%db_lib%", "bdb", "%schema_dir%", s.SchemaDir, "%ds_user%", "root",
		"%ldapi%", s.path("ldapi"), "%ldapi_enabled%", "off", "%ldapi_autobind%", "off", "%db_dir%", s.path("db"), "%db_home_dir%", s.path("db"),
	).Replace(dse)
	dse = regexp.MustCompile(`%\w+_dir%`).ReplaceAllLiteralString(dse, s.dir)
	s.write(t, "dse.ldif", dse)
	if !s.launch(t) {
		t.Fatalf("ns-slapd did not start:\n%s", s.process.Log())
	}
	s.Load(t, containerLDIF(Suffix))
	return s
}
