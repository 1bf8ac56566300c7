package nfsstate

import (
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

const lease = 90 * time.Second

var (
	owner        = []byte("owner")
	boot, reboot = Verifier{1}, Verifier{2}
	roomy        = Config{Lease: lease, MaxClients: 100, MaxSessions: 100, MaxReplyCacheBytes: 1 << 20}
)

type fakeConn struct{ closed, registered bool }

func (c *fakeConn) Closed() bool { return c.closed }

func (c *fakeConn) Register() { c.registered = true }

// caller returns a user on a new connection from 127.0.0.uid.
func caller(uid byte, minor uint32) Caller {
	return Caller{Principal{Flavor: 1, UID: uint32(uid)}, netip.AddrFrom4([4]byte{127, 0, 0, uid}), &fakeConn{}, minor, oncrpc.Clear, false}
}

type fixture struct {
	*Table
	t *testing.T
}

func newFixture(t *testing.T, cfg Config) fixture { return fixture{New(cfg), t} }

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

func (f fixture) set(from Caller, v Verifier) (ClientID, Verifier) {
	f.t.Helper()
	id, confirm, st := f.SetClientID(from, owner, v)
	equal(f.t, st, nfsproto.OK)
	return id, confirm
}

func (f fixture) establish(from Caller) (ClientID, Verifier) {
	f.t.Helper()
	id, confirm := f.set(from, boot)
	equal(f.t, f.ConfirmClientID(from, id, confirm), nfsproto.OK)
	return id, confirm
}

func (f fixture) exchange(from Caller, x Exchange, want nfsproto.Status) Identity {
	f.t.Helper()
	if x.Owner == nil {
		x.Owner = owner
	}
	id, st := f.ExchangeID(from, x)
	equal(f.t, st, want)
	return id
}

func TestSetClientIDNewClient(t *testing.T) {
	f, ann, bob := newFixture(t, roomy), caller(1, 0), caller(2, 0)
	replaced, replacedConfirm := f.set(bob, boot)
	id, confirm := f.set(ann, boot)
	equal(t, f.ConfirmClientID(bob, replaced, replacedConfirm), nfsproto.ErrStaleClientID)
	equal(t, f.Renew(ann, id), nfsproto.ErrStaleClientID)
	equal(t, f.Use(ann, id), nfsproto.ErrStaleClientID)
	equal(t, f.ConfirmClientID(ann, id, replacedConfirm), nfsproto.ErrStaleClientID)
	for range 2 { // the second is a retry
		equal(t, f.ConfirmClientID(bob, id, confirm), nfsproto.ErrClIDInUse)
		equal(t, f.ConfirmClientID(ann, id, confirm), nfsproto.OK)
	}
	equal(t, f.Renew(ann, id), nfsproto.OK)
	equal(t, f.Renew(bob, id), nfsproto.ErrAccess)
	equal(t, f.Use(bob, id), nfsproto.OK)
	equal(t, f.Usage(), Usage{Clients: 1})
}

func TestSetClientIDCallbackUpdate(t *testing.T) {
	f, ann := newFixture(t, roomy), caller(1, 0)
	id, original := f.establish(ann)
	_, abandoned := f.set(ann, boot)
	same, update := f.set(ann, boot)
	equal(t, same, id)
	equal(t, f.Renew(ann, id), nfsproto.OK)
	equal(t, f.ConfirmClientID(ann, id, abandoned), nfsproto.ErrStaleClientID)
	equal(t, f.ConfirmClientID(caller(2, 0), id, update), nfsproto.ErrClIDInUse)
	equal(t, f.ConfirmClientID(ann, id, update), nfsproto.OK)
	equal(t, f.ConfirmClientID(ann, id, original), nfsproto.ErrStaleClientID)
	equal(t, f.Usage(), Usage{Clients: 1})
}

func TestSetClientIDNewIncarnation(t *testing.T) {
	ann := caller(1, 0)
	for from, verifier := range map[Caller]Verifier{ann: reboot, caller(2, 0): boot} {
		f := newFixture(t, roomy)
		old, _ := f.establish(ann)
		replaced, replacedConfirm := f.set(from, verifier)
		id, confirm := f.set(from, verifier)
		equal(t, f.ConfirmClientID(from, replaced, replacedConfirm), nfsproto.ErrStaleClientID)
		equal(t, f.Renew(ann, old), nfsproto.OK)
		equal(t, f.ConfirmClientID(from, id, confirm), nfsproto.OK)
		equal(t, f.Renew(ann, old), nfsproto.ErrStaleClientID)
		equal(t, f.Usage(), Usage{Clients: 1})
	}
}

// The numbers are those of RFC 5661 18.35.4.
func TestExchangeID(t *testing.T) {
	f, ann, bob := newFixture(t, roomy), caller(1, 1), caller(2, 1)
	replaced := f.exchange(bob, Exchange{Verifier: reboot}, nfsproto.OK)       // 1
	first := f.exchange(ann, Exchange{Verifier: boot}, nfsproto.OK)            // 4
	f.exchange(ann, Exchange{Verifier: boot, Update: true}, nfsproto.ErrNoEnt) // 7
	equal(t, first.Confirmed, false)
	f.create(bob, replaced.ID, replaced.Sequence, nfsproto.ErrStaleClientID)
	session := f.create(ann, first.ID, first.Sequence, nfsproto.OK).ID

	confirmed := Identity{first.ID, first.Sequence + 1, true, false}
	equal(t, f.exchange(ann, Exchange{Verifier: boot}, nfsproto.OK), confirmed)               // 2
	equal(t, f.exchange(ann, Exchange{Verifier: boot, Update: true}, nfsproto.OK), confirmed) // 6
	f.exchange(bob, Exchange{Verifier: boot}, nfsproto.ErrClIDInUse)                          // 3, with state
	f.exchange(bob, Exchange{Verifier: reboot, Update: true}, nfsproto.ErrNotSame)            // 8
	f.exchange(bob, Exchange{Verifier: boot, Update: true}, nfsproto.ErrPerm)                 // 9

	second := f.exchange(ann, Exchange{Verifier: reboot}, nfsproto.OK) // 5
	f.find(ann, session, nfsproto.OK)
	newSession := f.create(ann, second.ID, second.Sequence, nfsproto.OK).ID
	f.find(ann, session, nfsproto.ErrBadSession)
	equal(t, f.Usage(), Usage{Clients: 1, Sessions: 1})

	equal(t, f.DestroySession(ann, newSession), nfsproto.OK)
	equal(t, f.exchange(bob, Exchange{Verifier: reboot}, nfsproto.OK).Confirmed, false) // 3, without
	equal(t, f.DestroyClientID(ann, second.ID), nfsproto.ErrStaleClientID)
}

func TestMinorVersionsAreApart(t *testing.T) {
	f := newFixture(t, roomy)
	old, _ := f.establish(caller(1, 0))
	s := f.open(caller(1, 1))
	f.open(caller(1, 2))
	equal(t, f.Usage(), Usage{Clients: 3, Sessions: 2})
	f.create(caller(1, 1), old, 1, nfsproto.ErrStaleClientID)
	equal(t, f.Renew(caller(1, 0), s.client.id), nfsproto.ErrStaleClientID)
	f.find(caller(1, 2), s.id, nfsproto.ErrMinorVersMismatch)
}

func TestLeases(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, old, ann := newFixture(t, roomy), caller(1, 0), caller(1, 1)
		id, _ := f.establish(old)
		s := f.open(ann)
		f.exchange(ann, Exchange{Owner: []byte("never confirmed")}, nfsproto.OK)
		for sequence := range uint32(3) {
			time.Sleep(lease)
			equal(t, f.Renew(old, id), nfsproto.OK)
			f.begin(ann, f.find(ann, s.id, nfsproto.OK), Request{Sequence: sequence + 1, Reserve: 1}, nfsproto.OK).End(nil)
		}
		time.Sleep(lease)
		equal(t, f.Usage(), Usage{Clients: 2, Sessions: 1, ReplyCacheBytes: cacheUnit})
		f.begin(ann, s, Request{Sequence: 9}, nfsproto.ErrSeqMisordered) // which renews nothing

		time.Sleep(time.Nanosecond)
		equal(t, f.Renew(old, id), nfsproto.ErrStaleClientID)
		f.find(ann, s.id, nfsproto.ErrBadSession)
		time.Sleep(sweepInterval)
		equal(t, f.Usage(), Usage{})
		equal(t, len(f.clients)+len(f.confirmed)+len(f.unconfirmed)+len(f.clientQuota.held)+len(f.cacheQuota.held), 0)
	})
}

func TestOneAddressCannotTakeEveryClientID(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, roomy)
		flood := func(host byte) (granted int) {
			for i := range 200 {
				if _, st := f.ExchangeID(caller(host, 1), Exchange{Owner: fmt.Append(nil, host, i)}); st == nfsproto.OK {
					granted++
				}
			}
			return granted
		}
		for host, want := range []int{50, 25, 13, 6, 3, 2, 1, 0} {
			equal(t, flood(byte(host)), want)
		}
		time.Sleep(lease + sweepInterval)
		equal(t, flood(7), 50)
	})
}

func TestEachTransportHasItsOwnClients(t *testing.T) {
	f := newFixture(t, Config{Lease: time.Hour, MaxClients: 10, MaxSessions: 10, MaxReplyCacheBytes: 1})
	clearText, secure := caller(1, 0), caller(1, 0)
	secure.Transport = oncrpc.TLS
	id, confirm := f.set(clearText, Verifier{})
	equal(t, clearText.Conn.(*fakeConn).registered, false)
	equal(t, f.ConfirmClientID(clearText, id, confirm), nfsproto.OK)
	equal(t, clearText.Conn.(*fakeConn).registered, true)
	other, confirm := f.set(secure, Verifier{})
	equal(t, other == id, false)
	equal(t, f.ConfirmClientID(secure, other, confirm), nfsproto.OK)
	equal(t, f.Renew(clearText, id), nfsproto.OK)
	equal(t, f.Renew(clearText, other), nfsproto.ErrStaleClientID)

	clearText.Minor, secure.Minor, secure.Conn = 1, 1, &fakeConn{}
	client, _ := f.ExchangeID(secure, Exchange{Owner: owner})
	grant, _ := f.CreateSession(secure, Create{Client: client.ID, Sequence: client.Sequence, Fore: Channel{Slots: 1}})
	equal(t, secure.Conn.(*fakeConn).registered, true)
	_, status := f.Session(clearText, grant.ID)
	equal(t, status, nfsproto.ErrBadSession)
	secure.Conn = &fakeConn{} // it connects again
	session, _ := f.Session(secure, grant.ID)
	_, status = f.Begin(secure, session, Request{Sequence: 1})
	equal(t, status == nfsproto.OK && secure.Conn.(*fakeConn).registered, true)
}

func TestAnIPv6NetworkLeavesRoom(t *testing.T) {
	q, taken := quota{limit: 100}, 0
	for i := range byte(100) {
		if q.take(netip.AddrFrom16([16]byte{0: 0xfd, 15: i}), 1) {
			taken++
		}
	}
	equal(t, taken, 75)
	equal(t, q.take(netip.MustParseAddr("fd00:0:0:1::1"), 1), true)
	for i := range byte(75) {
		q.give(netip.AddrFrom16([16]byte{0: 0xfd, 15: i}), 1)
	}
	equal(t, len(q.held), 2)
}
