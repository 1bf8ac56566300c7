package rpcsecgss

import "sync"

// windowSize is how far out of order the calls of a context may arrive. Linux sends
// them on several connections at once, and a dropped call costs it a time-out.
const windowSize = 512

// window remembers which sequence numbers were used (RFC 2203 5.3.3.1).
type window struct {
	mu      sync.Mutex
	highest uint32
	seen    [windowSize / 64]uint64 // a ring of bits
}

// admit records n, and reports whether it is new and not too old to tell.
func (w *window) admit(n uint32) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if n > w.highest {
		for i := range min(n-w.highest, windowSize) {
			bits, bit := w.place(n - i)
			*bits &^= bit
		}
		w.highest = n
	}
	bits, bit := w.place(n)
	if w.highest-n >= windowSize || *bits&bit != 0 {
		return false
	}
	*bits |= bit
	return true
}

func (w *window) place(n uint32) (bits *uint64, bit uint64) {
	return &w.seen[n%windowSize/64], 1 << (n % 64)
}
