// Package tlscert reads certificates for clients, and holds a server's, whose files it follows
// when they are replaced.
package tlscert

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
)

// Pair is a server's certificate with its key, and the authorities of its clients. It is safe for concurrent use.
type Pair struct {
	files    Files
	log      *zap.Logger
	last     atomic.Pointer[loaded]
	unusable atomic.Bool
}

type loaded struct {
	certPEM, keyPEM, caPEM []byte
	certificate            tls.Certificate
	clients                *x509.CertPool // nil without Files.CA
}

// Load reads the files. The certificate's may have a chain.
func Load(files Files, log *zap.Logger) (*Pair, error) {
	p := &Pair{files: files, log: log}
	return p, p.read()
}

func (p *Pair) read() error {
	var (
		next loaded
		errs [3]error
	)
	next.certPEM, errs[0] = os.ReadFile(p.files.Cert)
	if next.keyPEM, errs[1] = os.ReadFile(p.files.Key); p.files.CA != "" {
		next.caPEM, errs[2] = os.ReadFile(p.files.CA)
	}
	last, err := p.last.Load(), errors.Join(errs[:]...)
	if err != nil || last != nil && bytes.Equal(last.certPEM, next.certPEM) && bytes.Equal(last.keyPEM, next.keyPEM) && bytes.Equal(last.caPEM, next.caPEM) {
		return err
	}
	if next.certificate, err = tls.X509KeyPair(next.certPEM, next.keyPEM); err != nil {
		return fmt.Errorf("%s and %s: %w", p.files.Cert, p.files.Key, err)
	} else if p.files.CA != "" {
		next.clients, err = Authorities(p.files.CA)
	}
	if err == nil && p.last.CompareAndSwap(last, &next) {
		p.log.Info("using the certificate", zap.String("file", p.files.Cert), zap.Time("expires", next.certificate.Leaf.NotAfter))
	}
	return err
}

// current returns what the files hold now or, while they do not match, as between the renewal
// of one and the other, what they held last.
func (p *Pair) current() (*loaded, error) {
	err := p.read()
	if was := p.unusable.Swap(err != nil); err != nil && !was {
		p.log.Warn("keeping the certificate that was read last", zap.Error(err))
	}
	return p.last.Load(), err
}

// GetCertificate is for a tls.Config.
func (p *Pair) GetCertificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	now, _ := p.current()
	return &now.certificate, nil
}

// ForRPC returns the settings for one handshake. It always asks for the client's certificate
// (RFC 9289 4.2), which counts only if there are authorities to verify it.
func (p *Pair) ForRPC() *tls.Config {
	now, _ := p.current()
	cfg := &tls.Config{MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{now.certificate}, ClientAuth: tls.RequestClientCert}
	if now.clients != nil {
		cfg.ClientCAs, cfg.ClientAuth = now.clients, tls.VerifyClientCertIfGiven
	}
	return cfg
}

// Expiry returns when the certificate in use expires, and why the files cannot be used, if so.
func (p *Pair) Expiry() (time.Time, error) {
	now, err := p.current()
	return now.certificate.Leaf.NotAfter, err
}
