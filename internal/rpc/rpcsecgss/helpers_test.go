package rpcsecgss

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	program = 100418
	service = "fedfs-admin/localhost"

	procWho  = 1
	procEcho = 2
)

func protections() []oncrpc.Protection {
	return []oncrpc.Protection{oncrpc.Unprotected, oncrpc.Integrity, oncrpc.Privacy}
}

// testServer is a Server behind an RPC server, which it reaches through pipes.
type testServer struct {
	*Server
	served atomic.Int64 // calls that reached the handler
	conns  chan net.Conn
}

func serve(t testing.TB, cfg ServerConfig) *testServer {
	t.Helper()
	cfg.Service = "fedfs-admin"
	auth, err := NewServer(cfg)
	must(t, err)
	s := &testServer{Server: auth, conns: make(chan net.Conn)}
	serveRPC(t, &pipeListener{conns: s.conns, closed: make(chan struct{})}, auth, s)
	return s
}

func serveRPC(t testing.TB, l net.Listener, auth *Server, handler oncrpc.Handler) {
	rpc := oncrpc.NewServer(oncrpc.ServerConfig{
		Programs:       []oncrpc.Program{{Number: program, Version: 1, Handler: handler}},
		Authenticators: map[oncrpc.Flavor]oncrpc.Authenticator{oncrpc.FlavorGSS: auth},
	})
	done := make(chan error)
	go func() { done <- rpc.Serve(l) }()
	t.Cleanup(func() {
		_ = rpc.Close()
		if err := <-done; !errors.Is(err, oncrpc.ErrServerClosed) {
			t.Error(err)
		}
		if n := rpc.Stats().Panics; n > 0 {
			t.Errorf("%d panics", n)
		}
	})
}

func (s *testServer) ServeRPC(c *oncrpc.Call) error {
	s.served.Add(1)
	if c.Proc == procWho {
		c.Reply.Text(fmt.Sprint(c.Principal().Name, " ", c.Protection()))
	} else {
		c.Reply.Fixed(c.Args.Rest())
	}
	return nil
}

type pipeListener struct {
	conns   chan net.Conn
	closed  chan struct{}
	closing atomic.Bool
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	if !l.closing.Swap(true) {
		close(l.closed)
	}
	return nil
}

func (l *pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

// pipeFrom is a pipe that seems to come from an address.
type pipeFrom struct {
	net.Conn
	ip string
}

func (p pipeFrom) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(p.ip), Port: 700} }

func (s *testServer) dial(t testing.TB, from string) *oncrpc.Client {
	near, far := net.Pipe()
	s.conns <- pipeFrom{far, from}
	rpc := oncrpc.NewClient(near, oncrpc.ClientConfig{Program: program, Version: 1})
	t.Cleanup(func() { _ = rpc.Close() })
	return rpc
}

func (s *testServer) client(t testing.TB, creds gss.Credentials, protection oncrpc.Protection) *Client {
	t.Helper()
	return connect(t, s.dial(t, "127.0.0.1"), creds, protection)
}

func connect(t testing.TB, rpc *oncrpc.Client, creds gss.Credentials, protection oncrpc.Protection) *Client {
	t.Helper()
	c, err := NewClient(t.Context(), rpc, ClientConfig{Credentials: creds, Service: service, Protection: protection})
	must(t, err)
	return c
}

func wantCaller(t *testing.T, c *Client, name string, protection oncrpc.Protection) {
	t.Helper()
	results, err := c.Call(t.Context(), procWho, nil)
	if got, want := xdr.NewDecoder(results).Text(1024), fmt.Sprint(name, " ", protection); err != nil || got != want {
		t.Errorf("the server sees %q, %v; want %q", got, err, want)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
