package nfsstate

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/fedgate/fedgate/internal/rpc/connlimit"
)

// quota shares a limit among addresses. An address gets about half of what the
// others have left, so one cannot lock them out, while many small users can fill
// the limit. Nor can the addresses of one IPv6 network take it all.
type quota struct {
	limit int

	mu   sync.Mutex // no other lock is taken under it
	used int
	held map[netip.Prefix]int // by address, and by network where that is more
}

func holders(addr netip.Addr) (address, network netip.Prefix) {
	return netip.PrefixFrom(addr, addr.BitLen()), connlimit.Network(addr)
}

// take charges n to addr, and reports whether there was room.
func (q *quota) take(addr netip.Addr, n int) bool {
	address, network := holders(addr)
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.held[address]+n > q.limit-q.used || network != address && q.held[network]+n > connlimit.PerNetwork(q.limit, 0) {
		return false
	}
	q.addLocked(addr, n)
	return true
}

// give returns n that addr took.
func (q *quota) give(addr netip.Addr, n int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.addLocked(addr, -n)
}

func (q *quota) addLocked(addr netip.Addr, n int) {
	if q.held == nil {
		q.held = make(map[netip.Prefix]int)
	}
	q.used += n
	address, network := holders(addr)
	for _, holder := range slices.Compact([]netip.Prefix{address, network}) {
		if q.held[holder] += n; q.held[holder] == 0 {
			delete(q.held, holder)
		}
	}
}

func (q *quota) total() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.used
}
