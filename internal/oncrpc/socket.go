package oncrpc

import (
	"io"
	"net"
	"syscall"
)

// maxQuickReads is how many reads in a row may bypass the scheduler without a wait
// between them. An ordinary read wakes the runtime's monitor, and without that nothing
// would preempt a connection that always has more to read.
const maxQuickReads = 16

// socket is a connection whose short transfers bypass the scheduler. The runtime takes
// every system call for one that may block: it wakes its monitor, which hands the
// processor to another thread if the call lasts. Calls on a non-blocking socket need neither.
//
// One goroutine may read while another writes.
type socket struct {
	net.Conn
	raw        syscall.RawConn // nil unless Conn is plain TCP
	in, out    transfer
	quickReads int
}

// transfer holds a RawConn's callback with its argument and results, which would
// otherwise be allocated for each call.
type transfer struct {
	try   func(fd uintptr) (done bool)
	buf   []byte
	n     int
	errno syscall.Errno
}

func (s *socket) open(conn net.Conn) {
	s.Conn = conn
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return
	}
	s.raw, _ = tcp.SyscallConn() // if that fails, so does every ordinary read
	s.in.try = func(fd uintptr) bool {
		if s.in.n, s.in.errno = receive(fd, s.in.buf); s.in.errno == syscall.EAGAIN {
			s.quickReads = 0
			return false
		}
		return true
	}
	s.out.try = func(fd uintptr) bool {
		s.out.n, s.out.errno = send(fd, s.out.buf)
		return true
	}
}

// Read implements io.Reader.
func (s *socket) Read(p []byte) (int, error) {
	if s.raw == nil || s.quickReads == maxQuickReads || len(p) == 0 {
		s.quickReads = 0
		return s.Conn.Read(p)
	}
	s.quickReads++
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
	if s.raw != nil && len(p) < batchSize {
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
