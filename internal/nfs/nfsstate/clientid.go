package nfsstate

import "github.com/fedgate/fedgate/internal/nfs/nfsproto"

// SetClientID begins to register an NFSv4.0 client (RFC 7530 16.33.5). It returns
// the ID, and the verifier that confirms it.
//
// Another principal may take over an owner's name, because a record that holds no
// state must not cause NFS4ERR_CLID_INUSE (RFC 7530 9.1.2).
func (t *Table) SetClientID(from Caller, owner []byte, verifier Verifier) (ClientID, Verifier, nfsproto.Status) {
	key, confirm := keyOf(from, owner), randomVerifier()
	t.lock()
	defer t.mu.Unlock()
	if old := t.liveLocked(t.confirmed[key]); old != nil {
		if old.verifier == verifier && old.principal == from.Principal {
			t.removeLocked(t.unconfirmed[key])
			old.update = &confirm
			return old.id, confirm, nfsproto.OK
		}
		old.update = nil
	}
	c := t.addLocked(from, key, verifier)
	if c == nil {
		return 0, Verifier{}, nfsproto.ErrResource
	}
	c.confirm = confirm
	return c.id, confirm, nfsproto.OK
}

// ConfirmClientID completes SetClientID (RFC 7530 16.34.5).
func (t *Table) ConfirmClientID(from Caller, id ClientID, confirm Verifier) nfsproto.Status {
	t.lock()
	defer t.mu.Unlock()
	c := t.findLocked(from, id)
	if c == nil {
		return nfsproto.ErrStaleClientID
	}
	isUpdate := c.update != nil && *c.update == confirm
	switch {
	case !isUpdate && c.confirm != confirm:
		return nfsproto.ErrStaleClientID
	case c.principal != from.Principal:
		return nfsproto.ErrClIDInUse
	case isUpdate:
		c.confirm, c.update = confirm, nil
	}
	t.confirmLocked(c)
	t.renew(from, c)
	return nfsproto.OK
}

// Renew extends an NFSv4.0 client's lease for the principal that owns it (RFC 7530 16.28.5).
func (t *Table) Renew(from Caller, id ClientID) nfsproto.Status {
	t.lock()
	defer t.mu.Unlock()
	c := t.findLocked(from, id)
	switch {
	case c == nil || !c.confirmed:
		return nfsproto.ErrStaleClientID
	case c.principal != from.Principal:
		return nfsproto.ErrAccess
	}
	t.renew(from, c)
	return nfsproto.OK
}

// Use checks a client ID that any user may name, as in OPEN, and extends its
// lease (RFC 7530 9.5).
func (t *Table) Use(from Caller, id ClientID) nfsproto.Status {
	t.lock()
	defer t.mu.Unlock()
	c := t.findLocked(from, id)
	if c == nil || !c.confirmed {
		return nfsproto.ErrStaleClientID
	}
	t.renew(from, c)
	return nfsproto.OK
}

// Exchange is the request of an EXCHANGE_ID.
type Exchange struct {
	Owner    []byte
	Verifier Verifier
	Update   bool // EXCHGID4_FLAG_UPD_CONFIRMED_REC_A
	Protect  bool // SP4_MACH_CRED, for a new record
}

// Identity is the result of an EXCHANGE_ID.
type Identity struct {
	ID        ClientID
	Sequence  uint32 // for the next CREATE_SESSION
	Confirmed bool
	Protected bool
}

// ExchangeID registers a client of NFSv4.1 or later. The cases are numbered as in
// RFC 5661 18.35.4.
func (t *Table) ExchangeID(from Caller, x Exchange) (Identity, nfsproto.Status) {
	key := keyOf(from, x.Owner)
	t.lock()
	defer t.mu.Unlock()
	c := t.liveLocked(t.confirmed[key])
	switch {
	case c != nil && c.verifier == x.Verifier && c.principal == from.Principal && !c.barred(from): // 2, 6
		return c.identity(), nfsproto.OK
	case x.Update && c == nil: // 7
		return Identity{}, nfsproto.ErrNoEnt
	case x.Update && c.verifier != x.Verifier: // 8
		return Identity{}, nfsproto.ErrNotSame
	case x.Update: // 9
		return Identity{}, nfsproto.ErrPerm
	case c != nil && c.barred(from): // RFC 5661 18.35.3: even with no session
		return Identity{}, nfsproto.ErrClIDInUse
	case c != nil && c.principal != from.Principal: // 3
		if len(c.sessions) > 0 {
			return Identity{}, nfsproto.ErrClIDInUse
		}
		t.removeLocked(c)
	}
	if c = t.addLocked(from, key, x.Verifier); c == nil { // 1, 4, 5
		return Identity{}, nfsproto.ErrDelay
	}
	c.protected, c.created.status = x.Protect, nfsproto.ErrSeqMisordered
	return c.identity(), nfsproto.OK
}

func (c *client) identity() Identity {
	return Identity{c.id, c.created.sequence + 1, c.confirmed, c.protected}
}

// DestroyClientID forgets a client that has no sessions (RFC 5661 18.50.3).
func (t *Table) DestroyClientID(from Caller, id ClientID) nfsproto.Status {
	t.lock()
	defer t.mu.Unlock()
	c := t.findLocked(from, id)
	switch {
	case c == nil:
		return nfsproto.ErrStaleClientID
	case c.barred(from):
		return nfsproto.ErrWrongCred
	case len(c.sessions) > 0:
		return nfsproto.ErrClientIDBusy
	}
	t.removeLocked(c)
	return nfsproto.OK
}

// ReclaimComplete notes that the session's client has nothing more to reclaim
// (RFC 5661 18.51.4).
func (t *Table) ReclaimComplete(s *Session) nfsproto.Status {
	t.lock()
	defer t.mu.Unlock()
	if s.client.reclaimComplete {
		return nfsproto.ErrCompleteAlready
	}
	s.client.reclaimComplete = true
	return nfsproto.OK
}
