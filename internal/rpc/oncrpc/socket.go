package oncrpc

import (
	"errors"
	"io"
	"net"
	"syscall"
)

// socket is a connection whose transfers bypass the scheduler. The runtime takes every
// system call for one that may block: it wakes its monitor, which hands the processor to
// another thread if the call lasts. A non-blocking socket needs no hand-over, and a pacer
// sees to the monitor for less. With 16 busy connections that saves 12 to 20% of the processor
// time; one connection alone on an idle machine is a fifth or more slower for it.
//
// One goroutine may read while another writes.
type socket struct {
	net.Conn
	raw     syscall.RawConn // nil unless Conn is plain TCP
	in, out transfer
}

// transfer holds a RawConn's callback with its argument and results, which would
// otherwise be allocated for each call.
type transfer struct {
	try   func(fd uintptr) (done bool)
	buf   []byte
	n     int
	errno syscall.Errno
}

func (s *socket) open(conn net.Conn, pacer *pacer) {
	s.Conn = conn
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return
	}
	s.raw, _ = tcp.SyscallConn() // if that fails, so does every ordinary read
	s.in.try = func(fd uintptr) bool {
		if pacer.keep() {
			s.in.n, s.in.errno = receive(fd, s.in.buf)
		} else {
			s.in.n, s.in.errno = withErrno(syscall.Read(int(fd), s.in.buf))
		}
		return s.in.errno != syscall.EAGAIN
	}
	s.out.try = func(fd uintptr) bool {
		s.out.n, s.out.errno = send(fd, s.out.buf)
		return true
	}
}

func withErrno(n int, err error) (int, syscall.Errno) {
	errno, _ := errors.AsType[syscall.Errno](err)
	return n, errno
}

// Read implements io.Reader.
func (s *socket) Read(p []byte) (int, error) {
	if s.raw == nil || len(p) == 0 {
		return s.Conn.Read(p)
	}
	s.in.buf = p
	err := s.raw.Read(s.in.try)
	s.in.buf = nil
	switch {
	case err != nil:
		return 0, err
	case s.in.errno == syscall.EINTR:
		return s.Conn.Read(p)
	case s.in.errno != 0:
		return 0, s.in.errno
	case s.in.n == 0:
		return 0, io.EOF
	}
	return s.in.n, nil
}

// Write implements io.Writer. What does not go at once goes the ordinary way, which
// waits for room or finds the error again.
func (s *socket) Write(p []byte) (int, error) {
	sent := 0
	if s.raw != nil {
		s.out.buf = p
		if s.raw.Write(s.out.try) == nil && s.out.errno == 0 {
			sent = s.out.n
		}
		if s.out.buf = nil; sent == len(p) {
			return sent, nil
		}
	}
	n, err := s.Conn.Write(p[sent:])
	return sent + n, err
}
