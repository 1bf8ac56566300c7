package nfs4_test

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/nfs4"
)

var referral = join(walk("/proj/a"), getAttr(linuxReferral...))

func TestBadConfig(t *testing.T) {
	tree := newTree()
	for want, cfg := range map[string]nfs4.Config{
		"Locator":             {Tree: tree},
		"minor version is 3":  {Tree: tree, Locator: tree, MaxMinorVersion: new(3)},
		"minor version is -1": {Tree: tree, Locator: tree, MaxMinorVersion: new(-1)},
		"lease is 999ms":      {Tree: tree, Locator: tree, Lease: 999 * time.Millisecond},
		"lease is 1h0m1s":     {Tree: tree, Locator: tree, Lease: time.Hour + time.Second},
		"MaxSessions is -1":   {Tree: tree, Locator: tree, MaxSessions: -1},
		"Allow":               {Tree: tree, Locator: tree, Allow: []netip.Prefix{{}}},
	} {
		if _, err := nfs4.New(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestMaxMinorVersion(t *testing.T) {
	for setting, highest := range map[*int]uint32{nil: 2, new(0): 0, new(1): 1, new(2): 2} {
		s := serve(t, newTree(), nfs4.Config{MaxMinorVersion: setting})
		s.mount(highest).ok(putRoot)
		for _, minor := range []uint32{highest + 1, 1<<32 - 1} {
			equal(t, len(s.connect(minor).send(v4.NFS4ERR_MINOR_VERS_MISMATCH, putRoot).Resarray), 0)
		}
	}
}

func TestLeaseRunsOut(t *testing.T) {
	s := serve(t, newTree(), nfs4.Config{Lease: time.Second})
	c := s.connect(0)
	equal(t, c.attrs("/", v4.FATTR4_LEASE_TIME), values{v4.FATTR4_LEASE_TIME: uint32(1)})
	confirm := confirmClientID(last[v4.Setclientid4resok](c.ok(setClientID("owner"))))
	time.Sleep(1100 * time.Millisecond)
	c.do(v4.NFS4ERR_STALE_CLIENTID, confirm)
}

func TestRegisteredClientsAreNeverEvicted(t *testing.T) {
	s := serve(t, newTree(), nfs4.Config{MaxConnections: 3})
	old, sessions, stranger := s.connectFrom("127.0.1.1", 0), s.connectFrom("127.0.1.2", 1), s.connectFrom("127.0.1.3", 0)
	old.ok(confirmClientID(last[v4.Setclientid4resok](old.ok(setClientID("owner")))))
	sessions.open("owner", wideChannel)
	stranger.ok(setClientID("never confirmed"))
	newcomer := s.connectFrom("127.0.1.4", 1)
	newcomer.open("newcomer", wideChannel)
	for name, c := range map[string]*client{"evicted": stranger, "refused": s.connectFrom("127.0.1.5", 0)} {
		if _, err := c.rpc.Call(t.Context(), 0, nil); err == nil {
			t.Errorf("a connection was not %s", name)
		}
	}
	for _, c := range []*client{old, sessions, newcomer} {
		c.ok(putRoot)
	}
}

func TestWhoMayConnect(t *testing.T) {
	s := serve(t, newTree(), nfs4.Config{Allow: []netip.Prefix{netip.MustParsePrefix("127.0.1.0/24")}, MaxConnections: 4})
	for _, tc := range []struct {
		from   string
		served bool
	}{
		{"127.0.0.1", false},
		{"127.0.1.1", true}, {"127.0.1.1", true}, {"127.0.1.1", false},
		{"127.0.1.2", true}, {"127.0.1.3", true},
		{"127.0.1.4", true}, {"127.0.1.4", false}, // the first takes the place of one of 127.0.1.1
	} {
		if _, err := s.connectFrom(tc.from, 0).rpc.Call(t.Context(), 0, nil); (err == nil) != tc.served {
			t.Fatalf("%+v: %v", tc, err)
		}
	}
}

func TestStateLimits(t *testing.T) {
	s := serve(t, newTree(), nfs4.Config{MaxClients: 2, MaxSessions: 1, MaxReplyCacheBytes: 256})
	c := s.mount(1)
	s.connect(0).do(v4.NFS4ERR_RESOURCE, setClientID("x"))
	c.do(v4.NFS4ERR_DELAY, exchangeID("x", 0, nil))
	s.connectFrom("127.0.0.2", 1).ok(exchangeID("x", 0, nil))
	c.do(v4.NFS4ERR_NOSPC, createSession(c.id, 2, wideChannel))

	c.send(v4.NFS4_OK, sequence(c.session, 1, 1, true), putRoot, repeat(getFH, 4))
	c.send(v4.NFS4ERR_REP_TOO_BIG_TO_CACHE, sequence(c.session, 1, 2, true), putRoot, repeat(getFH, 5))
	c.send(v4.NFS4ERR_REP_TOO_BIG_TO_CACHE, sequence(c.session, 2, 1, true))
	c.ok(referral)
}

func TestStats(t *testing.T) {
	s := serve(t, newTree(), nfs4.Config{})
	c := s.mount(1)
	c.do(v4.NFS4ERR_MOVED, walk("/proj/a"), getFH)
	c.do(v4.NFS4ERR_NOENT, walk("/missing"))
	c.send(v4.NFS4ERR_OP_ILLEGAL, sequence(c.session, 1, 1, true), raw(999))
	equal(t, s.Stats(), nfs4.Stats{Connections: 1, Clients: 1, Sessions: 1, ReplyCacheBytes: 256, Operations: []nfs4.OperationCount{
		{Op: "ILLEGAL", Status: "NFS4ERR_OP_ILLEGAL", Count: 1},
		{Op: "GETFH", Status: "NFS4ERR_MOVED", Count: 1},
		{Op: "LOOKUP", Status: "NFS4_OK", Count: 2},
		{Op: "LOOKUP", Status: "NFS4ERR_NOENT", Count: 1},
		{Op: "PUTROOTFH", Status: "NFS4_OK", Count: 2},
		{Op: "EXCHANGE_ID", Status: "NFS4_OK", Count: 1},
		{Op: "CREATE_SESSION", Status: "NFS4_OK", Count: 1},
		{Op: "SEQUENCE", Status: "NFS4_OK", Count: 3},
	}})
}

// stalled is a server on which one referral, on slot 1, waits in Resolve.
type stalled struct {
	*server
	client  *client
	request op
	release chan struct{}
	reply   chan []byte // nil if the call failed
}

func stall(t *testing.T, cfg nfs4.Config) stalled {
	tree, entered := newTree(), make(chan struct{})
	s := stalled{release: make(chan struct{}), reply: make(chan []byte, 1)}
	tree.resolve = func(ctx context.Context, _ nfs4.Query, _ *nfs4.Referral) error {
		close(entered)
		select {
		case <-s.release:
		case <-ctx.Done():
		}
		return ctx.Err()
	}
	s.server = serve(t, tree, cfg)
	s.client = s.mount(1)
	s.request = join(sequence(s.client.session, 1, 1, true), referral)
	go func() {
		data, _ := s.client.rpc.Call(t.Context(), 1, compoundArgs(1, s.request))
		s.reply <- data
	}()
	<-entered
	return s
}

func TestWaitingCallHoldsUpNoOther(t *testing.T) {
	s := stall(t, nfs4.Config{MaxCallsInFlight: 1})
	s.client.ok(walk("/proj/sub"), getFH)
	equal(t, len(s.client.send(v4.NFS4ERR_DELAY, s.request).Resarray), 1) // the slot is busy
	s.client.do(v4.NFS4ERR_DELAY, referral)                               // no more may wait
	equal(t, s.client.locations("/proj"), v4.FsLocations4{})

	close(s.release)
	reply := <-s.reply
	equal(t, decodeReply(t, reply).Status, v4.NFS4_OK)
	equal(t, s.client.call(s.request), reply)
}

func TestShutdownFinishesCalls(t *testing.T) {
	s := stall(t, nfs4.Config{})
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if err := s.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("Shutdown returned %v while a call was waiting", err)
	}
	close(s.release)
	equal(t, decodeReply(t, <-s.reply).Status, v4.NFS4_OK)
	must(t, s.Shutdown(t.Context()))
}

func TestPanicFreesTheSlot(t *testing.T) {
	tree := newTree()
	tree.resolve = func(context.Context, nfs4.Query, *nfs4.Referral) error { panic("a faulty Locator") }
	c := serve(t, tree, nfs4.Config{}).mount(1)
	if _, err := c.rpc.Call(t.Context(), 1, compoundArgs(1, c.next(), referral)); !errors.Is(err, oncrpc.ErrSystem) {
		t.Fatalf("got %v", err)
	}
	c.ok(putRoot)
}
