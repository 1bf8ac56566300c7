package health

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type handler func(*oncrpc.Call) error

func (h handler) ServeRPC(c *oncrpc.Call) error { return h(c) }

func status(s nfsproto.Status) handler {
	return func(c *oncrpc.Call) error {
		c.Reply.Uint32(uint32(s))
		c.Reply.Text("")
		c.Reply.Uint32(0)
		return nil
	}
}

func fail(err error) handler { return func(*oncrpc.Call) error { return err } }

func serve(t *testing.T, version uint32, h handler) netip.AddrPort {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := oncrpc.NewServer(oncrpc.ServerConfig{Programs: []oncrpc.Program{{Number: nfsproto.Program, Version: version, Handler: h}}})
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { _ = server.Close() })
	return netip.MustParseAddrPort(l.Addr().String())
}

func TestProbe(t *testing.T) {
	onlyNull := func(c *oncrpc.Call) error {
		if c.Proc == nfsproto.ProcNull {
			return nil
		}
		return oncrpc.ErrDrop
	}
	for _, tc := range []struct {
		name    string
		version uint32
		handler handler
		reason  string // empty for alive
	}{
		{"answers", 4, status(nfsproto.OK), ""},
		{"refuses a high port", 4, status(nfsproto.ErrPerm), ""},
		{"wants Kerberos", 4, status(nfsproto.ErrWrongSec), ""},
		{"lacks 4.0", 4, status(nfsproto.ErrMinorVersMismatch), ""},
		{"asks for a delay", 4, status(nfsproto.ErrDelay), ""},
		{"rejects the credential", 4, fail(oncrpc.AuthTooWeak), ""},
		{"answers only NULL", 4, onlyNull, "answer"},
		{"has only NFSv3", 3, status(nfsproto.OK), "no NFSv4 answer"},
		{"fails", 4, fail(oncrpc.ErrSystem), "no NFSv4 answer"},
		{"sends no result", 4, fail(nil), "too short"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			at, timeout := serve(t, tc.version, tc.handler), time.Minute
			if tc.name == "answers only NULL" {
				timeout = 200 * time.Millisecond
			}
			ctx, cancel := context.WithTimeout(t.Context(), timeout)
			defer cancel()
			err := Probe(ctx, []netip.Addr{at.Addr()}, at.Port())
			if (err == nil) != (tc.reason == "") || err != nil && (!strings.Contains(err.Error(), tc.reason) || errors.Is(err, ErrNotAsked)) {
				t.Errorf("got %v, want %q", err, tc.reason)
			}
		})
	}
}

func TestProbeTriesEachAddress(t *testing.T) {
	at, refusing := serve(t, 4, status(nfsproto.OK)), netip.MustParseAddr("127.0.0.9")
	if err := Probe(t.Context(), []netip.Addr{refusing}, at.Port()); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("got %v, want a refusal", err)
	}
	if err := Probe(t.Context(), []netip.Addr{refusing, at.Addr()}, at.Port()); err != nil {
		t.Error(err)
	}
}

func TestOurFailuresAreNoVerdict(t *testing.T) {
	for _, err := range []error{
		Probe(t.Context(), nil, 2049),
		explain(&net.OpError{Op: "dial", Err: os.NewSyscallError("socket", syscall.EMFILE)}),
	} {
		if !errors.Is(err, ErrNotAsked) {
			t.Errorf("%v counts against the server", err)
		}
	}
}
