package slapd

import (
	"os"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/pki"
)

func (s *Server) newAuthority(t testing.TB) {
	t.Helper()
	s.authority = pki.NewAuthority(t)
	s.CA, s.CAFile = s.authority.Leaf.Raw, s.keep(t, "ca.pem", s.authority.File)
}

// Issue returns the PEM files of a certificate from the server's authority, for a server or
// a client. Its subject is cn=NAME, and with altName that is its host name too.
func (s *Server) Issue(t testing.TB, name string, altName bool) (certificateFile, keyFile string) {
	t.Helper()
	if altName {
		return s.install(t, name, s.authority.Issue(t, name))
	}
	return s.install(t, name, s.authority.IssueFor(t, pki.Life, name))
}

// Renew restarts a server that has TLS, with a new certificate for localhost from the same authority.
func (s *Server) Renew(t testing.TB, life time.Duration) {
	t.Helper()
	s.install(t, "localhost", s.authority.IssueFor(t, life, "localhost", "localhost"))
	s.Restart(t)
}

func (s *Server) install(t testing.TB, name string, c pki.Certificate) (certificateFile, keyFile string) {
	return s.keep(t, name+".pem", c.File), s.keep(t, name+".key", c.KeyFile)
}

// keep copies a file into the server's directory.
func (s *Server) keep(t testing.TB, name, from string) string {
	t.Helper()
	content, err := os.ReadFile(from)
	lab.Must(t, err)
	return s.write(t, name, string(content))
}
