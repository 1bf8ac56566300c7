package rpcsecgss

import (
	"container/list"
	"crypto/rand"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/internal/rpc/gss"
)

// sweepSteps is how many contexts each new one checks for expiry. More than one
// makes the expired ones go faster than they come.
const sweepSteps = 2

// handle names a context. It is random, so that a call that was signed for one
// context is never valid in another, not even after a restart.
type handle [16]byte

// entry is a context in a table.
type entry struct {
	context *gss.Context
	handle  handle
	window  window
	used    atomic.Bool // since eviction last passed over it

	places [3]place // guarded by table.mu
}

// group names the contexts of a principal or of an address. The zero group is all.
type group struct {
	principal string
	addr      netip.Addr
	byAddr    bool
}

// place is where an entry stands in the queue of a group.
type place struct {
	group   group
	element *list.Element
}

// table holds a server's contexts. A principal or an address that is at its share
// loses one of its own contexts to a new one, so it cannot push out the others'.
// Eviction is by second chance, which spares calls the exclusive lock of true LRU.
type table struct {
	limit, share int

	mu       sync.RWMutex
	byHandle map[handle]*entry
	queues   map[group]*list.List // of *entry, next to go first
	cursor   *list.Element        // of the sweep, in the queue of all
}

func newTable(limit int) *table {
	return &table{limit: limit, share: max(limit/4, 1), byHandle: map[handle]*entry{}, queues: map[group]*list.List{}}
}

func (t *table) find(h []byte) *entry {
	if len(h) != len(handle{}) {
		return nil
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.byHandle[handle(h)]
}

func (t *table) len() int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return len(t.byHandle)
}

func (t *table) add(c *gss.Context, from netip.Addr) *entry {
	e := &entry{context: c}
	rand.Read(e.handle[:])
	e.used.Store(true) // its first call is on the way
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sweepLocked(time.Now())
	groups := [...]group{{principal: c.Peer()}, {addr: from, byAddr: true}, {}}
	t.makeRoomLocked(groups[0], t.share)
	t.makeRoomLocked(groups[1], t.share)
	t.makeRoomLocked(groups[2], t.limit)
	for i, g := range groups {
		if t.queues[g] == nil {
			t.queues[g] = list.New()
		}
		e.places[i] = place{g, t.queues[g].PushBack(e)}
	}
	t.byHandle[e.handle] = e
	return e
}

func (t *table) makeRoomLocked(g group, limit int) {
	queue := t.queues[g]
	if queue == nil || queue.Len() < limit {
		return
	}
	for range queue.Len() {
		if !queue.Front().Value.(*entry).used.Swap(false) {
			break
		}
		queue.MoveToBack(queue.Front())
	}
	t.removeLocked(queue.Front().Value.(*entry))
}

func (t *table) sweepLocked(now time.Time) {
	for range sweepSteps {
		if len(t.byHandle) == 0 {
			return
		}
		if t.cursor == nil {
			t.cursor = t.queues[group{}].Front()
		}
		e := t.cursor.Value.(*entry)
		t.cursor = t.cursor.Next()
		if !now.Before(e.context.Expires()) {
			t.removeLocked(e)
		}
	}
}

func (t *table) remove(e *entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byHandle[e.handle] == e {
		t.removeLocked(e)
	}
}

func (t *table) removeLocked(e *entry) {
	delete(t.byHandle, e.handle)
	for _, p := range e.places {
		if t.cursor == p.element {
			t.cursor = p.element.Next()
		}
		queue := t.queues[p.group]
		if queue.Remove(p.element); queue.Len() == 0 {
			delete(t.queues, p.group)
		}
	}
}
