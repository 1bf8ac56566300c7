// Package tlscert holds a server's certificate, and follows its files when they are replaced.
package tlscert

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"go.uber.org/zap"
)

// Pair is a certificate with its key. It is safe for concurrent use.
type Pair struct {
	certFile, keyFile string
	log               *zap.Logger
	last              atomic.Pointer[loaded]
	unusable          atomic.Bool
}

type loaded struct {
	certPEM, keyPEM []byte
	certificate     tls.Certificate
}

// Load reads two PEM files. The first may have a chain.
func Load(certFile, keyFile string, log *zap.Logger) (*Pair, error) {
	p := &Pair{certFile: certFile, keyFile: keyFile, log: log}
	return p, p.read()
}

func (p *Pair) read() error {
	certPEM, err1 := os.ReadFile(p.certFile)
	keyPEM, err2 := os.ReadFile(p.keyFile)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	last := p.last.Load()
	if last != nil && bytes.Equal(last.certPEM, certPEM) && bytes.Equal(last.keyPEM, keyPEM) {
		return nil
	}
	certificate, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return fmt.Errorf("%s and %s: %w", p.certFile, p.keyFile, err)
	}
	if p.last.CompareAndSwap(last, &loaded{certPEM, keyPEM, certificate}) {
		p.log.Info("using the certificate", zap.String("file", p.certFile), zap.Time("expires", certificate.Leaf.NotAfter))
	}
	return nil
}

// GetCertificate is for a tls.Config. It returns what the files hold now or, while they do not
// match, as between the renewal of one and the other, what they held last.
func (p *Pair) GetCertificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	err := p.read()
	if was := p.unusable.Swap(err != nil); err != nil && !was {
		p.log.Warn("keeping the certificate that was read last", zap.Error(err))
	}
	return &p.last.Load().certificate, nil
}
