package rpcbind

import (
	"errors"
	"net"
	"net/netip"
	"testing"

	"go.uber.org/goleak"

	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// Package e2e has the tests against the real rpcbind.
func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// serve runs one program on a free port.
func serve(t *testing.T, prog, version uint32, handle oncrpc.HandlerFunc) netip.AddrPort {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := oncrpc.NewServer(oncrpc.ServerConfig{Programs: []oncrpc.Program{{Number: prog, Version: version, Handler: handle}}})
	go func() { _ = s.Serve(l) }()
	t.Cleanup(func() { _ = s.Close() })
	return l.Addr().(*net.TCPAddr).AddrPort()
}

func TestFindTakesOnlyThePort(t *testing.T) {
	server := serve(t, 100000, 3, func(c *oncrpc.Call) error {
		c.Reply.Text(map[uint32]string{7: "127.0.0.9.8.1", 9: "nonsense"}[c.Args.Uint32()])
		return nil
	})
	if got, err := findAt(t.Context(), server, 7, 1); err != nil || got.String() != "127.0.0.1:2049" {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := findAt(t.Context(), server, 8, 1); !errors.Is(err, ErrNotRegistered) {
		t.Errorf("got %v", err)
	}
	if _, err := findAt(t.Context(), server, 9, 1); err == nil || errors.Is(err, ErrNotRegistered) {
		t.Errorf("got %v", err)
	}
}

func TestFindAsksAPortMapperToo(t *testing.T) {
	server := serve(t, 100000, 2, func(c *oncrpc.Call) error {
		asked := [...]uint32{c.Proc, c.Args.Uint32(), c.Args.Uint32(), c.Args.Uint32()}
		c.Reply.Uint32(map[[4]uint32]uint32{{3, 7, 1, 6}: 2049}[asked])
		return nil
	})
	if got, err := findAt(t.Context(), server, 7, 1); err != nil || got.String() != "127.0.0.1:2049" {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := findAt(t.Context(), server, 8, 1); !errors.Is(err, ErrNotRegistered) {
		t.Errorf("got %v", err)
	}
}

func TestInUse(t *testing.T) {
	null := func(*oncrpc.Call) error { return nil }
	s := Service{7, 1, serve(t, 7, 1, null)}
	for name, tc := range map[string]struct {
		at   netip.AddrPort
		want bool
	}{
		"another server":  {serve(t, 7, 1, null), true},
		"a busy server":   {serve(t, 7, 1, func(*oncrpc.Call) error { return oncrpc.ErrDrop }), true},
		"a closed port":   {netip.AddrPortFrom(netip.MustParseAddr("127.0.0.2"), s.Addr.Port()), false},
		"an earlier life": {netip.AddrPortFrom(netip.IPv4Unspecified(), s.Addr.Port()), false},
	} {
		if got := s.inUse(t.Context(), universal(tc.at)); got != tc.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func FuzzReplies(f *testing.F) {
	for _, address := range []string{"127.0.0.1.8.1", "::.255.255", "::ffff:1.2.3.4.0.0"} {
		f.Add(append(append([]byte{0, 0, 0, 1}, mapping{1, 2, "tcp", address, "0"}.encode()...), 0, 0, 0, 0))
	}
	f.Fuzz(func(t *testing.T, reply []byte) {
		list, _ := decodeMappings(reply)
		for _, m := range list {
			if at, err := parseUniversal(m.address); err == nil {
				if again, err := parseUniversal(universal(at)); again != at {
					t.Errorf("%v became %v, %v", at, again, err)
				}
			}
		}
	})
}
