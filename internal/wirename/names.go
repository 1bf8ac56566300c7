// Package wirename turns file servers into the strings that referrals carry.
package wirename

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/fedgate/fedgate/cache"
	"github.com/fedgate/fedgate/internal/fedfs"
)

const (
	// dnsTTL stands in for the record's own, which Go's resolver does not report.
	dnsTTL     = time.Minute
	dnsTimeout = 3 * time.Second
	// maxStale is how long an old address is better than none while DNS is down.
	maxStale = 24 * time.Hour
)

// Names spells servers. A port other than 2049 can go on the wire only in a
// universal address (RFC 5661 11.9), so the name of such a server is resolved.
type Names struct {
	universal *cache.Cache[fedfs.Server, string]
}

// New returns a Names, which must be closed.
func New() *Names {
	return &Names{cache.New(cache.Config[fedfs.Server, string]{
		Load:        universalAddress,
		LoadTimeout: dnsTimeout,
		MaxStale:    maxStale,
		IsDenial: func(err error) bool {
			failure, ok := errors.AsType[*net.DNSError](err)
			return ok && failure.IsNotFound
		},
	})}
}

// Cached returns the string for s if that needs no waiting. It allocates nothing.
func (n *Names) Cached(s fedfs.Server) (string, bool) {
	if s.Port() == fedfs.NFSPort {
		return s.Host(), true
	}
	return n.universal.Cached(s)
}

// Resolve returns the string for s.
func (n *Names) Resolve(ctx context.Context, s fedfs.Server) (string, error) {
	if name, ok := n.Cached(s); ok {
		return name, nil
	}
	return n.universal.Get(ctx, s)
}

// Longest returns a string as long as any that s can become.
func Longest(s fedfs.Server) string {
	if s.Port() == fedfs.NFSPort {
		return s.Host()
	}
	return "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff.255.255"
}

// Close ends the look-ups in progress.
func (n *Names) Close() { n.universal.Close() }

func universalAddress(ctx context.Context, s fedfs.Server) (string, time.Duration, error) {
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", s.Host())
	if err != nil {
		return "", 0, err
	}
	// The lowest, so that every gateway picks the same; that is IPv4 if there is one.
	addr := slices.MinFunc(addrs, func(a, b netip.Addr) int { return a.Unmap().Compare(b.Unmap()) })
	return fmt.Sprintf("%s.%d.%d", addr.Unmap(), s.Port()>>8, s.Port()&0xff), dnsTTL, nil
}
