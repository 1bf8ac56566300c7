package connlimit

import (
	"net"
	"net/netip"
	"sync"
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

// Listener returns a TCP listener that has at most limit connections open, and
// PerAddress(limit) from one address. It closes any other at once: left in the
// kernel's queue, that would stand in front of other addresses' connections. So it
// does with those that are neither from loopback nor allowed.
func Listener(l net.Listener, limit int, allow []netip.Prefix) net.Listener {
	return &listener{Listener: l, limit: limit, allow: allow, held: map[netip.Addr]int{}}
}

type listener struct {
	net.Listener
	limit int
	allow []netip.Prefix

	mu    sync.Mutex
	total int
	held  map[netip.Addr]int
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		socket, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if addr := socket.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap(); l.admits(addr) && l.take(addr) {
			BoundBuffers(socket)
			return &conn{socket, sync.OnceFunc(func() { l.give(addr) })}, nil
		}
		_ = socket.Close()
	}
}

func (l *listener) admits(addr netip.Addr) bool { return addr.IsLoopback() || Allows(l.allow, addr) }

func (l *listener) take(addr netip.Addr) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.total >= l.limit || l.held[addr] >= PerAddress(l.limit) {
		return false
	}
	l.total++
	l.held[addr]++
	return true
}

func (l *listener) give(addr netip.Addr) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.total--
	if l.held[addr]--; l.held[addr] == 0 {
		delete(l.held, addr)
	}
}

type conn struct {
	net.Conn
	release func()
}

func (c *conn) Close() error {
	defer c.release()
	return c.Conn.Close()
}
