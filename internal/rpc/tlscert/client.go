package tlscert

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// Files names a certificate, its key, and the authorities of the other side, in PEM. Without
// those, a client trusts what the system does.
type Files struct{ CA, Cert, Key string }

// Machine returns the files that tlshd uses for this machine's mounts, if there are any.
func Machine() Files {
	for _, path := range []string{"/etc/tlshd/config", "/etc/tlshd.conf"} {
		if text, err := os.ReadFile(path); err == nil {
			return parseTLSHD(string(text))
		}
	}
	return Files{}
}

func parseTLSHD(text string) (f Files) {
	fields, section := map[string]*string{"x509.truststore": &f.CA, "x509.certificate": &f.Cert, "x509.private_key": &f.Key}, ""
	for line := range strings.Lines(text) {
		key, value, _ := strings.Cut(line, "=")
		if key = strings.TrimSpace(key); strings.HasPrefix(key, "[") {
			section = key
		} else if field := fields[key]; field != nil && section == "[authenticate.client]" {
			*field = strings.TrimSpace(value)
		}
	}
	return f
}

// Client returns the settings for a transport, which are nil for clear text.
func (f Files) Client(transport oncrpc.Transport) (cfg *tls.Config, err error) {
	if transport == oncrpc.Clear {
		return nil, nil
	}
	cfg = &tls.Config{MinVersion: tls.VersionTLS13}
	if f.CA != "" {
		cfg.RootCAs, err = Authorities(f.CA)
	}
	if err != nil || transport == oncrpc.TLS {
		return cfg, err
	} else if f.Cert == "" || f.Key == "" {
		return nil, errors.New("mtls needs a certificate and its key")
	}
	own, err := tls.LoadX509KeyPair(f.Cert, f.Key)
	cfg.Certificates = []tls.Certificate{own}
	return cfg, err
}

// Authorities reads a file of certificates.
func Authorities(path string) (*x509.CertPool, error) {
	text, err := os.ReadFile(path)
	pool := x509.NewCertPool()
	if err == nil && !pool.AppendCertsFromPEM(text) {
		err = fmt.Errorf("%s holds no certificate in PEM", path)
	}
	return pool, err
}
