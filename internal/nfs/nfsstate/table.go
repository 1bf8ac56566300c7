// Package nfsstate keeps what an NFSv4 server knows of its clients: client IDs,
// leases, sessions and reply caches. It knows no wire format.
//
// A server without files has no opens or locks, so sessions are the only state
// that a client can hold, and nothing needs to outlive a restart.
package nfsstate

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"hash/maphash"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// sweepInterval spaces out the searches for expired clients, which visit every record.
const sweepInterval = time.Second

// ClientID is the server's short name for one incarnation of a client.
type ClientID uint64

// Verifier tells one incarnation, or one attempt, from another.
type Verifier [nfsproto.VerifierSize]byte

// Conn is a connection. Two are the same if they are ==.
type Conn interface {
	Closed() bool
	// Register is called when a confirmed client uses it.
	Register()
}

// Principal is who made a call. Two principals are the same if they are ==.
type Principal struct {
	Flavor uint32 // of RPC authentication
	UID    uint32
	Name   string
}

// Caller is the origin of a request.
type Caller struct {
	Principal Principal
	Addr      netip.Addr
	Conn      Conn
	Minor     uint32
	// Transport is what protects Conn. Each has clients of its own, so that Linux does not
	// take a mount with TLS for one that it has without, and go on with that one's connection.
	Transport oncrpc.Transport
	// Intact says that the whole request is proved to be the principal's.
	Intact bool
}

// Config holds the limits of a Table. All must be above zero.
type Config struct {
	Lease              time.Duration
	MaxClients         int
	MaxSessions        int
	MaxReplyCacheBytes int
}

// Table holds the clients and sessions of one server. It is safe for concurrent
// use, and has no goroutine: expired clients go when the table is next changed
// or counted.
type Table struct {
	lease time.Duration
	epoch time.Time
	seed  maphash.Seed

	clientQuota, sessionQuota, cacheQuota quota

	// sessions maps SessionID to *Session. It is written under mu and read without.
	sessions sync.Map

	// mu is taken before any session's lock.
	mu          sync.Mutex
	clients     map[ClientID]*client
	confirmed   map[ownerKey]*client
	unconfirmed map[ownerKey]*client
	nextSweep   time.Duration
}

// ownerKey names a client. A client ID serves one minor version (RFC 8178 8.1).
// The digest keeps a record small whatever the length of the name.
type ownerKey struct {
	minor     uint32
	transport oncrpc.Transport
	digest    [sha256.Size]byte
}

func keyOf(from Caller, owner []byte) ownerKey {
	return ownerKey{from.Minor, from.Transport, sha256.Sum256(owner)}
}

// client is a client record (RFC 7530 16.33.5, RFC 5661 18.35.4).
type client struct {
	id        ClientID
	owner     ownerKey
	verifier  Verifier
	principal Principal
	protected bool         // by SP4_MACH_CRED
	addr      netip.Addr   // whose quota it counts against
	renewed   atomic.Int64 // on Table.now's clock

	// The rest is guarded by Table.mu.
	confirmed bool

	// NFSv4.0 only.
	confirm Verifier
	update  *Verifier // confirms a pending change of callback

	// NFSv4.1 and later.
	sessions        map[*Session]struct{}
	created         createSlot
	reclaimComplete bool
}

// barred reports whether the caller lacks the machine credential that protects c
// (RFC 5661 2.10.8.3).
func (c *client) barred(from Caller) bool {
	return c.protected && (c.principal != from.Principal || !from.Intact)
}

// New returns an empty table.
func New(cfg Config) *Table {
	return &Table{
		lease:        cfg.Lease,
		epoch:        time.Now(),
		seed:         maphash.MakeSeed(),
		clientQuota:  quota{limit: cfg.MaxClients},
		sessionQuota: quota{limit: cfg.MaxSessions},
		cacheQuota:   quota{limit: cfg.MaxReplyCacheBytes},
		clients:      make(map[ClientID]*client),
		confirmed:    make(map[ownerKey]*client),
		unconfirmed:  make(map[ownerKey]*client),
	}
}

// Usage is how much of each limit is in use.
type Usage struct {
	Clients, Sessions, ReplyCacheBytes int
}

// Usage returns what the table holds, unconfirmed clients included.
func (t *Table) Usage() Usage {
	t.lock()
	defer t.mu.Unlock()
	return Usage{t.clientQuota.total(), t.sessionQuota.total(), t.cacheQuota.total()}
}

func (t *Table) now() time.Duration { return time.Since(t.epoch) }

func (t *Table) expired(c *client, now time.Duration) bool {
	return now-time.Duration(c.renewed.Load()) > t.lease
}

func (t *Table) renew(from Caller, c *client) {
	if c.renewed.Store(int64(t.now())); c.confirmed {
		from.Conn.Register()
	}
}

// lock takes mu, and removes expired clients if that is due.
func (t *Table) lock() {
	t.mu.Lock()
	now := t.now()
	if now < t.nextSweep {
		return
	}
	t.nextSweep = now + sweepInterval
	for _, c := range t.clients {
		if t.expired(c, now) {
			t.removeLocked(c)
		}
	}
}

// liveLocked returns c, or nil if c is nil or has expired since the last sweep.
func (t *Table) liveLocked(c *client) *client {
	if c != nil && t.expired(c, t.now()) {
		t.removeLocked(c)
		return nil
	}
	return c
}

// findLocked returns the record with an ID that the caller's minor version and transport may use, or nil.
func (t *Table) findLocked(from Caller, id ClientID) *client {
	if c := t.liveLocked(t.clients[id]); c != nil && c.owner.minor == from.Minor && c.owner.transport == from.Transport {
		return c
	}
	return nil
}

// addLocked replaces the owner's unconfirmed record with a new one. It returns nil
// if there is no room.
func (t *Table) addLocked(from Caller, owner ownerKey, verifier Verifier) *client {
	t.removeLocked(t.unconfirmed[owner])
	if !t.clientQuota.take(from.Addr, 1) {
		return nil
	}
	c := &client{owner: owner, verifier: verifier, principal: from.Principal, addr: from.Addr}
	// Random IDs do not come back after a restart, and do not match another server's.
	for c.id == 0 || t.clients[c.id] != nil {
		v := randomVerifier()
		c.id = ClientID(binary.BigEndian.Uint64(v[:]))
	}
	t.renew(from, c)
	t.clients[c.id], t.unconfirmed[owner] = c, c
	return c
}

// confirmLocked makes c its owner's confirmed record, in place of any earlier incarnation.
func (t *Table) confirmLocked(c *client) {
	if c.confirmed {
		return
	}
	t.removeLocked(t.confirmed[c.owner])
	delete(t.unconfirmed, c.owner)
	c.confirmed, t.confirmed[c.owner] = true, c
}

// removeLocked forgets c, which may be nil, and its sessions.
func (t *Table) removeLocked(c *client) {
	if c == nil {
		return
	}
	for s := range c.sessions {
		t.removeSessionLocked(s)
	}
	delete(t.clients, c.id)
	if c.confirmed {
		delete(t.confirmed, c.owner)
	} else {
		delete(t.unconfirmed, c.owner)
	}
	t.clientQuota.give(c.addr, 1)
}

func randomVerifier() (v Verifier) {
	rand.Read(v[:])
	return v
}
