// Package peer asks the kernel who is at the other end of a Unix socket.
package peer

import (
	"fmt"
	"math"
	"net"
	"sync"
)

// noLogin is the login uid of a process that descends from no login, such as a service.
const noLogin = math.MaxUint32

// Process is the remote address of a connection, where it stays in reach through any wrapper.
type Process struct {
	UID  uint32
	GIDs []uint32
	PID  int32
	// login is the user who logged in, whatever sudo or su has done since.
	login uint32
}

// Network implements net.Addr.
func (Process) Network() string { return "unix" }

func (p Process) String() string { return fmt.Sprintf("uid %d, pid %d", p.UID, p.PID) }

// Listener returns a listener whose connections have a Process as their remote address. It closes
// one of which the kernel says nothing, and one of a user who has perUser open already.
func Listener(l *net.UnixListener, perUser int) net.Listener {
	return &listener{UnixListener: l, perUser: perUser, held: map[uint32]int{}}
}

type listener struct {
	*net.UnixListener
	perUser int

	mu   sync.Mutex
	held map[uint32]int
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		socket, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		if p, ok := of(socket); ok && l.count(p.UID, +1) {
			return conn{socket, p, sync.OnceFunc(func() { l.count(p.UID, -1) })}, nil
		}
		_ = socket.Close()
	}
}

func of(socket *net.UnixConn) (p Process, ok bool) {
	raw, err := socket.SyscallConn()
	if err == nil {
		_ = raw.Control(func(fd uintptr) {
			p, err = processAt(int(fd))
			ok = err == nil
		})
	}
	return p, ok
}

func (l *listener) count(uid uint32, n int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.held[uid]+n > l.perUser {
		return false
	}
	if l.held[uid] += n; l.held[uid] == 0 {
		delete(l.held, uid)
	}
	return true
}

type conn struct {
	net.Conn
	process Process
	release func()
}

func (c conn) RemoteAddr() net.Addr { return c.process }

func (c conn) Close() error {
	defer c.release()
	return c.Conn.Close()
}
