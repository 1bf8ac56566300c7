package nfsclient

import (
	"context"
	"errors"
	"fmt"
	"net"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

func path(text string) pathname.Path { return pathname.MustParse(text) }

// referral is what peer says of a junction.
func referral(minor uint32, junction, rest string) *Result {
	r := &Result{
		Referral: true, Path: path(junction), Rest: path(rest), HasLocations: true, Root: path(junction),
		Locations: []Location{{[]string{"z.example", "127.0.0.2"}, path("/a b/é")}, {[]string{"a.example"}, path("/")}},
	}
	if minor > 0 {
		r.Info = &LocationsInfo{VarSub: true, ValidFor: 60, Root: path(junction), Items: []InfoItem{
			{[]InfoServer{{"z.example", -1, []byte{1, 0, 3}}}, path("/x")},
		}}
	}
	return r
}

func expect(t *testing.T, c *Client, text string, want *Result) {
	t.Helper()
	if got, err := c.Resolve(t.Context(), path(text)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%s: %+v, %v; want %+v", text, got, err, want)
	}
}

func TestResolveAtAnyDepth(t *testing.T) {
	for minor := range uint32(3) {
		for _, maxOps := range []uint32{4, 5, 9, 100} {
			t.Run(fmt.Sprintf("4.%d with %d operations", minor, maxOps), func(t *testing.T) {
				c := (&peer{maxOps: maxOps}).client(t, minor)
				for _, depth := range []int{pathname.MaxComponents - 3, 0, 1, 2, 3, 4, 5, 6, 7, 8, 13, 14} {
					dir := "/"
					for i := range depth {
						dir += fmt.Sprintf("d%d/", i)
					}
					present := &Result{Path: path(dir), HasLocations: true}
					if minor > 0 {
						present.Info = &LocationsInfo{}
					}
					expect(t, c, dir, present)
					expect(t, c, dir+"junction", referral(minor, dir+"junction", "/"))
					expect(t, c, dir+"junction/x/junction", referral(minor, dir+"junction", "/x/junction"))
				}
			})
		}
	}
}

func TestResolveOnOtherServers(t *testing.T) {
	expect(t, (&peer{rootAbsent: true}).client(t, 1), "/a/b", referral(1, "/", "/a/b"))
	expect(t, (&peer{noInfo: true}).client(t, 1), "/junction", referral(0, "/junction", "/"))
	expect(t, (&peer{noInfo: true, noLocations: true}).client(t, 1), "/a", &Result{Path: path("/a")})
}

func TestResolveErrors(t *testing.T) {
	for _, tc := range []struct {
		peer       *peer
		path, text string
		want       nfsproto.Status
	}{
		{&peer{}, "/a/missing/b", `"/a/missing": LOOKUP: NFS4ERR_NOENT`, nfsproto.ErrNoEnt},
		{&peer{}, "/file", `"/file": NFS4ERR_NOTDIR`, nfsproto.ErrNotDir},
		{&peer{}, "/link", `"/link": NFS4ERR_SYMLINK`, nfsproto.ErrSymlink},
		{&peer{noLocations: true}, "/junction/a", `"/junction": NFS4ERR_MOVED: the server sent no fs_locations`, nfsproto.ErrMoved},
		{failing(nfsproto.OpGetAttr, nfsproto.ErrServerFault, 9), "/junction", `"/junction": GETATTR: NFS4ERR_SERVERFAULT`, nfsproto.ErrServerFault},
		{failing(nfsproto.OpPutRootFH, nfsproto.ErrResource, 9), "/a", `"/": PUTROOTFH: NFS4ERR_RESOURCE`, nfsproto.ErrResource},
	} {
		_, err := tc.peer.client(t, 1).Resolve(t.Context(), path(tc.path))
		if !errors.Is(err, tc.want) || err.Error() != tc.text {
			t.Errorf("%s: %v, want %s", tc.path, err, tc.text)
		}
	}
}

// failing returns a peer that fails op the first few times.
func failing(op nfsproto.Op, status nfsproto.Status, times int) *peer {
	return &peer{fault: func(got nfsproto.Op, _ string) nfsproto.Status {
		if got != op || times == 0 {
			return nfsproto.OK
		}
		times--
		return status
	}}
}

func TestDelay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, op := range []nfsproto.Op{
			nfsproto.OpExchangeID, nfsproto.OpCreateSession, nfsproto.OpSequence, nfsproto.OpLookup, nfsproto.OpGetAttr,
		} {
			expect(t, failing(op, nfsproto.ErrDelay, maxDelays).client(t, 1), "/a/junction", referral(1, "/a/junction", "/"))
		}
		c := failing(nfsproto.OpGetAttr, nfsproto.ErrDelay, maxDelays+3).client(t, 1)
		if _, err := c.Resolve(t.Context(), path("/junction")); !errors.Is(err, nfsproto.ErrDelay) {
			t.Errorf("endless delay: %v", err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if _, err := c.Resolve(ctx, path("/junction")); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a deadline within a delay: %v", err)
		}
		expect(t, c, "/junction", referral(1, "/junction", "/"))
	})
}

func TestFailureAfterDelayNamesItsOwnPath(t *testing.T) {
	delayed := false
	p := &peer{fault: func(op nfsproto.Op, at string) nfsproto.Status {
		switch {
		case op == nfsproto.OpLookup && delayed:
			return nfsproto.ErrAccess
		case at == "/a/b":
			delayed = true
			return nfsproto.ErrDelay
		}
		return nfsproto.OK
	}}
	if _, err := p.client(t, 0).Resolve(t.Context(), path("/a/b/c")); fmt.Sprint(err) != `"/a": LOOKUP: NFS4ERR_ACCESS` {
		t.Error(err)
	}
}

func TestSessionsAreDestroyed(t *testing.T) {
	for name, tc := range map[string]struct {
		peer              *peer
		err               string
		sessions, clients int
	}{
		"by Close":               {&peer{}, "<nil>", 1, 1},
		"minor version":          {failing(nfsproto.OpExchangeID, nfsproto.ErrMinorVersMismatch, 1), "MINOR_VERS_MISMATCH", 0, 0},
		"CREATE_SESSION fails":   {failing(nfsproto.OpCreateSession, nfsproto.ErrNoSpc, 1), "NOSPC", 0, 1},
		"RECLAIM_COMPLETE fails": {failing(nfsproto.OpReclaimComplete, nfsproto.ErrInval, 1), "INVAL", 1, 1},
		"too few operations":     {&peer{maxOps: 3}, "allows 3 operations", 1, 1},
	} {
		c, err := tc.peer.dial(t, 2)
		if err == nil {
			err = errors.Join(c.Close(), c.Close())
		}
		sessions, clients := tc.peer.count(nfsproto.OpDestroySession), tc.peer.count(nfsproto.OpDestroyClientID)
		if !strings.Contains(fmt.Sprint(err), tc.err) || sessions != tc.sessions || clients != tc.clients {
			t.Errorf("%s: %v, with %d sessions and %d clients destroyed", name, err, sessions, clients)
		}
	}
}

func TestSilentServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &peer{t: t, maxOps: 100, counts: map[nfsproto.Op]int{}}
		socket, l := newPipe()
		serve(t, l, oncrpc.HandlerFunc(func(c *oncrpc.Call) error {
			if p.count(nfsproto.OpReclaimComplete) > 0 {
				return oncrpc.ErrDrop
			}
			return p.ServeRPC(c)
		}))
		c, err := start(t.Context(), socket, "", Options{Minor: 1})
		if err != nil {
			t.Fatal(err)
		}
		began := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := c.Resolve(ctx, path("/")); !errors.Is(err, context.DeadlineExceeded) {
			t.Error(err)
		}
		if _, err := c.Resolve(t.Context(), path("/")); !errors.Is(err, errSlotUnknown) {
			t.Error(err)
		}
		if err := c.Close(); err == nil || time.Since(began) != time.Second+silentCloseTimeout {
			t.Errorf("Close: %v after %v", err, time.Since(began))
		}
	})
}

func TestDial(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	serve(t, l, oncrpc.HandlerFunc(func(c *oncrpc.Call) error {
		if c.Proc != nfsproto.ProcNull || c.Principal().Flavor != oncrpc.FlavorSys {
			return oncrpc.AuthTooWeak
		}
		return nil
	}))
	for _, reserved := range []bool{false, true} {
		c, err := Dial(t.Context(), l.Addr().String(), Options{ReservedPort: reserved})
		if err != nil {
			t.Fatal(err)
		}
		if err := c.Close(); err != nil || c.RemoteAddr().String() != l.Addr().String() {
			t.Errorf("%v at %v", err, c.RemoteAddr())
		}
	}
	if _, err := Dial(t.Context(), l.Addr().String(), Options{Minor: 1}); !errors.Is(err, oncrpc.AuthTooWeak) {
		t.Error(err)
	}
	if _, err := Dial(t.Context(), l.Addr().String(), Options{Minor: 3}); !strings.Contains(fmt.Sprint(err), "minor version 3") {
		t.Error(err)
	}
}

func TestLocalPortIsUsedAgainAtOnce(t *testing.T) {
	port := 0
	for range 2 {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		serve(t, l, oncrpc.HandlerFunc(func(*oncrpc.Call) error { return nil }))
		socket, err := dialFrom(t.Context(), &net.TCPAddr{Port: port}, l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		port = socket.LocalAddr().(*net.TCPAddr).Port
		_ = socket.Close() // the end that closes first is left in TIME_WAIT
	}
}
