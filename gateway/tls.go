package gateway

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/tlscert"
)

// TLSConfig holds the settings for TLS, on the NFS port and for the API.
type TLSConfig struct {
	TLSCert     string   `toml:"tls-cert" help:"PEM file with the gateway's certificate and its chain; it may be replaced while the gateway runs"`
	TLSKey      string   `toml:"tls-key" help:"PEM file with that certificate's key"`
	TLSClientCA string   `toml:"tls-client-ca" help:"PEM file with the authorities of NFS clients' certificates, for mtls; it may be replaced too"`
	TLSServerCA string   `toml:"tls-server-ca" help:"PEM file with the authorities of file servers' certificates, for doctor; by default, tlshd's or the system's"`
	NFSXprtSec  []string `toml:"nfs-xprtsec" help:"transport that NFS clients may use: none, tls or mtls, each with the stronger ones; by default, all that are possible"`
}

func (c TLSConfig) check(p *problems) {
	p.unless((c.TLSCert == "") == (c.TLSKey == ""), "tls-cert", "goes together with tls-key")
	p.unless(c.TLSClientCA == "" || c.TLSCert != "", "tls-client-ca", "needs the settings tls-cert and tls-key")
	switch least, most, err := oncrpc.Span(c.NFSXprtSec); {
	case err != nil:
		p.unless(false, "nfs-xprtsec", err.Error())
	case len(c.NFSXprtSec) > 0:
		p.unless(most == oncrpc.Clear || c.TLSCert != "", "nfs-xprtsec", "TLS needs the settings tls-cert and tls-key")
		p.unless(least < oncrpc.MutualTLS || c.TLSClientCA != "", "nfs-xprtsec", "mtls needs the setting tls-client-ca")
	}
}

func (g *Gateway) loadCertificate(context.Context) (err error) {
	c, o := g.cfg.TLSConfig, &g.observer
	o.Transport, _, _ = oncrpc.Span(c.NFSXprtSec) // it has been checked
	o.TLS = tlscert.Files{CA: cmp.Or(c.TLSServerCA, tlscert.Machine().CA), Cert: c.TLSCert, Key: c.TLSKey}
	o.Certificate, err = c.load(g.log.Named("tls"))
	return err
}

// load reads the files. The pair is nil without a certificate.
func (c TLSConfig) load(log *zap.Logger) (pair *tlscert.Pair, err error) {
	if c.TLSServerCA != "" {
		if _, err := tlscert.Authorities(c.TLSServerCA); err != nil {
			return nil, fmt.Errorf("setting tls-server-ca: %w", err)
		}
	}
	if c.TLSCert != "" {
		if pair, err = tlscert.Load(tlscert.Files{CA: c.TLSClientCA, Cert: c.TLSCert, Key: c.TLSKey}, log); err != nil {
			return nil, fmt.Errorf("settings tls-cert, tls-key and tls-client-ca: %w", err)
		}
	}
	return pair, nil
}

// nfsTLS is nil without a certificate. That may be meant for the API alone, so file servers
// are probed for TLS only once a client wants it, or all must.
func (g *Gateway) nfsTLS() *tls.Config {
	if g.observer.Certificate == nil {
		return nil
	} else if g.observer.Transport != oncrpc.Clear {
		g.referrals.ExpectTLS()
	}
	return &tls.Config{MinVersion: tls.VersionTLS13, GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		g.referrals.ExpectTLS()
		return g.observer.Certificate.ForRPC(), nil
	}}
}
