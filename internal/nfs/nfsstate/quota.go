package nfsstate

import (
	"net/netip"
	"sync"
)

// quota shares a limit among addresses. An address gets about half of what the
// others have left, so one cannot lock them out, while many small users can fill
// the limit.
type quota struct {
	limit int

	mu   sync.Mutex // no other lock is taken under it
	used int
	held map[netip.Addr]int
}

// take charges n to addr, and reports whether there was room.
func (q *quota) take(addr netip.Addr, n int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.held[addr]+n > q.limit-q.used {
		return false
	}
	if q.held == nil {
		q.held = make(map[netip.Addr]int)
	}
	q.used += n
	q.held[addr] += n
	return true
}

// give returns n that addr took.
func (q *quota) give(addr netip.Addr, n int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.used -= n
	if q.held[addr] == n {
		delete(q.held, addr)
	} else if n > 0 {
		q.held[addr] -= n
	}
}

func (q *quota) total() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.used
}
