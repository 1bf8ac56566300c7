package slapd

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"testing"
	"time"
)

// CertificateLife is how long a server's certificate is valid.
const CertificateLife = 365 * 24 * time.Hour

// Certify returns the PEM files of a new authority, and of a certificate and key for
// host, for a server that Start does not run.
func Certify(t testing.TB, host string) (caFile, certificateFile, keyFile string) {
	t.Helper()
	s := &Server{dir: t.TempDir()}
	certificateFile, keyFile = s.issue(t, host)
	return s.CAFile, certificateFile, keyFile
}

// issue makes an authority and a certificate for host, and returns the server's files.
func (s *Server) issue(t testing.TB, host string) (certificateFile, keyFile string) {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	save := func(name, kind string, der []byte) string {
		return s.write(t, name, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	caKey, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)

	now := time.Now()
	ca := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "test authority"},
		NotBefore: now.Add(-time.Hour), NotAfter: now.Add(2 * CertificateLife),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}
	s.CA, err = x509.CreateCertificate(rand.Reader, ca, ca, caKey.Public(), caKey)
	check(err)
	s.CAFile = save("ca.pem", "CERTIFICATE", s.CA)

	host = cmp.Or(host, "localhost")
	s.certify = func(life time.Duration) string {
		certificate, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
			Subject: pkix.Name{CommonName: host}, DNSNames: []string{host},
			NotBefore: ca.NotBefore, NotAfter: now.Add(life),
			KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		}, ca, key.Public(), caKey)
		check(err)
		return save("server.pem", "CERTIFICATE", certificate)
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)
	return s.certify(CertificateLife), save("server.key", "PRIVATE KEY", keyDER)
}

// Renew restarts a server that has TLS, with a new certificate from the same authority.
func (s *Server) Renew(t testing.TB, life time.Duration) {
	t.Helper()
	s.Stop(t)
	s.certify(life)
	s.Restart(t)
}
