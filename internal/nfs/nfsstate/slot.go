package nfsstate

import (
	"bytes"
	"hash/maphash"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
)

// cacheUnit is the step in which a slot's reply cache grows.
const cacheUnit = 256

// slot is the last request on one slot of a session (RFC 5661 2.10.6.1).
type slot struct {
	sequence    uint32
	used, busy  bool
	fingerprint uint64 // of the principal and the operations, to tell a false retry
	reply       []byte // empty if not cached; its capacity counts against the quota
}

// Request is a SEQUENCE and what follows it.
type Request struct {
	Slot, Sequence uint32
	Operations     []byte
	// Reserve is the room to make in the reply cache, or 0 if the reply is not to be cached.
	Reserve int
}

// Turn is one request's use of a slot.
type Turn struct {
	// Retry says that the request has run before and must not run again. Otherwise
	// the slot is busy until End.
	Retry bool
	// Reply is a copy of the reply to a Retry, if it was cached.
	Reply []byte

	table   *Table
	session *Session
	slot    uint32
}

// Begin starts a request on a slot, binds its connection and renews the lease
// (RFC 5661 18.46.3). When it fails it does none of these.
func (t *Table) Begin(from Caller, s Live, r Request) (Turn, nfsproto.Status) {
	if r.Slot >= s.fore.Slots {
		return Turn{}, nfsproto.ErrBadSlot
	}
	fingerprint := t.fingerprint(from.Principal, r.Operations)

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.destroyed {
		return Turn{}, nfsproto.ErrBadSession
	}
	if s.client.protected && s.bindingLocked(from.Conn) == nil { // RFC 5661 2.10.3.1
		return Turn{}, nfsproto.ErrConnNotBoundToSession
	}
	if missing := int(r.Slot) + 1 - len(s.slots); missing > 0 {
		s.slots = append(s.slots, make([]slot, missing)...)
	}
	sl, turn := &s.slots[r.Slot], Turn{table: t, session: s.Session, slot: r.Slot}
	turn.Retry = sl.used && r.Sequence == sl.sequence
	switch {
	case !turn.Retry && r.Sequence != sl.sequence+1:
		return Turn{}, nfsproto.ErrSeqMisordered
	case sl.busy: // RFC 5661 2.10.6.2
		return Turn{}, nfsproto.ErrDelay
	case turn.Retry && fingerprint != sl.fingerprint:
		return Turn{}, nfsproto.ErrSeqFalseRetry
	case turn.Retry:
		turn.Reply = bytes.Clone(sl.reply)
	case !turn.reserveLocked(r.Reserve):
		return Turn{}, nfsproto.ErrRepTooBigToCache
	default:
		*sl = slot{sequence: r.Sequence, used: true, busy: true, fingerprint: fingerprint, reply: sl.reply[:0]}
	}
	s.bindLocked(from.Conn, nfsproto.ChannelFore)
	s.client.renewed.Store(int64(s.at))
	return turn, nfsproto.OK
}

// fingerprint is on the path of every request, so it hashes only what has no fixed size.
func (t *Table) fingerprint(p Principal, operations []byte) uint64 {
	sum := maphash.Bytes(t.seed, operations) ^ uint64(p.Flavor)<<32 ^ uint64(p.UID)
	if p.Name != "" {
		sum += maphash.String(t.seed, p.Name)
	}
	return sum
}

// Reserve makes room to cache a reply of size bytes, and reports whether the limit
// on the reply cache allows it. The slot keeps the room for later requests.
func (u *Turn) Reserve(size int) bool {
	u.session.mu.Lock()
	defer u.session.mu.Unlock()
	return u.session.destroyed || u.reserveLocked(size)
}

func (u *Turn) reserveLocked(size int) bool {
	sl := &u.session.slots[u.slot]
	if size <= cap(sl.reply) {
		return true
	}
	size = (size + cacheUnit - 1) / cacheUnit * cacheUnit
	if !u.table.cacheQuota.take(u.session.addr, size-cap(sl.reply)) {
		return false
	}
	sl.reply = make([]byte, 0, size)
	return true
}

// End frees the slot. It caches a copy of reply, if room for that was reserved.
func (u *Turn) End(reply []byte) {
	u.session.mu.Lock()
	defer u.session.mu.Unlock()
	if u.session.destroyed {
		return
	}
	sl := &u.session.slots[u.slot]
	sl.busy = false
	if len(reply) <= cap(sl.reply) {
		sl.reply = append(sl.reply, reply...)
	}
}
