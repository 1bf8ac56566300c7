package oncrpc

import (
	"context"
	"crypto/tls"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fedgate/fedgate/internal/lab/pki"
)

func probeCall(proc uint32) []byte { return record(header(1, proc), words(7, 0, 0, 0)) }

func agreed() []byte { return record(words(1, 1, 0, 0, 8), []byte("STARTTLS"), words(0)) }

func denied(xid uint32, why AuthError) []byte { return record(words(xid, 1, 1, 1, uint32(why))) }

func (w wire) startTLS(cfg *tls.Config) (wire, error) {
	secure, err := StartTLS(w.t.Context(), w.Conn, "gw.test:2049", ClientConfig{Program: testProgram, Version: testVersion, TLS: cfg})
	return wire{secure, w.t}, err
}

func TestTransports(t *testing.T) {
	ca := pki.NewAuthority(t)
	server, client := ca.Issue(t, "gw.test"), ca.Issue(t, "client.test")
	for least := range MutualTLS + 1 {
		r := serveTCP(t, "127.0.0.1:0", ServerConfig{TLS: ca.Config(server), Least: least})
		for transport, cfg := range []*tls.Config{Clear: nil, TLS: ca.Config(), MutualTLS: ca.Config(client)} {
			w := r.dial()
			w.ping()
			if cfg != nil {
				var err error
				if w, err = w.startTLS(cfg); err != nil {
					t.Fatal(err)
				}
				if state := w.Conn.(*tls.Conn).ConnectionState(); state.NegotiatedProtocol != "sunrpc" {
					t.Errorf("negotiated %q", state.NegotiatedProtocol)
				}
				w.send(probeCall(procNull))
				w.expect(denied(1, AuthBadCred))
			}
			large := pattern(100_000)
			if w.send(call(2, procEcho, large...)); Transport(transport) < least {
				w.expect(denied(2, AuthTooWeak))
			} else {
				w.expect(success(2, large...))
			}
		}
	}
}

func TestAnUnverifiedCertificateIsNotEnough(t *testing.T) {
	ca := pki.NewAuthority(t)
	cfg := ca.Config(ca.Issue(t, "gw.test"))
	cfg.ClientAuth = tls.RequestClientCert
	w, err := serveTCP(t, "127.0.0.1:0", ServerConfig{TLS: cfg, Least: MutualTLS}).dial().startTLS(ca.Config(ca.Issue(t, "client.test")))
	if err != nil {
		t.Fatal(err)
	}
	w.send(call(2, procEcho))
	w.expect(denied(2, AuthTooWeak))
}

func TestRefusedHandshakes(t *testing.T) {
	ca, other := pki.NewAuthority(t), pki.NewAuthority(t)
	if _, err := serveTCP(t, "127.0.0.1:0", ServerConfig{}).dial().startTLS(ca.Config()); !errors.Is(err, ErrNoTLS) {
		t.Errorf("a server without TLS: %v", err)
	}
	r := serveTCP(t, "127.0.0.1:0", ServerConfig{TLS: ca.Config(ca.Issue(t, "gw.test"))})
	misnamed := ca.Config()
	misnamed.ServerName = "other.test"
	for name, cfg := range map[string]*tls.Config{"another authority": other.Config(), "another name": misnamed} {
		if _, err := r.dial().startTLS(cfg); !errors.Is(err, ErrHandshake) {
			t.Errorf("%s: %v", name, err)
		}
	}
	// In TLS 1.3 a client learns only from its first reply that its certificate was refused.
	if w, err := r.dial().startTLS(ca.Config(other.Issue(t, "client.test"))); err != nil {
		t.Error(err)
	} else if _, err := w.client().Call(t.Context(), procNull, nil); !errors.Is(err, ErrConnLost) {
		t.Errorf("a stranger's certificate: %v", err)
	}
	w, old := r.dial(), ca.Config()
	old.ServerName, old.MaxVersion = "gw.test", tls.VersionTLS12
	w.send(probeCall(procNull))
	if w.expect(agreed()); tls.Client(w, old).HandshakeContext(t.Context()) == nil {
		t.Error("TLS 1.2 was accepted")
	}
}

func TestClearTextNeverCountsAsProtected(t *testing.T) {
	ca := pki.NewAuthority(t)
	r := servePipes(t, ServerConfig{TLS: ca.Config(ca.Issue(t, "gw.test"))})
	for _, smuggled := range [][]byte{call(2, procEcho), call(2, procEcho)[:1]} {
		w := r.pipe("127.0.0.1")
		w.send(probeCall(procNull), smuggled)
		w.expectClosed()
	}
	w := r.pipe("127.0.0.1")
	w.send(probeCall(procEcho))
	w.expect(denied(1, AuthBadCred))
	w.send(call(2, procWait), probeCall(procNull))
	w.expect(denied(1, AuthFailed))

	w = r.pipe("127.0.0.1")
	w.send(probeCall(procNull))
	w.expect(agreed())
	w.send(call(2, procEcho)[:1])
	w.expectClosed()
}

func TestHandshakeLimits(t *testing.T) {
	ca := pki.NewAuthority(t)
	cfg := ServerConfig{TLS: ca.Config(ca.Issue(t, "gw.test")), Limits: Limits{MaxHandshakes: 2, MaxHandshakesPerAddr: 1}}
	synctest.Test(t, func(t *testing.T) {
		r, began := servePipes(t, cfg), time.Now()
		probed := func(from string) wire {
			w := r.pipe(from)
			w.send(probeCall(procNull))
			synctest.Wait()
			return w
		}
		first, same, second, third := probed("127.0.0.1"), probed("127.0.0.1"), probed("127.0.0.2"), probed("127.0.0.3")
		first.expect(agreed())
		second.expect(agreed())
		if r.pipe("127.0.0.1").ping(); time.Since(began) != 0 {
			t.Errorf("two handshakes and a clear call took %v", time.Since(began))
		}
		for _, w := range []wire{same, third} {
			if w.expect(agreed()); time.Since(began) < 10*time.Second || time.Since(began) > 12*time.Second {
				t.Errorf("a handshake over the limit began after %v", time.Since(began))
			}
		}
		first.expectClosed()
	})
}

func TestStartTLSEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := servePipes(t, ServerConfig{Authenticators: map[Flavor]Authenticator{flavorTLS: dropAuthenticator{}}})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := Start(ctx, r.pipe("127.0.0.1"), "gw.test:2049", ClientConfig{TLS: new(tls.Config)}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}

type dropAuthenticator struct{}

func (dropAuthenticator) Authenticate(*AuthRequest, *AuthResult) error { return ErrDrop }
