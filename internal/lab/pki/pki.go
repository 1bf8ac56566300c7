// Package pki issues throw-away certificates for tests.
package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Life is how long a certificate is valid. An authority's is twice that.
const Life = 365 * 24 * time.Hour

// Certificate is one with its key, in memory and in PEM files.
type Certificate struct {
	tls.Certificate
	File, KeyFile string
}

// Authority signs certificates.
type Authority struct{ Certificate }

// NewAuthority returns one that nobody trusts yet.
func NewAuthority(t testing.TB) Authority {
	t.Helper()
	return Authority{sign(t, nil, &x509.Certificate{
		Subject: pkix.Name{CommonName: "test authority"}, NotAfter: time.Now().Add(2 * Life),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	})}
}

// Issue returns a certificate for a server or a client with these names and addresses.
func (a Authority) Issue(t testing.TB, hosts ...string) Certificate {
	t.Helper()
	return a.IssueFor(t, Life, hosts[0], hosts...)
}

// IssueFor is Issue with a life and a common name. There need be no host.
func (a Authority) IssueFor(t testing.TB, life time.Duration, name string, hosts ...string) Certificate {
	t.Helper()
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(life), KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return sign(t, &a, template)
}

// Certify returns the PEM files of a new authority, and of a certificate and key for host.
func Certify(t testing.TB, host string) (caFile, certificateFile, keyFile string) {
	t.Helper()
	ca := NewAuthority(t)
	c := ca.Issue(t, host)
	return ca.File, c.File, c.KeyFile
}

// Config trusts the authority, as a client and as a server, and presents the certificates.
func (a Authority) Config(own ...Certificate) *tls.Config {
	pool := x509.NewCertPool()
	pool.AddCert(a.Leaf)
	cfg := &tls.Config{RootCAs: pool, ClientCAs: pool, ClientAuth: tls.VerifyClientCertIfGiven, MinVersion: tls.VersionTLS12}
	for _, c := range own {
		cfg.Certificates = append(cfg.Certificates, c.Certificate)
	}
	return cfg
}

func sign(t testing.TB, by *Authority, template *x509.Certificate) Certificate {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	template.NotBefore = time.Now().Add(-time.Hour)
	signer := tls.Certificate{Leaf: template, PrivateKey: key}
	if by != nil {
		signer = by.Certificate.Certificate
	}
	der, err := x509.CreateCertificate(rand.Reader, template, signer.Leaf, key.Public(), signer.PrivateKey)
	check(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)
	dir := t.TempDir()
	c := Certificate{File: filepath.Join(dir, "cert.pem"), KeyFile: filepath.Join(dir, "key.pem")}
	check(os.WriteFile(c.File, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o644))
	check(os.WriteFile(c.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	c.Certificate, err = tls.LoadX509KeyPair(c.File, c.KeyFile)
	check(err)
	return c
}
