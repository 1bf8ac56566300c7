package rpcsecgss

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"pgregory.net/rapid"

	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/gss/gsstest"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const alice = "alice@" + gsstest.Realm

var serviceKey = gsstest.Key{Principal: service}

func serveOffline(t testing.TB, cfg ServerConfig) *testServer {
	cfg.Keytab = gsstest.Keytab(t, serviceKey)
	return serve(t, cfg)
}

func ticketOf(t testing.TB, name string) gss.Credentials {
	return gsstest.Ticket{Client: name, Service: serviceKey}.Credentials(t)
}

// send makes one call with no second try. A call that is dropped ends in
// context.DeadlineExceeded, so it wants fake time.
func send(t *testing.T, c *Client, auth oncrpc.ClientAuth, proc uint32) error {
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	_, err := c.rpc.CallAs(ctx, auth, proc, word(7))
	return err
}

func wantIs(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// authFunc makes a function an oncrpc.ClientAuth.
type authFunc func(e *xdr.Encoder, args []byte) (oncrpc.Unseal, error)

func (f authFunc) Seal(e *xdr.Encoder, args []byte) (oncrpc.Unseal, error) { return f(e, args) }

// spoiled flips a bit of the sealed call. A negative offset counts from the end.
func spoiled(auth oncrpc.ClientAuth, offset int) authFunc {
	return func(e *xdr.Encoder, args []byte) (oncrpc.Unseal, error) {
		unseal, err := auth.Seal(e, args)
		e.Bytes()[(offset+e.Len())%e.Len()] ^= 2
		return unseal, err
	}
}

func TestCallsOfAnySizeFromManyGoroutines(t *testing.T) {
	s := serveOffline(t, ServerConfig{})
	for _, protection := range protections() {
		c := s.client(t, ticketOf(t, "alice"), protection)
		wantCaller(t, c, alice, protection)
		var calls sync.WaitGroup
		for _, size := range []int{0, 4, 8, 12, 16, 4096, 1<<20 - 1024} {
			calls.Go(func() {
				args := bytes.Repeat([]byte{byte(size)}, size)
				if got, err := c.Call(t.Context(), procEcho, args); err != nil || !bytes.Equal(got, args) {
					t.Errorf("%d bytes came back as %d: %v", size, len(got), err)
				}
			})
		}
		calls.Wait()
		must(t, c.Close())
	}
	if stats := s.Stats(); stats != (Stats{}) {
		t.Errorf("left behind: %+v", stats)
	}
}

func TestForgedCallsAreNotServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		core, logs := observer.New(zap.WarnLevel)
		s := serveOffline(t, ServerConfig{Logger: zap.New(core)})
		const procOffset, sequenceOffset, serviceOffset, handleOffset = 23, 40, 47, 60
		for _, protection := range protections()[1:] {
			c, other := s.client(t, ticketOf(t, "alice"), protection), s.client(t, ticketOf(t, "mallory"), protection)
			wantIs(t, "procedure", send(t, c, spoiled(c.next(procData), procOffset), procEcho), oncrpc.AuthGSSCredProblem)
			wantIs(t, "sequence", send(t, c, spoiled(c.next(procData), sequenceOffset), procEcho), oncrpc.AuthGSSCredProblem)
			wantIs(t, "handle", send(t, c, spoiled(c.next(procData), handleOffset), procEcho), oncrpc.AuthGSSCredProblem)
			wantIs(t, "body", send(t, c, spoiled(c.next(procData), -1), procEcho), oncrpc.ErrGarbageArgs)
			if protection == oncrpc.Privacy {
				wantIs(t, "downgrade", send(t, c, spoiled(c.next(procData), serviceOffset), procEcho), oncrpc.AuthGSSCredProblem)
			}
			stolen := c.next(procDestroy)
			stolen.context = other.context
			wantIs(t, "another's handle", send(t, c, stolen, nullProc), oncrpc.AuthGSSCredProblem)
			wantIs(t, "control call to a procedure", send(t, c, c.next(procDestroy), procEcho), oncrpc.AuthBadCred)
			wantIs(t, "body of another call", send(t, c, authFunc(func(e *xdr.Encoder, args []byte) (oncrpc.Unseal, error) {
				c.next(procData).encode(e)
				sign(c.context, e.Bytes()).Encode(e)
				body, err := channel{c.context, c.sequence - 1, protection}.wrap(args)
				e.Fixed(body)
				return nil, err
			}), procEcho), oncrpc.ErrGarbageArgs)
			if n := s.served.Load(); n != 0 {
				t.Errorf("%d were served", n)
			}

			// None of that has harmed the context or moved its window.
			call := c.next(procData)
			must(t, send(t, c, call, procEcho))
			wantIs(t, "replay", send(t, c, call, procEcho), context.DeadlineExceeded)
			if n := s.served.Swap(0); n != 1 {
				t.Errorf("a call and its replay were served %d times", n)
			}
		}
		if stats := s.Stats(); stats != (Stats{Contexts: 4, Refused: 11, Replayed: 2}) || logs.Len() != 2 {
			t.Errorf("%+v, with %d lines in the log", stats, logs.Len())
		}
	})
}

func TestForgedRepliesAreNotBelieved(t *testing.T) {
	s := serveOffline(t, ServerConfig{})
	for _, protection := range protections() {
		c := s.client(t, ticketOf(t, "alice"), protection)
		for _, spoilBody := range []bool{false, protection != oncrpc.Unprotected} {
			_, err := c.rpc.CallAs(t.Context(), authFunc(func(e *xdr.Encoder, args []byte) (oncrpc.Unseal, error) {
				unseal, err := c.next(procData).Seal(e, args)
				return func(verifier oncrpc.OpaqueAuth, body []byte) ([]byte, error) {
					if spoilBody {
						body[len(body)-1] ^= 1
					} else {
						verifier.Body[len(verifier.Body)-1] ^= 1
					}
					return unseal(verifier, body)
				}, err
			}), procWho, nil)
			wantIs(t, "reply", err, map[bool]error{false: oncrpc.AuthInvalidResp, true: gss.ErrIntegrity}[spoilBody])
		}
	}
}

func TestContextsEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := serveOffline(t, ServerConfig{})
		c := s.client(t, ticketOf(t, "alice"), oncrpc.Integrity)

		must(t, send(t, c, c.next(procDestroy), nullProc))
		wantIs(t, "destroyed", send(t, c, c.next(procData), procWho), oncrpc.AuthGSSCredProblem)
		wantCaller(t, c, alice, oncrpc.Integrity)

		c.sequence = maxSequence - 2
		must(t, send(t, c, c.next(procData), procWho))
		wantIs(t, "out of numbers", send(t, c, c.next(procData), procWho), oncrpc.AuthGSSCtxProblem)
		wantCaller(t, c, alice, oncrpc.Integrity)

		s.client(t, ticketOf(t, "abandoned"), oncrpc.Integrity)
		for range 13 { // the ticket's hour and the clocks' five minutes, in steps that keep the connection
			must(t, send(t, c, c.next(procData), procWho))
			time.Sleep(5 * time.Minute)
		}
		wantIs(t, "expired", send(t, c, c.next(procData), procWho), oncrpc.AuthGSSCtxProblem)
		_, err := c.Call(t.Context(), procWho, nil)
		wantError(t, err, "have expired; run kinit")
		c.cfg.Credentials = ticketOf(t, "alice")
		wantCaller(t, c, alice, oncrpc.Integrity)
		if n := s.Stats().Contexts; n != 1 {
			t.Errorf("%d contexts are left, want 1", n)
		}
	})
}

func TestNobodyFillsTheTable(t *testing.T) {
	const limit = 8
	for name, flooder := range map[string]func(i int) (principal, address string){
		"principal": func(i int) (string, string) { return "mallory", fmt.Sprint("127.0.1.", i) },
		"address":   func(i int) (string, string) { return fmt.Sprint("user", i), "127.0.1.1" },
		"crowd":     func(i int) (string, string) { return fmt.Sprint("user", i), fmt.Sprint("127.0.1.", i) },
	} {
		t.Run(name, func(t *testing.T) {
			s := serveOffline(t, ServerConfig{MaxContexts: limit})
			idle := s.client(t, ticketOf(t, "alice"), oncrpc.Integrity)
			for i := range 3 * limit {
				principal, address := flooder(i)
				wantCaller(t, connect(t, s.dial(t, address), ticketOf(t, principal), 0), principal+"@"+gsstest.Realm, 0)
			}
			want, kept := 1+limit/4, true
			if name == "crowd" {
				want, kept = limit, false
			}
			if n := s.Stats().Contexts; n != want || s.Knows(idle.handle) != kept || len(s.contexts.queues) > 2*n+1 {
				t.Errorf("%d contexts in %d queues, want %d; the idle one kept: %v", n, len(s.contexts.queues), want, !kept)
			}
			wantCaller(t, idle, alice, oncrpc.Integrity)
		})
	}
}

func TestControlCallsThatAreRefused(t *testing.T) {
	s := serveOffline(t, ServerConfig{})
	rpc := s.dial(t, "127.0.0.1")
	for _, tc := range []struct {
		credential []uint32
		want       error
	}{
		{[]uint32{2, 1, 0, 1, 0}, oncrpc.AuthRejectedCred}, // version
		{[]uint32{2, 0, 0, 1, 0}, oncrpc.AuthBadCred},
		{[]uint32{1, 4, 0, 1, 0}, oncrpc.AuthBadCred}, // procedure
		{[]uint32{1, 0, 0, 0, 0}, oncrpc.AuthBadCred}, // service
		{[]uint32{1, 0, 0, 4, 0}, oncrpc.AuthBadCred},
		{[]uint32{1, 0, 0, 1}, oncrpc.AuthBadCred},
		{[]uint32{1, 1, 0, 1, 4, 9}, oncrpc.AuthBadCred}, // a first request has no handle
		{[]uint32{1, 2, 0, 1, 4, 9}, oncrpc.AuthRejectedCred},
		{[]uint32{1, 0, 0, 1, 4, 9}, oncrpc.AuthGSSCredProblem},
		{[]uint32{1, 1, 99, 99, 0}, nil}, // the answer is a GSS status
	} {
		body, err := rpc.CallAs(t.Context(), authFunc(func(e *xdr.Encoder, _ []byte) (oncrpc.Unseal, error) {
			cred := oncrpc.OpaqueAuth{Flavor: oncrpc.FlavorGSS}
			for _, n := range tc.credential {
				cred.Body = append(cred.Body, word(n)...)
			}
			cred.Encode(e)
			oncrpc.OpaqueAuth{}.Encode(e)
			e.Text("no token")
			return nil, nil
		}), nullProc, nil)
		wantIs(t, fmt.Sprint(tc.credential), err, tc.want)
		if err == nil && !bytes.Equal(body, initResult{major: majorDefective}.encode()) {
			t.Errorf("got %x", body)
		}
	}
}

func TestWindowMatchesASet(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var w window
		seen, highest := map[uint32]bool{}, 0
		steps := rapid.OneOf(rapid.IntRange(-3, 3), rapid.IntRange(-windowSize-2, -windowSize+2),
			rapid.IntRange(windowSize-2, windowSize+2), rapid.IntRange(-2*windowSize, 2*windowSize))
		for _, step := range rapid.SliceOfN(steps, 50, 200).Draw(t, "steps") {
			n := max(highest+step, 0)
			highest = max(highest, n)
			if want := !seen[uint32(n)] && highest-n < windowSize; w.admit(uint32(n)) != want {
				t.Fatalf("%d, with %d the highest: want %v", n, highest, want)
			}
			seen[uint32(n)] = true
		}
	})
}

func FuzzMessages(f *testing.F) {
	c := serveOffline(f, ServerConfig{}).client(f, ticketOf(f, "alice"), oncrpc.Privacy)
	var e xdr.Encoder
	c.next(procData).encode(&e)
	f.Add(e.Bytes()[8:])
	f.Add(initResult{handle: c.handle, window: windowSize, token: []byte("token")}.encode())
	for _, protection := range protections() {
		body, err := channel{c.context, 1, protection}.wrap(word(7))
		must(f, err)
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if cred, err := parseCredential(data); err == nil && (cred.proc > procDestroy || cred.protection > oncrpc.Privacy) {
			t.Errorf("accepted %+v", cred)
		}
		if r, err := parseInitResult(data); err == nil && len(r.encode()) > len(data) {
			t.Errorf("read more than there was: %+v", r)
		}
		// The server made none of these, and our own bodies must not come back as its.
		for _, protection := range protections()[1:] {
			if _, err := (channel{c.context, 1, protection}).unwrap(data); err == nil {
				t.Errorf("unwrapped with protection %d", protection)
			}
		}
	})
}
