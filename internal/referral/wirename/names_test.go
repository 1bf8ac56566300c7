package wirename

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/fedgate/fedgate/internal/fedfs"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// fakeDNS gives all names one answer, which a test may replace.
type fakeDNS struct {
	answer  atomic.Pointer[fakeAnswer]
	queries atomic.Int64
}

type fakeAnswer struct {
	after time.Duration
	addrs []string
	err   error
}

func (d *fakeDNS) resolve(ctx context.Context, _ string) (addrs []netip.Addr, _ error) {
	d.queries.Add(1)
	a := d.answer.Load()
	if a.after > 0 {
		select {
		case <-time.After(a.after):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	for _, text := range a.addrs {
		addrs = append(addrs, netip.MustParseAddr(text))
	}
	return addrs, a.err
}

func start(t *testing.T, answer fakeAnswer) (*Names, *fakeDNS) {
	dns := new(fakeDNS)
	dns.answer.Store(&answer)
	n := New(Config{Resolve: dns.resolve, Keep: func(host string) bool { return host == "kept.test" }})
	t.Cleanup(n.Close)
	return n, dns
}

func server(t *testing.T, text string) fedfs.Server {
	s, err := fedfs.ParseServer(text)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// wantNow lets time pass, and checks the addresses that a caller then gets without waiting.
func wantNow(t *testing.T, n *Names, after time.Duration, name, want string) {
	t.Helper()
	time.Sleep(after)
	synctest.Wait()
	if answer, pending := n.Lookup(server(t, name)); fmt.Sprint(answer.Addrs) != want || pending != nil {
		t.Fatalf("got %v (pending: %t), want %s", answer.Addrs, pending != nil, want)
	}
}

func TestSpell(t *testing.T) {
	dual := fakeAnswer{addrs: []string{"2001:db8::9", "127.0.0.9", "::ffff:127.0.0.5", "2001:db8::5"}}
	none := fakeAnswer{err: errors.New("no")}
	for _, tc := range []struct {
		dns            fakeAnswer
		server, client string
		form           Form
		want           Spelling
	}{
		{dual, "a.test", "127.0.0.1", AsName, Spelling{First: "a.test"}},
		{dual, "a.test", "127.0.0.1", AsAddress, Spelling{First: "127.0.0.5"}},
		{dual, "a.test", "::1", AsAddress, Spelling{First: "2001:db8::5"}},
		{dual, "a.test", "127.0.0.1", AsBoth, Spelling{"a.test", "127.0.0.5"}},
		{fakeAnswer{addrs: []string{"127.0.0.5"}}, "a.test", "::1", AsAddress, Spelling{First: "127.0.0.5"}},
		{fakeAnswer{addrs: []string{"::1"}}, "a.test", "127.0.0.1", AsAddress, Spelling{First: "::1"}},
		{dual, "a.test:20049", "127.0.0.1", AsName, Spelling{First: "127.0.0.5.78.81"}},
		{dual, "a.test:20049", "127.0.0.1", AsBoth, Spelling{First: "127.0.0.5.78.81"}},
		{none, "a.test", "127.0.0.1", AsAddress, Spelling{First: "a.test"}},
		{none, "a.test", "127.0.0.1", AsBoth, Spelling{First: "a.test"}},
		{none, "a.test:20049", "127.0.0.1", AsBoth, Spelling{}},
		{none, "127.0.0.2", "::1", AsBoth, Spelling{First: "127.0.0.2"}},
		{none, "[::1]:257", "127.0.0.1", AsName, Spelling{First: "::1.1.1"}},
	} {
		synctest.Test(t, func(t *testing.T) {
			n, dns := start(t, tc.dns)
			s, client := server(t, tc.server), netip.MustParseAddr(tc.client)
			n.Spell(s, tc.form, client)
			synctest.Wait()
			if got, pending := n.Spell(s, tc.form, client); got != tc.want || pending != nil {
				t.Errorf("%+v: got %q", tc, got)
			}
			_, literal := s.Addr()
			if needless := literal || tc.form == AsName && s.Port() == fedfs.NFSPort; needless && dns.queries.Load() > 0 {
				t.Errorf("%+v: DNS was asked", tc)
			}
		})
	}
}

func TestDeadDNSIsWaitedForOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, dns := start(t, fakeAnswer{after: time.Hour})
		began := time.Now()
		if answer := n.Await(t.Context(), server(t, "a.test")); answer.Err == nil || time.Since(began) != MaxWait {
			t.Fatalf("got %+v after %v", answer, time.Since(began))
		}
		for range 600 {
			wantNow(t, n, time.Second, "a.test", "[]")
		}
		if got := dns.queries.Load(); got > 12 {
			t.Errorf("%d queries in 10 minutes", got)
		}
		dns.answer.Store(&fakeAnswer{addrs: []string{"127.0.0.2"}})
		wantNow(t, n, lookupTimeout+refreshAfter, "a.test", "[127.0.0.2]")
	})
}

func TestAnswersOverTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, dns := start(t, fakeAnswer{after: 5 * time.Second, addrs: []string{"127.0.0.2"}})
		n.Await(t.Context(), server(t, "a.test"))
		wantNow(t, n, 3*time.Second, "a.test", "[127.0.0.2]") // too late for the first caller
		for _, step := range []struct {
			dns   fakeAnswer
			want  string
			moves bool
		}{
			{fakeAnswer{addrs: []string{"127.0.0.2"}}, "[127.0.0.2]", false},
			{fakeAnswer{addrs: []string{"127.0.0.3"}}, "[127.0.0.3]", true},
			{fakeAnswer{err: &net.DNSError{IsTimeout: true}}, "[127.0.0.3]", false},
			{fakeAnswer{err: &net.DNSError{IsNotFound: true}}, "[]", true},
		} {
			generation := n.Generation()
			dns.answer.Store(&step.dns)
			wantNow(t, n, refreshAfter, "a.test", step.want)
			if moved := n.Generation() != generation; moved != step.moves {
				t.Errorf("%+v: the generation moved: %t", step, moved)
			}
		}
	})
}

func TestUnusedNamesAreForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _ := start(t, fakeAnswer{after: time.Millisecond, addrs: []string{"127.0.0.2"}})
		for _, name := range []string{"idle.test", "kept.test", "used.test"} {
			n.Await(t.Context(), server(t, name))
		}
		for range 3 {
			wantNow(t, n, forgetAfter/2, "used.test", "[127.0.0.2]")
		}
		wantNow(t, n, 0, "kept.test", "[127.0.0.2]")
		if _, pending := n.Lookup(server(t, "idle.test")); pending == nil {
			t.Error("the idle name is still known")
		}
	})
}

func TestLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _ := start(t, fakeAnswer{addrs: []string{"127.0.0.2"}})
		n.count.Store(maxNames - 1)
		if answer := n.Await(t.Context(), server(t, "last.test")); answer.Err != nil {
			t.Error(answer.Err)
		}
		if answer := n.Await(t.Context(), server(t, "over.test")); !errors.Is(answer.Err, errFull) {
			t.Errorf("got %+v", answer)
		}
	})
}
