package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"

	"github.com/spf13/pflag"

	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/tlscert"
)

// tlsFlags are those of a command that speaks NFS.
type tlsFlags struct {
	xprtsec string
	files   tlscert.Files
}

func (t *tlsFlags) add(f *pflag.FlagSet) {
	f.StringVar(&t.xprtsec, "xprtsec", "none", "transport `security`: none, tls or mtls")
	f.StringVar(&t.files.CA, "tls-ca", "", "`file` of the authorities to trust (default: tlshd's, or else the system's)")
	f.StringVar(&t.files.Cert, "tls-cert", "", "`file` of the certificate for mtls (default: tlshd's)")
	f.StringVar(&t.files.Key, "tls-key", "", "`file` of its key (default: tlshd's)")
}

func (t *tlsFlags) config() (*tls.Config, error) {
	transport, err := oncrpc.ParseTransport(t.xprtsec)
	switch {
	case err != nil:
		return nil, usagef("--xprtsec: %w", err)
	case t.files.CA != "" && transport == oncrpc.Clear:
		return nil, usagef("--tls-ca needs --xprtsec tls or mtls")
	case t.files.Cert+t.files.Key != "" && transport != oncrpc.MutualTLS:
		return nil, usagef("--tls-cert and --tls-key need --xprtsec mtls")
	}
	machine := tlscert.Machine()
	files := tlscert.Files{CA: cmp.Or(t.files.CA, machine.CA), Cert: cmp.Or(t.files.Cert, machine.Cert), Key: cmp.Or(t.files.Key, machine.Key)}
	if transport == oncrpc.MutualTLS && (files.Cert == "" || files.Key == "") {
		return nil, usagef("--xprtsec mtls needs --tls-cert and --tls-key, since tlshd has none")
	}
	return files.Client(transport)
}

func (t *tlsFlags) advice(err error) string {
	// A certificate is refused with an alert, or not even sent if the server names other authorities.
	alert, failed := errors.AsType[*net.OpError](err)
	refused := failed && alert.Op == "remote error" && t.xprtsec == "mtls"
	if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); unknown {
		return " (name its authority with --tls-ca)"
	} else if refused || errors.Is(err, oncrpc.AuthTooWeak) {
		return map[string]string{
			"none": " (it may want TLS; choose tls or mtls with --xprtsec)",
			"tls":  " (it may want a client certificate; give --xprtsec mtls with --tls-cert and --tls-key)",
			"mtls": " (it may not trust the authority of this client's certificate, which a gateway has in its setting tls-client-ca)",
		}[t.xprtsec]
	}
	return ""
}
