package nfsstate

import (
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
)

func (f fixture) create(from Caller, id ClientID, sequence uint32, want nfsproto.Status) Grant {
	f.t.Helper()
	grant, st := f.CreateSession(from, Create{Client: id, Sequence: sequence, Fore: Channel{Slots: 4}})
	equal(f.t, st, want)
	return grant
}

func (f fixture) find(from Caller, id SessionID, want nfsproto.Status) *Session {
	f.t.Helper()
	s, st := f.Session(from, id)
	equal(f.t, st, want)
	return s.Session
}

func (f fixture) open(from Caller) *Session {
	f.t.Helper()
	c := f.exchange(from, Exchange{Owner: from.Addr.AsSlice()}, nfsproto.OK)
	return f.find(from, f.create(from, c.ID, c.Sequence, nfsproto.OK).ID, nfsproto.OK)
}

func (f fixture) begin(from Caller, s *Session, r Request, want nfsproto.Status) *Turn {
	f.t.Helper()
	turn, st := f.Begin(from, Live{s, f.now()}, r)
	equal(f.t, st, want)
	return &turn
}

func TestCreateSession(t *testing.T) {
	f, ann, bob := newFixture(t, roomy), caller(1, 1), caller(2, 1)
	c := f.exchange(ann, Exchange{}, nfsproto.OK)
	f.create(ann, c.ID+1, c.Sequence, nfsproto.ErrStaleClientID)
	f.create(ann, c.ID, c.Sequence-1, nfsproto.ErrSeqMisordered)
	f.create(ann, c.ID, c.Sequence+1, nfsproto.ErrSeqMisordered)
	f.create(bob, c.ID, c.Sequence, nfsproto.ErrClIDInUse)

	// A refusal uses up the sequence number, is replayed, and confirms nothing.
	_, st := f.CreateSession(ann, Create{Client: c.ID, Sequence: c.Sequence, Refusal: nfsproto.ErrTooSmall})
	equal(t, st, nfsproto.ErrTooSmall)
	f.create(ann, c.ID, c.Sequence, nfsproto.ErrTooSmall)
	f.exchange(ann, Exchange{Update: true}, nfsproto.ErrNoEnt)

	first := f.create(ann, c.ID, c.Sequence+1, nfsproto.OK)
	equal(t, f.create(ann, c.ID, c.Sequence+1, nfsproto.OK), first)
	second := f.create(bob, c.ID, c.Sequence+2, nfsproto.OK)
	f.create(ann, c.ID, c.Sequence+1, nfsproto.ErrSeqMisordered)
	equal(t, f.Usage(), Usage{Clients: 1, Sessions: 2})

	equal(t, f.ReclaimComplete(f.find(ann, first.ID, nfsproto.OK)), nfsproto.OK)
	equal(t, f.ReclaimComplete(f.find(ann, second.ID, nfsproto.OK)), nfsproto.ErrCompleteAlready)
}

func TestSessionLimit(t *testing.T) {
	cfg := roomy
	cfg.MaxSessions = 2
	f, ann := newFixture(t, cfg), caller(1, 1)
	s := f.open(ann)
	f.create(ann, s.client.id, 2, nfsproto.ErrNoSpc)
	f.open(caller(2, 1))
	f.create(caller(3, 1), s.client.id, 3, nfsproto.ErrNoSpc)
	equal(t, f.DestroySession(ann, s.id), nfsproto.OK)
	f.create(ann, s.client.id, 4, nfsproto.OK)
}

func TestSlots(t *testing.T) {
	f, ann := newFixture(t, roomy), caller(1, 1)
	s := f.open(ann)
	f.begin(ann, s, Request{Slot: 4, Sequence: 1}, nfsproto.ErrBadSlot)
	f.begin(ann, s, Request{Slot: 3, Sequence: 0}, nfsproto.ErrSeqMisordered)

	r := Request{Slot: 3, Sequence: 1, Operations: []byte("call"), Reserve: 5}
	turn := f.begin(ann, s, r, nfsproto.OK)
	f.begin(ann, s, r, nfsproto.ErrDelay)
	f.begin(ann, s, Request{Slot: 3, Sequence: 2}, nfsproto.ErrDelay)
	turn.End([]byte("reply"))
	equal(t, string(f.begin(ann, s, r, nfsproto.OK).Reply), "reply")
	f.begin(caller(2, 1), s, r, nfsproto.ErrSeqFalseRetry)
	f.begin(ann, s, Request{Slot: 3, Sequence: 1, Operations: []byte("another")}, nfsproto.ErrSeqFalseRetry)

	s.slots[3].sequence = math.MaxUint32
	wrapped := Request{Slot: 3, Sequence: 0}
	f.begin(ann, s, wrapped, nfsproto.OK).End(nil)
	if retry := f.begin(ann, s, wrapped, nfsproto.OK); !retry.Retry || len(retry.Reply) != 0 {
		t.Errorf("the retry of an uncached request got %+v", retry)
	}
}

func TestRetryByAnotherPrincipal(t *testing.T) {
	principals := []Principal{{}, {Flavor: 1}, {Flavor: 1, UID: 1}, {Flavor: 6, Name: "ann@A"}, {Flavor: 6, Name: "bob@A"}}
	f, from := newFixture(t, roomy), caller(1, 1)
	s := f.open(from)
	for i, first := range principals {
		r := Request{Sequence: uint32(i + 1), Operations: []byte("call")}
		from.Principal = first
		f.begin(from, s, r, nfsproto.OK).End(nil)
		for _, from.Principal = range principals {
			want := nfsproto.ErrSeqFalseRetry
			if from.Principal == first {
				want = nfsproto.OK
			}
			f.begin(from, s, r, want)
		}
	}
}

func TestRequestRenewsFromItsLookUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, ann := newFixture(t, roomy), caller(1, 1)
		id := f.open(ann).id
		time.Sleep(lease)
		s, st := f.Session(ann, id)
		equal(t, st, nfsproto.OK)
		_, st = f.Begin(ann, s, Request{Sequence: 1})
		equal(t, st, nfsproto.OK)
		time.Sleep(lease)
		f.find(ann, id, nfsproto.OK)
		time.Sleep(time.Nanosecond)
		f.find(ann, id, nfsproto.ErrBadSession)
	})
}

func TestReplyCacheLimit(t *testing.T) {
	cfg := roomy
	cfg.MaxReplyCacheBytes = 4 * cacheUnit
	f, ann, bob := newFixture(t, cfg), caller(1, 1), caller(2, 1)
	s := f.open(ann)
	equal(t, f.Usage().ReplyCacheBytes, 0)
	turn := f.begin(ann, s, Request{Sequence: 1, Reserve: 1}, nfsproto.OK)
	equal(t, turn.Reserve(2*cacheUnit), true)
	equal(t, turn.Reserve(2*cacheUnit+1), false)
	f.begin(ann, s, Request{Slot: 1, Sequence: 1, Reserve: 1}, nfsproto.ErrRepTooBigToCache)
	f.begin(ann, s, Request{Slot: 1, Sequence: 1}, nfsproto.OK)
	f.begin(bob, f.open(bob), Request{Sequence: 1, Reserve: 1}, nfsproto.OK)

	// A request may outlive its session.
	equal(t, f.DestroySession(ann, s.id), nfsproto.OK)
	equal(t, turn.Reserve(3*cacheUnit), true)
	turn.End([]byte("reply"))
	f.begin(ann, s, Request{Sequence: 2}, nfsproto.ErrBadSession)
	equal(t, f.Usage().ReplyCacheBytes, cacheUnit)
}

func TestBind(t *testing.T) {
	const (
		fore, back, both       = nfsproto.ChannelFore, nfsproto.ChannelBack, nfsproto.ChannelBoth
		foreOrBoth, backOrBoth = nfsproto.ChannelForeOrBoth, nfsproto.ChannelBackOrBoth
		refused                = 0
	)
	f := newFixture(t, roomy)
	s := f.open(caller(1, 1))
	requests := [...]nfsproto.ChannelDir{fore, back, foreOrBoth, backOrBoth}
	// For each first request, the answers to every request after it.
	for first, answers := range map[nfsproto.ChannelDir][4]nfsproto.ChannelDir{
		fore:       {fore, refused, fore, refused},
		back:       {refused, back, refused, back},
		foreOrBoth: {fore, refused, fore, refused},
		backOrBoth: {refused, refused, both, both},
	} {
		from := caller(1, 1)
		_, st := f.Bind(from, s.id, first)
		equal(t, st, nfsproto.OK)
		for i, request := range requests {
			dir, st := f.Bind(from, s.id, request)
			equal(t, dir, answers[i])
			equal(t, st == nfsproto.ErrInval, answers[i] == refused)
		}
	}
	_, st := f.Bind(caller(1, 1), SessionID{}, fore)
	equal(t, st, nfsproto.ErrBadSession)
}

func TestBindingsAreBounded(t *testing.T) {
	f, ann := newFixture(t, roomy), caller(1, 1)
	s := f.open(ann)
	use := func(from Caller) { f.begin(from, s, Request{Sequence: 1}, nfsproto.OK).End(nil) }
	for range 2 * maxBindings {
		brief := caller(1, 1)
		use(brief)
		brief.Conn.(*fakeConn).closed = true
	}
	equal(t, len(s.bindings), 2)
	for range maxBindings {
		use(caller(1, 1))
	}
	equal(t, len(s.bindings), maxBindings)
	equal(t, f.DestroySession(ann, s.id), nfsproto.ErrConnNotBoundToSession)
	use(ann)
	equal(t, f.DestroySession(ann, s.id), nfsproto.OK)
}

func TestDestroyDuringRequests(t *testing.T) {
	f, ann := newFixture(t, roomy), caller(1, 1)
	s := f.open(ann)
	var started, done sync.WaitGroup
	for slot := range uint32(4) {
		started.Add(1)
		done.Go(func() {
			started.Done()
			for sequence := range uint32(1000) {
				turn, st := f.Begin(ann, Live{s, f.now()}, Request{Slot: slot, Sequence: sequence + 1, Reserve: 1})
				if st != nfsproto.OK {
					return
				}
				turn.Reserve(int(sequence))
				turn.End([]byte("reply"))
			}
		})
	}
	started.Wait()
	equal(t, f.DestroySession(ann, s.id), nfsproto.OK)
	done.Wait()
	equal(t, f.Usage(), Usage{Clients: 1})
}
