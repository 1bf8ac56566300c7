package control

import (
	"context"
	"fmt"
	"net"
)

// Caller is the process at the other end of the socket, as the kernel names it.
type Caller struct {
	UID uint32
	PID int32
}

// Network implements net.Addr.
func (Caller) Network() string { return "unix" }

func (c Caller) String() string { return fmt.Sprintf("uid %d, pid %d", c.UID, c.PID) }

type callerKey struct{}

// CallerOf returns who made the call that ctx belongs to.
func CallerOf(ctx context.Context) (Caller, bool) {
	caller, ok := ctx.Value(callerKey{}).(Caller)
	return caller, ok
}

func withCaller(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, callerKey{}, conn.RemoteAddr())
}

// callerListener gives each connection its Caller as the remote address, where it
// stays in reach through any wrapper.
type callerListener struct{ *net.UnixListener }

type callerConn struct {
	net.Conn
	caller Caller
}

func (c callerConn) RemoteAddr() net.Addr { return c.caller }

func (l callerListener) Accept() (net.Conn, error) {
	conn, err := l.AcceptUnix()
	if err != nil {
		return nil, err
	}
	var accepted net.Conn = conn // without a Caller, it will be refused
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if caller, err := peerOf(int(fd)); err == nil {
				accepted = callerConn{conn, caller}
			}
		})
	}
	return accepted, nil
}
