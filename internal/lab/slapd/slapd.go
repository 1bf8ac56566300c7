// Package slapd runs a throw-away OpenLDAP server, or 389 Directory Server, on loopback, as an NSDB for a test.
//
//	nsdb := slapd.Start(t, slapd.Config{})
//	fsn := nsdb.AddFileset(t, 300, "nfs://127.0.0.2//export")
package slapd

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/pki"
	"github.com/fedgate/fedgate/resolver"
)

const (
	// Suffix is the naming context of a server whose Config names none.
	Suffix = "dc=example,dc=test"
	// NCE is the container entry of such a server.
	NCE = "ou=fedfs," + Suffix
	// Password is the one that goes with Server.AdminDN.
	Password = "lab-secret"

	// Ports below the kernel's own choices stay free while a server is stopped.
	firstPort, ports = 20000, 12000
	portAttempts     = 100
)

// Config describes a server. The zero value is an NSDB that is ready for FSNs under NCE.
type Config struct {
	// Contexts are the naming contexts, each starting with dc=, o= or ou=. Nil means Suffix.
	Contexts []string
	// NoNCE leaves out the NCE "ou=fedfs" that the first context otherwise gets.
	NoNCE bool
	// Empty leaves out all entries, for a consumer.
	Empty bool
	// NoSchema leaves out the FedFS schema, and so the NCE too.
	NoSchema bool
	// TLS offers StartTLS, with a certificate from a new authority: see Server.CA.
	TLS bool
	// CertificateName is the host name in that certificate. Empty means localhost.
	CertificateName string
	// CommonNameOnly leaves the subjectAltName out of it.
	CommonNameOnly bool
	// LDAPS has the port speak TLS from the start. It implies TLS.
	LDAPS bool
	// Kerberos offers SASL GSSAPI as ldap/localhost, whose keytab and realm Env must name.
	Kerberos bool
	// Env holds further environment variables of the server.
	Env []string
	// Databases holds more lines for the sections of some contexts.
	Databases map[string]string
	// Global holds more lines for the global section of slapd.conf, such as "sizelimit 3".
	Global string
	// Preload is LDIF for the first context. Server.Load is too slow for very many entries.
	Preload string
}

// Server is a running slapd. It ends with the test.
type Server struct {
	// Name is localhost:PORT.
	Name fedfs.NSDBName
	// URL is ldap://localhost:PORT, or the same with ldaps.
	URL string
	// AdminDN may write in every context, with Password.
	AdminDN string
	// PasswordFile holds Password, without a newline.
	PasswordFile string
	// NCE is where AddFileset puts its entries.
	NCE string
	// CA is the trust anchor in DER, and CAFile holds it in PEM. They are empty without TLS.
	CA     []byte
	CAFile string
	// SchemaDir is where 389 Directory Server reads schema files when it starts.
	SchemaDir string

	authority pki.Authority
	command   func() *exec.Cmd
	ready     string // what the server prints once it listens
	owner     testing.TB
	dir       string
	process   *lab.Process
}

// Start runs a server, and returns when it answers.
func Start(t testing.TB, cfg Config) *Server {
	t.Helper()
	lab.Need(t, "slapd", "slapadd", "ldapmodify", "ldapsearch")
	if cfg.Contexts == nil {
		cfg.Contexts = []string{Suffix}
	}
	s := &Server{owner: t, dir: t.TempDir(), AdminDN: "cn=admin," + cfg.Contexts[0]}
	s.PasswordFile, s.ready = s.write(t, "password", Password), "slapd starting"
	scheme, level := "ldap://", "none" // which still prints errors and "slapd starting"
	if cfg.LDAPS {
		scheme = "ldaps://"
	}
	if strings.Contains(cfg.Global, "loglevel stats") {
		level = "stats"
	}
	if cfg.Kerberos {
		cfg.Global += "\nsasl-host localhost"
		cfg.Env = append(slices.Clone(cfg.Env), "SASL_PATH="+filepath.Join(Unpack389(t), "usr/lib/x86_64-linux-gnu/sasl2"))
	}
	s.command = func() *exec.Cmd {
		cmd := lab.Command("slapd", "-d", level, "-f", s.path("slapd.conf"), "-h", scheme+s.address())
		cmd.Env = append(cmd.Environ(), cfg.Env...)
		return cmd
	}
	s.write(t, "slapd.conf", s.configuration(t, cfg))
	for i, root := range cfg.Contexts {
		if cfg.Empty {
			break
		}
		ldif := containerLDIF(root)
		if i == 0 && !cfg.NoNCE && !cfg.NoSchema {
			s.NCE = "ou=fedfs," + root
			ldif += "objectClass: fedfsNsdbContainerInfo\nfedfsNceDN: " + s.NCE + "\n\n" + containerLDIF(s.NCE)
		}
		if i == 0 {
			ldif += "\n" + cfg.Preload
		}
		lab.Run(t, "slapadd", "-q", "-f", s.path("slapd.conf"), "-b", root, "-l", s.write(t, "start.ldif", ldif))
	}
	for range portAttempts {
		s.Name = FreeName(t)
		s.URL = scheme + s.Name.Address()
		if s.launch(t) {
			return s
		}
		if !strings.Contains(s.process.Log(), "already in use") {
			break
		}
	}
	t.Fatalf("slapd did not start:\n%s", s.process.Log())
	return nil
}

// FreeName returns localhost:PORT for a port on which nothing listens.
func FreeName(t testing.TB) fedfs.NSDBName {
	t.Helper()
	for range portAttempts {
		port := firstPort + rand.N(ports)
		listener, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port))
		if err != nil {
			continue
		}
		_ = listener.Close()
		name, err := fedfs.NewNSDBName("localhost", uint16(port))
		if err != nil {
			t.Fatal(err)
		}
		return name
	}
	t.Fatal("no free port on 127.0.0.1")
	return fedfs.NSDBName{}
}

// Params returns the parameters for reaching the server, with TLS if it has that.
func (s *Server) Params() fedfs.NSDBParams {
	return fedfs.NSDBParams{CA: s.CA, LDAPS: strings.HasPrefix(s.URL, "ldaps")}
}

// Stop kills the server. Its port then refuses connections.
func (s *Server) Stop(t testing.TB) {
	t.Helper()
	if err := s.process.Kill(); err != nil {
		t.Fatal(err)
	}
}

// Restart runs the server again, on the same port and with the same entries.
func (s *Server) Restart(t testing.TB) {
	t.Helper()
	s.Stop(t)
	if !s.launch(t) {
		t.Fatalf("slapd did not start again:\n%s", s.process.Log())
	}
}

// Pause freezes the server. The kernel still accepts connections, but nothing answers.
func (s *Server) Pause(t testing.TB) {
	t.Helper()
	s.process.Signal(t, syscall.SIGSTOP)
	// A thread can still answer until the signal has reached it.
	lab.Eventually(t, func() error {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", s.process.PID()))
		for _, thread := range threads {
			if stat, err := os.ReadFile(thread); err == nil && !strings.Contains(string(stat), ") T ") {
				return fmt.Errorf("slapd still runs: %s", stat)
			}
		}
		return nil
	})
}

// Resume undoes Pause.
func (s *Server) Resume(t testing.TB) {
	t.Helper()
	s.process.Signal(t, syscall.SIGCONT)
}

// Log returns what the server has printed since it last started. With "loglevel stats"
// in Config.Global, that includes every connection and request.
func (s *Server) Log() string { return s.process.Log() }

func (s *Server) address() string { return "127.0.0.1:" + strconv.Itoa(int(s.Name.Port())) }

// launch reports whether slapd came up.
func (s *Server) launch(t testing.TB) bool {
	t.Helper()
	s.process = lab.Start(s.owner, s.command())
	lab.Eventually(t, func() error {
		if s.process.Exited() {
			return nil
		}
		// Its own word first, because what accepts might be another test's server.
		if !strings.Contains(s.process.Log(), s.ready) {
			return fmt.Errorf("slapd is not ready:\n%s", s.process.Log())
		}
		conn, err := net.Dial("tcp", s.address())
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return !s.process.Exited()
}

func (s *Server) configuration(t testing.TB, cfg Config) string {
	t.Helper()
	var b strings.Builder
	b.WriteString("include /etc/ldap/schema/core.schema\nmodulepath /usr/lib/ldap\nmoduleload back_mdb\n")
	if !cfg.NoSchema {
		fmt.Fprintf(&b, "include %q\n", s.write(t, "fedfs.schema", resolver.SchemaConf()))
	}
	if cfg.TLS || cfg.LDAPS {
		s.newAuthority(t)
		certificate, key := s.Issue(t, cmp.Or(cfg.CertificateName, "localhost"), !cfg.CommonNameOnly)
		fmt.Fprintf(&b, "TLSCertificateFile %q\nTLSCertificateKeyFile %q\nTLSCACertificateFile %q\n", certificate, key, s.CAFile)
	}
	b.WriteString("loglevel 0\n" + cfg.Global + "\n")
	for i, root := range cfg.Contexts {
		dir := s.path("db" + strconv.Itoa(i))
		if err := os.Mkdir(dir, 0o700); err != nil {
			t.Fatal(err)
		}
		fmt.Fprintf(&b, "database mdb\nsuffix %q\ndirectory %q\nmaxsize %d\ndbnosync\nindex objectClass eq\nrootdn %q\n",
			root, dir, 1<<30, s.AdminDN)
		if i == 0 { // slapd takes a password only in the context that holds the DN
			b.WriteString("rootpw " + Password + "\n")
		}
		b.WriteString(cfg.Databases[root] + "\n")
	}
	return b.String()
}

func (s *Server) path(name string) string { return filepath.Join(s.dir, name) }

func (s *Server) write(t testing.TB, name, content string) (path string) {
	t.Helper()
	if err := os.WriteFile(s.path(name), []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return s.path(name)
}
