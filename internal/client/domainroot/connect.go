package domainroot

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
)

// maxAddresses is how many of one server's addresses are used.
const maxAddresses = 8

func addresses(ctx context.Context, dns *net.Resolver, server fedfs.Server) (list []netip.AddrPort, err error) {
	ctx, cancel := context.WithTimeout(ctx, dnsTimeout)
	defer cancel()
	host := server.Host()
	if _, isAddress := server.Addr(); !isAddress && host != "localhost" {
		host += "." // an SRV target is absolute, so no search list applies
	}
	addrs, err := dns.LookupNetIP(ctx, "ip", host)
	if failure, ok := errors.AsType[*net.DNSError](err); ok {
		return nil, fmt.Errorf("looking up its address: %s", failure.Err)
	}
	for _, addr := range addrs[:min(len(addrs), maxAddresses)] {
		list = append(list, netip.AddrPortFrom(addr.Unmap(), server.Port()))
	}
	return list, err
}

// withRoot connects to a server, and if it has the domain's root, calls use.
func withRoot(ctx context.Context, addr netip.AddrPort, domain Name, kerberos *rpcsecgss.ClientConfig, use func(*nfsclient.Client, *nfsclient.Result) error) error {
	client, err := nfsclient.DialHighest(ctx, addr.String(), nfsclient.Options{Minor: nfsproto.MaxMinor, ReservedPort: true, Fallback: kerberos})
	if err != nil {
		return err
	}
	defer func() { _ = client.Close() }() // the lease ends by itself
	root, err := client.Resolve(ctx, domain.Path())
	if errors.Is(err, nfsproto.ErrNoEnt) {
		return fmt.Errorf("it does not export %s", domain.Path())
	} else if err != nil {
		return err
	}
	return use(client, root)
}

// needsCredentials reports whether a server answered, and only wants a caller with
// Kerberos or a reserved port, as the kernel's client can be.
func needsCredentials(err error) bool {
	_, refused := errors.AsType[oncrpc.AuthError](err)
	return refused || errors.Is(err, nfsproto.ErrWrongSec) || errors.Is(err, nfsproto.ErrPerm)
}
