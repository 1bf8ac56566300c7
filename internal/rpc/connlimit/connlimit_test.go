package connlimit

import (
	"net"
	"testing"
)

func TestDivide(t *testing.T) {
	for _, want := range []Shares{
		{OpenFiles: 16, NFS: 8, Admin: 2, HTTP: 2},
		{OpenFiles: 256, NFS: 160, Admin: 16, HTTP: 16},
		{OpenFiles: 1024, NFS: 640, Admin: 64, HTTP: 64},
		{OpenFiles: 46_280, NFS: 40_000, Admin: 1024, HTTP: 256},
	} {
		if got := divide(want.OpenFiles); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}

// queue is a listener whose connections come from the listed hosts of 127.0.0.0/24.
type queue struct {
	net.Listener
	hosts  []byte
	closed int
}

type queued struct {
	net.Conn
	q    *queue
	host byte
}

func (q *queue) Accept() (net.Conn, error) {
	if len(q.hosts) == 0 {
		return nil, net.ErrClosed
	}
	c := queued{q: q, host: q.hosts[0]}
	q.hosts = q.hosts[1:]
	return c, nil
}

func (c queued) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, c.host)} }

func (c queued) Close() error {
	c.q.closed++
	return nil
}

func TestListener(t *testing.T) {
	q := &queue{}
	l := Listener(q, 8, nil)
	offer := func(want int, hosts ...byte) (accepted []net.Conn) {
		t.Helper()
		q.hosts, q.closed = hosts, 0
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			accepted = append(accepted, c)
		}
		if len(accepted) != want || q.closed != len(hosts)-want {
			t.Fatalf("of %v, %d were accepted and %d closed; want %d accepted", hosts, len(accepted), q.closed, want)
		}
		return accepted
	}
	first := offer(2, 1, 1, 1)[0]
	for _, c := range offer(6, 2, 2, 3, 3, 4, 4) {
		c.(*Conn).Register()
	}
	_, _ = first.Close(), first.Close()
	offer(1, 1, 1)
	if q.hosts, q.closed = []byte{5}, 0; !isConn(l.Accept()) || q.closed != 1 {
		t.Errorf("a newcomer to a full port closed %d connections", q.closed)
	}
}

func isConn(c net.Conn, err error) bool { return c != nil && err == nil }
