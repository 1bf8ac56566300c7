package nfs4

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

// Config sets up a Server. Only Tree and Locator are required: a zero anywhere
// else is the default.
type Config struct {
	Tree    Tree
	Locator Locator
	Logger  *zap.Logger
	// Programs are served beside NFS.
	Programs []Program

	// MaxMinorVersion is the highest minor version to serve: 0, 1 or, by default, 2.
	// Clients use the same one with the servers that they are referred to.
	MaxMinorVersion *int
	// Lease is how long a silent client is remembered, from a second to an hour.
	// The default is 90 seconds.
	Lease time.Duration
	// Allow lists the prefixes that may connect. If it is empty, all may.
	Allow []netip.Prefix

	// Keytab is a file with the Kerberos keys of nfs/HOST, for each name by which clients
	// know the server. It may be replaced at any time. Without it there is no Kerberos.
	Keytab string
	// Flavors lists what clients may use on the tree, best first, from "sys", "none",
	// "krb5", "krb5i" and "krb5p". The default is all that are possible, with "sys" first.
	Flavors []string
	// MaxGSSContexts limits Kerberos contexts. The default is 100,000. One address, and
	// one principal, may have a quarter of them.
	MaxGSSContexts int

	// TLS has the certificate for RPC with TLS (RFC 9289), and how clients' are verified.
	// The version and the protocol name are the server's choice.
	TLS *tls.Config
	// XprtSec lists the transports that clients may use, from "none", "tls" and "mtls". Each
	// admits the stronger ones, but "none" alone offers no TLS. The default is all that are possible.
	XprtSec []string

	// An IPv6 /64 may have three quarters of each of the following limits.

	// MaxConnections limits open connections. The default is 40,000. At the limit, one that
	// has no client ID may be closed for a newcomer from elsewhere.
	MaxConnections int
	// MaxConnectionsPerAddress limits those from one address. The default is 1,024,
	// or half of MaxConnections if that is less.
	MaxConnectionsPerAddress int
	// MaxCallsInFlight limits the calls that wait in Locator.Resolve. The default
	// is 4,096. One address may have a quarter of them.
	MaxCallsInFlight int

	// One address may take half of what the others have left of each of these three.

	// MaxClients limits client IDs. The default is 50,000.
	MaxClients int
	// MaxSessions limits sessions. The default is 50,000.
	MaxSessions int
	// MaxReplyCacheBytes limits the sessions' cached replies. The default is 128 MiB.
	MaxReplyCacheBytes int
}

const (
	minLease, maxLease = time.Second, time.Hour

	defaultLease                 = 90 * time.Second
	defaultConnections           = 40_000
	defaultConnectionsPerAddress = 1024
	defaultCallsInFlight         = 4096
	defaultClients               = 50_000
	defaultSessions              = 50_000
	defaultReplyCacheBytes       = 128 << 20
)

// complete checks cfg and returns it with its defaults filled in.
func (cfg Config) complete() (Config, error) {
	cfg.MaxMinorVersion = cmp.Or(cfg.MaxMinorVersion, new(nfsproto.MaxMinor))
	cfg.Lease = cmp.Or(cfg.Lease, defaultLease)
	switch {
	case cfg.Tree == nil || cfg.Locator == nil:
		return cfg, errors.New("nfs4: a Tree and a Locator are required")
	case *cfg.MaxMinorVersion < 0 || *cfg.MaxMinorVersion > nfsproto.MaxMinor:
		return cfg, fmt.Errorf("nfs4: the highest minor version is %d, and must be 0, 1 or 2", *cfg.MaxMinorVersion)
	case cfg.Lease < minLease || cfg.Lease > maxLease:
		return cfg, fmt.Errorf("nfs4: the lease is %v, and must be from %v to %v", cfg.Lease, minLease, maxLease)
	}
	for _, prefix := range cfg.Allow {
		if !prefix.IsValid() {
			return cfg, errors.New("nfs4: Allow holds a prefix that is not valid")
		}
	}
	perAddress := min(defaultConnectionsPerAddress, max(cmp.Or(cfg.MaxConnections, defaultConnections)/2, 1))
	for _, limit := range []struct {
		name     string
		value    *int
		standard int
	}{
		{"MaxConnections", &cfg.MaxConnections, defaultConnections},
		{"MaxConnectionsPerAddress", &cfg.MaxConnectionsPerAddress, perAddress},
		{"MaxCallsInFlight", &cfg.MaxCallsInFlight, defaultCallsInFlight},
		{"MaxGSSContexts", &cfg.MaxGSSContexts, rpcsecgss.DefaultContexts},
		{"MaxClients", &cfg.MaxClients, defaultClients},
		{"MaxSessions", &cfg.MaxSessions, defaultSessions},
		{"MaxReplyCacheBytes", &cfg.MaxReplyCacheBytes, defaultReplyCacheBytes},
	} {
		if *limit.value < 0 {
			return cfg, fmt.Errorf("nfs4: %s is %d, and must not be negative", limit.name, *limit.value)
		}
		*limit.value = cmp.Or(*limit.value, limit.standard)
	}
	return cfg, nil
}

func (cfg Config) rpcLimits() oncrpc.Limits {
	return oncrpc.Limits{
		MaxConns:           cfg.MaxConnections,
		MaxConnsPerAddr:    cfg.MaxConnectionsPerAddress,
		MaxDetached:        cfg.MaxCallsInFlight,
		MaxDetachedPerAddr: max(cfg.MaxCallsInFlight/4, 1),
	}
}
