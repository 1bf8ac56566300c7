package edit

import (
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
)

const maxDrains = 4096

// ErrBadCertificate refuses the parameters of an NSDB.
var ErrBadCertificate = errors.New("the trust anchor is not an X.509 certificate in DER form")

// NSDB records how to connect to an NSDB.
func NSDB(tx *namespace.Tx, name fedfs.NSDBName, params fedfs.NSDBParams) error {
	if _, err := x509.ParseCertificates(params.CA); err != nil {
		return fmt.Errorf("%w: %w", ErrBadCertificate, err)
	} else if params.SystemCA && len(params.CA) > 0 {
		return fmt.Errorf("NSDB %s can have its own trust anchors or the system's, and not both", name)
	}
	return tx.SetNSDB(name, params)
}

// Drain drains or undrains a host, in any spelling. It writes nothing if nothing changes.
func Drain(tx *namespace.Tx, host string, drained bool) error {
	server, err := ParseDrainHost(host)
	switch {
	case err != nil:
		return err
	case tx.Settings().IsDrained(server.Host()) == drained:
		return nil
	case drained && len(tx.Settings().Drained) >= maxDrains:
		return fmt.Errorf("one more drained host is %w of %d", namespace.ErrLimit, maxDrains)
	}
	return tx.SetDrained(server.Host(), drained)
}

// ParseDrainHost reads the name or address of a host to drain.
func ParseDrainHost(text string) (fedfs.Server, error) {
	host, port, err := fedfs.SplitHostPort(text)
	switch {
	case err != nil:
		return fedfs.Server{}, err
	case port != 0:
		return fedfs.Server{}, fmt.Errorf("%w %q: a drain covers every port of a host, so leave the port out", fedfs.ErrBadHost, text)
	}
	return fedfs.NewServer(host, 0)
}
