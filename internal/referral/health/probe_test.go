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

	"github.com/fedgate/fedgate/internal/mountopt"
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
		options string
		reason  string // empty for alive
	}{
		{"answers", 4, status(nfsproto.OK), "", ""},
		{"refuses a high port", 4, status(nfsproto.ErrPerm), "", ""},
		{"refuses the host", 4, status(nfsproto.ErrAccess), "", ""},
		{"exports nothing to it", 4, status(nfsproto.ErrNoEnt), "", ""},
		{"wants Kerberos", 4, status(nfsproto.ErrWrongSec), "", ""},
		{"lacks 4.0", 4, status(nfsproto.ErrMinorVersMismatch), "", ""},
		{"rejects the credential", 4, fail(oncrpc.AuthTooWeak), "", ""},
		{"asks for a delay", 4, status(nfsproto.ErrDelay), "", "answers NFS4ERR_DELAY"},
		{"has a fault", 4, status(nfsproto.ErrServerFault), "", "answers NFS4ERR_SERVERFAULT"},
		{"has lost its disk", 4, status(nfsproto.ErrIO), "", "answers NFS4ERR_IO"},
		{"has lost its root", 4, status(nfsproto.ErrStale), "", "answers NFS4ERR_STALE"},
		{"answers only NULL", 4, onlyNull, "", "answer"},
		{"fails", 4, fail(oncrpc.ErrSystem), "", "no NFSv4 answer"},
		{"sends no result", 4, fail(nil), "", "too short"},
		{"has NFSv3, as asked", 3, onlyNull, "vers=3", ""},
		{"has NFSv3, by negotiation", 3, onlyNull, "", ""},
		{"has NFSv3, and refuses the host", 3, fail(oncrpc.AuthTooWeak), "vers=3", ""},
		{"lacks NFSv4", 3, onlyNull, "vers=4.1", "no NFSv4 answer"},
		{"lacks NFSv3", 4, status(nfsproto.OK), "vers=3", "no NFSv3 answer"},
		{"has TCP beside UDP", 3, onlyNull, "vers=3,udp", ""},
		{"has only NFSv2", 2, onlyNull, "vers=2", errForeign.Error()},
	} {
		t.Run(tc.name, func(t *testing.T) {
			at, timeout := serve(t, tc.version, tc.handler), time.Minute
			if tc.name == "answers only NULL" {
				timeout = 200 * time.Millisecond
			}
			ctx, cancel := context.WithTimeout(t.Context(), timeout)
			defer cancel()
			err := Probe(ctx, []netip.Addr{at.Addr()}, at.Port(), MountingOf(mountopt.MustParse(tc.options)).Way, nil)
			if (err == nil) != (tc.reason == "") || err != nil && (!strings.Contains(err.Error(), tc.reason) || errors.Is(err, ErrNotAsked)) {
				t.Errorf("got %v, want %q", err, tc.reason)
			}
		})
	}
}

func TestProbeTriesEachAddress(t *testing.T) {
	at, refusing := serve(t, 4, status(nfsproto.OK)), netip.MustParseAddr("127.0.0.9")
	if err := Probe(t.Context(), []netip.Addr{refusing}, at.Port(), V4, nil); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("got %v, want a refusal", err)
	}
	if err := Probe(t.Context(), []netip.Addr{refusing, at.Addr()}, at.Port(), V4, nil); !errors.Is(err, halfError{refusing, syscall.ECONNREFUSED}) {
		t.Errorf("got %v, want a refusal at one address", err)
	}
}

func TestProbeOfServerThatHangsUp(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	go func() {
		if c, err := l.Accept(); err == nil {
			_ = c.Close()
		}
	}()
	at := netip.MustParseAddrPort(l.Addr().String())
	if err := Probe(t.Context(), []netip.Addr{at.Addr()}, at.Port(), Negotiated, nil); !errors.Is(err, errHungUp) {
		t.Errorf("got %v", err)
	}
}

func TestOurFailuresAreNoVerdict(t *testing.T) {
	for _, err := range []error{
		Probe(t.Context(), nil, 2049, V4, nil),
		explain(&net.OpError{Op: "dial", Err: os.NewSyscallError("socket", syscall.EMFILE)}, 4, netip.AddrPort{}),
		explain(&net.OpError{Op: "dial", Err: os.NewSyscallError("connect", syscall.EPERM)}, 4, netip.AddrPort{}),
	} {
		if !errors.Is(err, ErrNotAsked) {
			t.Errorf("%v counts against the server", err)
		}
	}
}
