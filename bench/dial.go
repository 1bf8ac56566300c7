package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"sync/atomic"
	"syscall"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// The reserved ports that Linux clients use.
const firstReservedPort, reservedPorts = 665, 359

// dialer chooses where connections come from.
type dialer struct {
	cfg Config
	// server is where the first connection led, which is made before any other.
	server netip.AddrPort
	turn   atomic.Uint32 // among the reserved ports
}

func (d *dialer) dial(ctx context.Context, client int) (net.Conn, error) {
	address, source := d.cfg.Address, new(net.TCPAddr)
	if d.server.IsValid() {
		address = d.server.String() // one look-up, and one server even if the name has several
	}
	// Only Linux gives loopback the whole of 127.0.0.0/8.
	if ip := d.server.Addr().Unmap(); client > 0 && ip.Is4() && ip.IsLoopback() && runtime.GOOS == "linux" {
		source.IP = loopbackSource(client)
	}
	socket, err := d.dialFrom(ctx, source, address)
	if err == nil && !d.server.IsValid() {
		d.server = socket.RemoteAddr().(*net.TCPAddr).AddrPort()
	}
	if err != nil || d.cfg.TLS == nil {
		return socket, err
	}
	ctx, cancel := context.WithTimeout(ctx, d.cfg.Timeout)
	defer cancel()
	return oncrpc.StartTLS(ctx, socket, d.cfg.Address, oncrpc.ClientConfig{Program: nfsproto.Program, Version: nfsproto.Version, TLS: d.cfg.TLS})
}

func (d *dialer) dialFrom(ctx context.Context, source *net.TCPAddr, address string) (socket net.Conn, err error) {
	from := net.Dialer{Timeout: d.cfg.Timeout, KeepAlive: -1}
	if source.IP != nil || d.cfg.ReservedPort {
		from.LocalAddr = source
	}
	if !d.cfg.ReservedPort {
		return from.DialContext(ctx, "tcp", address)
	}
	for range reservedPorts {
		source.Port = firstReservedPort + int(d.turn.Add(1)%reservedPorts)
		socket, err = from.DialContext(ctx, "tcp", address)
		if !errors.Is(err, syscall.EADDRINUSE) && !errors.Is(err, syscall.EADDRNOTAVAIL) {
			return socket, err
		}
	}
	return nil, fmt.Errorf("all %d reserved ports are taken: %w", reservedPorts, err)
}

// loopbackSource scatters clients over 127.0.0.1 to 127.255.255.254, each to its
// own address until all are used.
func loopbackSource(client int) net.IP {
	const hosts, stride = 1<<24 - 2, 10_368_889 // coprime
	n := uint64(client)*stride%hosts + 1
	return net.IPv4(127, byte(n>>16), byte(n>>8), byte(n))
}
