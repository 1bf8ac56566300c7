package gss

import (
	"crypto/sha256"
	"sync"
	"time"
)

// replayCache remembers the authenticators that were accepted (RFC 4120 3.2.3).
//
// When it is full it forgets the oldest, because refusing new ones would let one
// user lock out all. Whoever replays a forgotten one, or one from before a restart,
// gets a context whose key they do not know.
type replayCache struct {
	limit int

	mu    sync.Mutex
	seen  map[fingerprint]struct{}
	queue []sighting // oldest first
}

type fingerprint [16]byte

type sighting struct {
	fingerprint
	at time.Time
}

// add records an encrypted authenticator, and reports whether it is new.
func (c *replayCache) add(authenticator []byte, now time.Time) bool {
	sum := sha256.Sum256(authenticator)
	id := fingerprint(sum[:])
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, replayed := c.seen[id]; replayed {
		return false
	}
	// One from a clock that is ahead by the skew stays valid for twice the skew.
	for len(c.queue) >= c.limit || len(c.queue) > 0 && now.Sub(c.queue[0].at) > 2*maxSkew {
		delete(c.seen, c.queue[0].fingerprint)
		c.queue = c.queue[1:]
	}
	c.seen[id] = struct{}{}
	c.queue = append(c.queue, sighting{id, now})
	return true
}
