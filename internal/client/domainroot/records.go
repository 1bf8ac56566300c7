package domainroot

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
)

const (
	// maxRecords is how many of a domain's servers are used. Anyone's DNS can name any number.
	maxRecords = 32
	dnsTimeout = 10 * time.Second
)

// ErrNoDNS is a failure to ask.
var ErrNoDNS = errors.New("could not ask DNS")

// ErrNoRoot is DNS's word that a domain has no root, as opposed to a failure to ask.
var ErrNoRoot = errors.New("publishes no NFS domain root")

// Record is one SRV record (RFC 2782).
type Record struct {
	Priority uint16       `json:"priority"`
	Weight   uint16       `json:"weight"`
	Server   fedfs.Server `json:"server"`
}

// ZoneLine returns r as a line of a zone file.
func (r Record) ZoneLine(domain Name) (string, error) {
	if _, isAddress := r.Server.Addr(); isAddress {
		return "", fmt.Errorf("an SRV record needs a host name, and %s is an address", r.Server.Host())
	}
	return fmt.Sprintf("%s IN SRV %d %d %d %s.", domain.Owner(), r.Priority, r.Weight, r.Server.Port(), r.Server.Host()), nil
}

// Lookup returns a domain's records in the order in which to try them: by priority,
// and within that at random by weight (RFC 2782).
func Lookup(ctx context.Context, dns *net.Resolver, domain Name) ([]Record, error) {
	ctx, cancel := context.WithTimeout(ctx, dnsTimeout)
	defer cancel()
	// Records with a malformed target come back as an error beside the others.
	_, answers, err := dns.LookupSRV(ctx, "", "", domain.Owner())
	var records []Record
	for _, srv := range answers {
		if server, err := fedfs.NewServer(srv.Target, srv.Port); err == nil && srv.Port != 0 && len(records) < maxRecords {
			records = append(records, Record{srv.Priority, srv.Weight, server})
		}
	}
	failure, _ := errors.AsType[*net.DNSError](err)
	switch {
	case len(records) > 0:
		return records, nil
	case failure != nil && failure.IsNotFound:
		return nil, fmt.Errorf("%s %w: DNS has no SRV record for %s", domain, ErrNoRoot, domain.Owner())
	case failure != nil:
		// Its own text would name the system's server, whichever was asked.
		return nil, fmt.Errorf("%w for %s: %s", ErrNoDNS, domain.Owner(), failure.Err)
	case err != nil:
		return nil, fmt.Errorf("%w for %s: %w", ErrNoDNS, domain.Owner(), err)
	case len(answers) == 1 && answers[0].Target == ".":
		return nil, fmt.Errorf("%s %w: its SRV record has the target \".\"", domain, ErrNoRoot)
	}
	return nil, fmt.Errorf("%s %w: no SRV record has a usable target and port", domain, ErrNoRoot)
}

// Resolver returns one that asks the DNS server at address, or the system's if that is empty.
func Resolver(address string) *net.Resolver {
	if address == "" {
		return net.DefaultResolver
	}
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, address)
	}}
}
