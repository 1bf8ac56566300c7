package nfsstate

import (
	"crypto/rand"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
)

// maxBindings is how many connections a session remembers, twice what Linux opens.
// Forgetting the oldest is harmless, since a client binds a connection again when told to.
const maxBindings = 32

// SessionID identifies a session.
type SessionID [nfsproto.SessionIDSize]byte

// Channel holds the limits of one direction of a session (RFC 5661 18.36.3).
type Channel struct {
	MaxRequest, MaxResponse, MaxCached uint32 // in bytes, with the RPC header
	MaxOperations, Slots               uint32
}

// Grant is the result of a CREATE_SESSION.
type Grant struct {
	ID         SessionID
	Fore, Back Channel
}

// createSlot is a client's reply cache for CREATE_SESSION (RFC 5661 18.36.4).
type createSlot struct {
	sequence uint32
	status   nfsproto.Status
	grant    Grant
}

// Session is an NFSv4.1 session.
type Session struct {
	id     SessionID
	client *client
	addr   netip.Addr // whose quotas it counts against
	fore   Channel

	mu        sync.Mutex
	destroyed bool
	slots     []slot // up to the highest that has been used
	bindings  []binding
}

type binding struct {
	conn Conn
	dir  nfsproto.ChannelDir
}

// ID returns the session's ID.
func (s *Session) ID() SessionID { return s.id }

// Fore returns the limits on the session's requests.
func (s *Session) Fore() Channel { return s.fore }

// Create is the request of a CREATE_SESSION, with the limits that the server agrees to.
type Create struct {
	Client     ClientID
	Sequence   uint32
	Fore, Back Channel
	// Refusal, unless it is OK, is what is wrong with the other arguments. It is
	// the result only of a new request from a known client.
	Refusal nfsproto.Status
}

// CreateSession makes a session and confirms its client (RFC 5661 18.36.4).
func (t *Table) CreateSession(from Caller, r Create) (Grant, nfsproto.Status) {
	t.lock()
	defer t.mu.Unlock()
	c := t.findLocked(from, r.Client)
	switch {
	case c == nil:
		return Grant{}, nfsproto.ErrStaleClientID
	case c.barred(from):
		return Grant{}, nfsproto.ErrWrongCred
	case r.Sequence == c.created.sequence:
		return c.created.grant, c.created.status
	case r.Sequence != c.created.sequence+1:
		return Grant{}, nfsproto.ErrSeqMisordered
	case !c.confirmed && c.principal != from.Principal:
		return Grant{}, nfsproto.ErrClIDInUse
	}
	c.created = createSlot{sequence: r.Sequence, status: r.Refusal}
	if r.Refusal == nfsproto.OK && !t.sessionQuota.take(from.Addr, 1) {
		c.created.status = nfsproto.ErrNoSpc
	}
	if c.created.status != nfsproto.OK {
		return Grant{}, c.created.status
	}

	s := &Session{client: c, addr: from.Addr, fore: r.Fore, bindings: []binding{{from.Conn, nfsproto.ChannelFore}}}
	rand.Read(s.id[:])
	if c.sessions == nil {
		c.sessions = make(map[*Session]struct{})
	}
	c.sessions[s] = struct{}{}
	t.confirmLocked(c)
	t.renew(from, c)
	t.sessions.Store(s.id, s)
	c.created.grant = Grant{s.id, r.Fore, r.Back}
	return c.created.grant, nfsproto.OK
}

// Live is a session, and a time at which its lease was running. Begin renews the lease
// from that time, so that a request reads the clock once.
type Live struct {
	*Session
	at time.Duration
}

// Session finds a session whose lease is running. It takes no lock.
func (t *Table) Session(from Caller, id SessionID) (Live, nfsproto.Status) {
	found, _ := t.sessions.Load(id)
	s, ok := found.(*Session)
	now := t.now()
	switch {
	case !ok || t.expired(s.client, now) || s.client.owner.transport != from.Transport:
		return Live{}, nfsproto.ErrBadSession
	case s.client.owner.minor != from.Minor: // RFC 8178 8.1
		return Live{}, nfsproto.ErrMinorVersMismatch
	}
	return Live{s, now}, nfsproto.OK
}

// DestroySession ends a session from one of its own connections (RFC 5661 18.37.3).
func (t *Table) DestroySession(from Caller, id SessionID) nfsproto.Status {
	t.lock()
	defer t.mu.Unlock()
	s, status := t.Session(from, id)
	if status != nfsproto.OK {
		return status
	}
	if s.client.barred(from) {
		return nfsproto.ErrWrongCred
	}
	s.mu.Lock()
	bound := s.bindingLocked(from.Conn) != nil
	s.mu.Unlock()
	if !bound {
		return nfsproto.ErrConnNotBoundToSession
	}
	t.removeSessionLocked(s.Session)
	return nfsproto.OK
}

func (t *Table) removeSessionLocked(s *Session) {
	t.sessions.Delete(s.id)
	delete(s.client.sessions, s)
	t.sessionQuota.give(s.addr, 1)

	s.mu.Lock()
	defer s.mu.Unlock()
	for _, sl := range s.slots {
		t.cacheQuota.give(s.addr, cap(sl.reply))
	}
	s.destroyed, s.slots = true, nil
}

// Bind associates the caller's connection with a session, and returns the channels
// that it then carries (RFC 5661 18.34.3).
func (t *Table) Bind(from Caller, id SessionID, want nfsproto.ChannelDir) (nfsproto.ChannelDir, nfsproto.Status) {
	s, status := t.Session(from, id)
	if status != nfsproto.OK {
		return 0, status
	}
	if s.client.barred(from) {
		return 0, nfsproto.ErrWrongCred
	}
	least := nfsproto.ChannelFore
	if want == nfsproto.ChannelBack || want == nfsproto.ChannelBackOrBoth {
		least = nfsproto.ChannelBack
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.bindingLocked(from.Conn)
	switch {
	case b == nil && want == nfsproto.ChannelBackOrBoth:
		return s.bindLocked(from.Conn, nfsproto.ChannelBoth), nfsproto.OK
	case b == nil:
		return s.bindLocked(from.Conn, least), nfsproto.OK
	case b.dir == least, b.dir == nfsproto.ChannelBoth && want != least:
		return b.dir, nfsproto.OK
	}
	return 0, nfsproto.ErrInval
}

func (s *Session) bindingLocked(conn Conn) *binding {
	for i := range s.bindings {
		if s.bindings[i].conn == conn {
			return &s.bindings[i]
		}
	}
	return nil
}

// bindLocked adds to the channels that conn carries, and returns them all.
func (s *Session) bindLocked(conn Conn, dir nfsproto.ChannelDir) nfsproto.ChannelDir {
	if b := s.bindingLocked(conn); b != nil {
		b.dir |= dir
		return b.dir
	}
	conn.Register()
	s.bindings = slices.DeleteFunc(s.bindings, func(b binding) bool { return b.conn.Closed() })
	if len(s.bindings) == maxBindings {
		s.bindings = slices.Delete(s.bindings, 0, 1)
	}
	s.bindings = append(s.bindings, binding{conn, dir})
	return dir
}
