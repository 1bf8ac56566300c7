package slapd

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/lab"
)

// CertificateLife is how long a server's certificate is valid.
const CertificateLife = 365 * 24 * time.Hour

// Certify returns the PEM files of a new authority, and of a certificate and key for
// host, for a server that Start does not run.
func Certify(t testing.TB, host string) (caFile, certificateFile, keyFile string) {
	t.Helper()
	s := &Server{dir: t.TempDir()}
	s.newAuthority(t)
	certificateFile, keyFile = s.Issue(t, host, true)
	return s.CAFile, certificateFile, keyFile
}

type authority struct {
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

func (s *Server) newAuthority(t testing.TB) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	lab.Must(t, err)
	now := time.Now()
	ca := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "test authority"},
		NotBefore: now.Add(-time.Hour), NotAfter: now.Add(2 * CertificateLife),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}
	s.CA, err = x509.CreateCertificate(rand.Reader, ca, ca, key.Public(), key)
	lab.Must(t, err)
	s.authority, s.CAFile = authority{ca, key}, s.savePEM(t, "ca.pem", "CERTIFICATE", s.CA)
}

// Issue returns the PEM files of a certificate from the server's authority, for a server or
// a client. Its subject is cn=NAME, and with altName that is its host name too.
func (s *Server) Issue(t testing.TB, name string, altName bool) (certificateFile, keyFile string) {
	t.Helper()
	return s.issue(t, name, altName, CertificateLife)
}

// Renew restarts a server that has TLS, with a new certificate for localhost from the same authority.
func (s *Server) Renew(t testing.TB, life time.Duration) {
	t.Helper()
	s.issue(t, "localhost", true, life)
	s.Restart(t)
}

func (s *Server) issue(t testing.TB, name string, altName bool, life time.Duration) (certificateFile, keyFile string) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	lab.Must(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotBefore: s.authority.certificate.NotBefore, NotAfter: time.Now().Add(life),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	if altName {
		template.DNSNames = []string{name}
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, s.authority.certificate, key.Public(), s.authority.key)
	lab.Must(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	lab.Must(t, err)
	return s.savePEM(t, name+".pem", "CERTIFICATE", certificate), s.savePEM(t, name+".key", "PRIVATE KEY", keyDER)
}

func (s *Server) savePEM(t testing.TB, name, kind string, der []byte) string {
	return s.write(t, name, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
}
