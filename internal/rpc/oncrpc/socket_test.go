package oncrpc

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"
)

// watchedConn tells of a write that goes the ordinary way.
type watchedConn struct {
	net.Conn
	writes chan struct{} // gets a token for the first
}

func (c *watchedConn) Write(p []byte) (int, error) {
	select {
	case c.writes <- struct{}{}:
	default:
	}
	return c.Conn.Write(p)
}

func socketPair(t *testing.T, p *pacer) (*socket, *watchedConn, *net.TCPConn) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	peer, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = peer.Close() })
	conn, err := l.Accept()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	s, ordinary := new(socket), &watchedConn{Conn: conn, writes: make(chan struct{}, 1)}
	s.open(conn, p)
	s.Conn = ordinary
	return s, ordinary, peer.(*net.TCPConn)
}

// Without the pacer, a connection that always has more to read would hold up all others.
func TestSocketKeepsThePacerRunning(t *testing.T) {
	p := newPacer()
	p.timer = time.NewTimer(time.Hour) // which leaves the state alone
	s, _, peer := socketPair(t, p)
	for _, state := range []int32{stopped, running, needed} {
		p.state.Store(state)
		got := make([]byte, 2)
		if _, err := peer.Write([]byte{7}); err != nil {
			t.Fatal(err)
		}
		if n, err := s.Read(got); n != 1 || err != nil || got[0] != 7 || p.state.Load() != needed {
			t.Errorf("from state %d to %d: read %x, %v", state, p.state.Load(), got[:n], err)
		}
	}
}

func TestSocketWritesAllWhenThePeerIsSlow(t *testing.T) {
	s, ordinary, peer := socketPair(t, newPacer())
	want := pattern(16 << 20) // more than the kernel takes unread
	written := make(chan error, 1)
	go func() {
		var err error
		for rest := want; len(rest) > 0 && err == nil; {
			var n int
			n, err = s.Write(rest[:min(len(rest), batchSize-7)])
			rest = rest[n:]
		}
		written <- errors.Join(err, s.Close())
	}()
	<-ordinary.writes
	got, err := io.ReadAll(peer)
	if err := errors.Join(err, <-written); err != nil || !bytes.Equal(got, want) {
		t.Errorf("got %d of %d bytes, or other ones: %v", len(got), len(want), err)
	}
}

func TestSocketErrors(t *testing.T) {
	for name, tc := range map[string]struct {
		end        func(*socket, *net.TCPConn) error
		want       error
		writeFails bool
	}{
		"half closed": {func(_ *socket, peer *net.TCPConn) error { return peer.CloseWrite() }, io.EOF, false},
		"reset":       {func(_ *socket, peer *net.TCPConn) error { return errors.Join(peer.SetLinger(0), peer.Close()) }, syscall.ECONNRESET, true},
		"stopped":     {func(s *socket, _ *net.TCPConn) error { return s.SetReadDeadline(longAgo()) }, os.ErrDeadlineExceeded, false},
		"closed":      {func(s *socket, _ *net.TCPConn) error { return s.Close() }, net.ErrClosed, true},
	} {
		t.Run(name, func(t *testing.T) {
			s, _, peer := socketPair(t, newPacer())
			if err := tc.end(s, peer); err != nil {
				t.Fatal(err)
			}
			if n, err := s.Read(make([]byte, 1)); n != 0 || !errors.Is(err, tc.want) {
				t.Errorf("read %d bytes: %v", n, err)
			}
			if n, err := s.Write([]byte{1}); (err != nil) != tc.writeFails || (n == 0) != tc.writeFails {
				t.Errorf("wrote %d bytes: %v", n, err)
			}
		})
	}
}
