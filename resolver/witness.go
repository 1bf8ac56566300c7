package resolver

import (
	"slices"
	"sync"

	"github.com/google/uuid"
)

// witnesses are the FSNs whose search can show that an NSDB is back. A server may
// answer for its NCE and still hang on every FSN, and a probe of the NCE would then
// let each junction wait for a time-out of its own.
type witnesses struct {
	mu      sync.Mutex
	found   uuid.UUID    // the latest FSN that the NSDB delivered
	waiting [2]uuid.UUID // the latest ones that were wanted since its last answer
}

// want notes a look-up, also one that will fail at once.
func (w *witnesses) want(id uuid.UUID) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if id != w.waiting[0] {
		w.waiting = [...]uuid.UUID{id, w.waiting[0]}
	}
}

// answered notes that the NSDB delivered an FSN.
func (w *witnesses) answered(id uuid.UUID) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.found, w.waiting = id, [2]uuid.UUID{}
}

// pick returns the FSN for the given probe of an outage. There is none while only one
// FSN has gone unanswered, since the fault may be its own. The probes take turns, so
// that a few FSNs that hang for good do not keep the rest out.
func (w *witnesses) pick(attempt int) (uuid.UUID, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.waiting[1] == uuid.Nil {
		return uuid.Nil, false
	}
	ids := slices.DeleteFunc([]uuid.UUID{w.found, w.waiting[0], w.waiting[1]}, func(id uuid.UUID) bool { return id == uuid.Nil })
	return ids[attempt%len(ids)], true
}
