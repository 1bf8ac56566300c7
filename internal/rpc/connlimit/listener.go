package connlimit

import (
	"net"
	"net/netip"
)

// socketBuffer is asked for in each direction, and Linux doubles it. Left alone, Linux
// lets a peer that does not read park megabytes in each socket.
const socketBuffer = 64 << 10

// BoundBuffers limits the kernel's memory for a TCP connection.
func BoundBuffers(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		// These fail only on a socket that is already dead.
		_ = tcp.SetReadBuffer(socketBuffer)
		_ = tcp.SetWriteBuffer(socketBuffer)
	}
}

// Listener returns a TCP listener whose connections are in a Pool of limit places, with
// PerAddress(limit) for one address. It closes any other at once: left in the
// kernel's queue, that would stand in front of other addresses' connections. So it
// does with those that are neither from loopback nor allowed.
func Listener(l net.Listener, limit int, allow []netip.Prefix) net.Listener {
	return &listener{l, NewPool(limit, PerAddress(limit)), allow}
}

type listener struct {
	net.Listener
	pool  *Pool
	allow []netip.Prefix
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		socket, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		drop := func() { _ = socket.Close() }
		if addr := socket.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap(); l.admits(addr) {
			if place, err := l.pool.Take(addr, drop); err == nil {
				BoundBuffers(socket)
				return &Conn{socket, place}, nil
			}
		}
		drop()
	}
}

func (l *listener) admits(addr netip.Addr) bool { return addr.IsLoopback() || Allows(l.allow, addr) }

// Conn is what a Listener accepts.
type Conn struct {
	net.Conn
	*Place
}

// Close also frees the place.
func (c *Conn) Close() error {
	defer c.Free()
	return c.Conn.Close()
}
