// Package rpcbind finds and registers the TCP ports of RPC programs (RFC 1833).
package rpcbind

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	port           = 111
	program        = 100000
	portmapVersion = 2
	// rpcbindVersion is the oldest that knows IPv6. Version 4 adds nothing that is needed here.
	rpcbindVersion = 3

	procSet     = 1
	procUnset   = 2
	procGetAddr = 3 // GETPORT, to a port mapper
	procDump    = 4

	protocolTCP = 6
	maxText     = 1024
	// timeout bounds the whole exchange with one rpcbind.
	timeout = 5 * time.Second
)

// ErrNotRegistered is rpcbind's word that it does not know the program.
var ErrNotRegistered = errors.New("is not registered for TCP")

// mapping is struct rpcb.
type mapping struct {
	program, version      uint32
	netid, address, owner string
}

func (m mapping) encode() []byte {
	var e xdr.Encoder
	e.Uint32(m.program)
	e.Uint32(m.version)
	e.Text(m.netid)
	e.Text(m.address)
	e.Text(m.owner)
	return e.Bytes()
}

func decodeMappings(reply []byte) (list []mapping, err error) {
	d := xdr.NewDecoder(reply)
	for d.Bool() {
		list = append(list, mapping{d.Uint32(), d.Uint32(), d.Text(maxText), d.Text(maxText), d.Text(maxText)})
	}
	return list, d.Err()
}

func netid(addr netip.Addr) string {
	if addr.Is4() {
		return "tcp"
	}
	return "tcp6"
}

// universal returns the universal address of RFC 5665 5.2.3.3 and 5.2.3.4.
func universal(at netip.AddrPort) string {
	return fmt.Sprintf("%s.%d.%d", at.Addr().WithZone(""), at.Port()>>8, at.Port()&0xff)
}

func parseUniversal(text string) (netip.AddrPort, error) {
	if parts := strings.Split(text, "."); len(parts) > 2 {
		n := len(parts) - 2
		addr, err1 := netip.ParseAddr(strings.Join(parts[:n], "."))
		high, err2 := strconv.ParseUint(parts[n], 10, 8)
		low, err3 := strconv.ParseUint(parts[n+1], 10, 8)
		if errors.Join(err1, err2, err3) == nil {
			return netip.AddrPortFrom(addr.WithZone(""), uint16(high<<8|low)), nil
		}
	}
	return netip.AddrPort{}, fmt.Errorf("%q is not a universal address", text)
}

// Find asks the rpcbind of a host where a program listens. It tries each of the
// host's addresses, since a program may be registered for only one family.
func Find(ctx context.Context, host string, prog, version uint32) (netip.AddrPort, error) {
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return netip.AddrPort{}, err
	}
	var failure error
	for _, addr := range addrs {
		at, err := findAt(ctx, netip.AddrPortFrom(addr.Unmap(), port), prog, version)
		if err == nil {
			return at, nil
		}
		if failure == nil || errors.Is(err, ErrNotRegistered) {
			failure = err
		}
	}
	return netip.AddrPort{}, fmt.Errorf("asking the rpcbind of %s: %w", host, failure)
}

// findAt takes only the port from the answer, so that rpcbind cannot send the
// caller to another host.
func findAt(ctx context.Context, server netip.AddrPort, prog, version uint32) (netip.AddrPort, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	found, err := getAddr(ctx, server, prog, version)
	if errors.Is(err, oncrpc.ErrProgMismatch) {
		found, err = getPort(ctx, server, prog, version)
	}
	if err == nil && found == 0 {
		err = fmt.Errorf("program %d %w", prog, ErrNotRegistered)
	}
	return netip.AddrPortFrom(server.Addr(), found), err
}

func getAddr(ctx context.Context, server netip.AddrPort, prog, version uint32) (uint16, error) {
	d, err := ask(ctx, server, rpcbindVersion, mapping{program: prog, version: version, netid: netid(server.Addr())}.encode())
	if err != nil {
		return 0, err
	}
	text := d.Text(maxText)
	if text == "" {
		return 0, d.Err()
	}
	at, err := parseUniversal(text)
	return at.Port(), err
}

func getPort(ctx context.Context, server netip.AddrPort, prog, version uint32) (uint16, error) {
	var e xdr.Encoder
	for _, v := range []uint32{prog, version, protocolTCP, 0} {
		e.Uint32(v)
	}
	d, err := ask(ctx, server, portmapVersion, e.Bytes())
	if err != nil {
		return 0, err
	}
	found := d.Uint32()
	if found > math.MaxUint16 {
		return 0, fmt.Errorf("%d is not a port", found)
	}
	return uint16(found), d.Err()
}

func ask(ctx context.Context, server netip.AddrPort, version uint32, args []byte) (*xdr.Decoder, error) {
	c, err := oncrpc.Dial(ctx, server.String(), oncrpc.ClientConfig{Program: program, Version: version})
	if err != nil {
		return nil, err
	}
	defer c.Close()
	reply, err := c.Call(ctx, procGetAddr, args)
	return xdr.NewDecoder(reply), err
}
