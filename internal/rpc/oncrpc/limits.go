package oncrpc

import (
	"sync/atomic"
	"time"
)

// DefaultMaxConns is the default of Limits.MaxConns.
const DefaultMaxConns = 40_000

// Limits bound what peers can make a Server hold. A field that is not positive
// takes its default. The defaults hold 20,000 clients, and keep any one address
// from using up what the others need. An IPv6 /64 may have three quarters of each.
type Limits struct {
	// Open connections. One over the limit is closed at once, unless connlimit.Pool makes room.
	MaxConns        int // default 40,000
	MaxConnsPerAddr int // default 1,024

	// Calls that wait on a goroutine of their own. Call.Detach refuses more.
	MaxDetached        int // default 4,096
	MaxDetachedPerAddr int // default 1,024
	MaxDetachedPerConn int // default 128

	// Bytes held for calls that are fragmented or over 4 KiB, and for writes over
	// 4 KiB. A call that does not fit closes its connection; a write that does not
	// fit gets about a second in place of WriteTimeout, or closes its connection if it
	// is over 128 KiB. Smaller calls are always served.
	BufferBudget        int // default 128 MiB
	BufferBudgetPerAddr int // default 16 MiB

	// TLS handshakes under way. Another waits, for up to RecordTimeout.
	MaxHandshakes        int // default 1,024
	MaxHandshakesPerAddr int // default 16

	// A connection is closed when one of these runs out.
	RecordTimeout time.Duration // from a record's first byte to its last; default 30 s
	WriteTimeout  time.Duration // for the peer to take one batch of replies; default 30 s
	IdleTimeout   time.Duration // with no call; default 6 min, so that Linux (5 min) closes first

	HandshakeTimeout time.Duration // default 10 s
}

func (l Limits) withDefaults() Limits {
	orDefault(&l.MaxConns, DefaultMaxConns)
	orDefault(&l.MaxConnsPerAddr, 1024)
	orDefault(&l.MaxDetached, 4096)
	orDefault(&l.MaxDetachedPerAddr, 1024)
	orDefault(&l.MaxDetachedPerConn, 128)
	orDefault(&l.BufferBudget, 128<<20)
	orDefault(&l.BufferBudgetPerAddr, 16<<20)
	orDefault(&l.MaxHandshakes, 1024)
	orDefault(&l.MaxHandshakesPerAddr, 16)
	orDefault(&l.HandshakeTimeout, 10*time.Second)
	orDefault(&l.RecordTimeout, 30*time.Second)
	orDefault(&l.WriteTimeout, 30*time.Second)
	orDefault(&l.IdleTimeout, 6*time.Minute)
	return l
}

func orDefault[T int | time.Duration](v *T, fallback T) {
	if *v <= 0 {
		*v = fallback
	}
}

// share is a limited amount of something, carved out of a larger share.
type share struct {
	limit  int
	parent *share // nil for the whole server's
	used   atomic.Int64
}

// take claims n units here and in every share above, or nothing.
func (s *share) take(n int) bool {
	for {
		used := s.used.Load()
		if used+int64(n) > int64(s.limit) {
			return false
		}
		if s.used.CompareAndSwap(used, used+int64(n)) {
			break
		}
	}
	if s.parent != nil && !s.parent.take(n) {
		s.used.Add(-int64(n))
		return false
	}
	return true
}

func (s *share) give(n int) {
	for ; s != nil && n > 0; s = s.parent {
		s.used.Add(-int64(n))
	}
}
