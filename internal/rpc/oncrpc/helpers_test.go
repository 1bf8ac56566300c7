package oncrpc

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	testProgram = 0x20000001
	testVersion = 3
)

// The procedures of service.
const (
	procNull = iota
	procEcho
	procWait // echoes once released; answers 0 alone if it cannot detach
	procWho
	procPanic
	procTooWeak
	procGarbage
	procFail
	procDrop
	procZeros // as many bytes as its argument says
)

// service is the program under test.
type service struct{ release chan struct{} }

func (s *service) ServeRPC(c *Call) error {
	switch c.Proc {
	case procNull:
	case procEcho:
		c.Reply.Fixed(c.Args.Rest())
	case procWait:
		return s.wait(c)
	case procWho:
		p := c.Principal()
		c.Reply.Text(fmt.Sprintf("%d %d:%d %q %d", p.Flavor, p.UID, p.GID, p.Name, c.Protection()))
	case procZeros:
		c.Reply.Fixed(make([]byte, c.Args.Uint32()))
	default:
		c.Reply.Text("to be discarded")
		return failure(c.Proc)
	}
	return nil
}

func failure(proc uint32) error {
	switch proc {
	case procPanic:
		panic("as asked")
	case procTooWeak:
		return fmt.Errorf("wrapped: %w", AuthTooWeak)
	case procGarbage:
		return ErrGarbageArgs
	case procFail:
		return errors.New("as asked")
	case procDrop:
		return ErrDrop
	}
	return ErrProcUnavail
}

func (s *service) wait(c *Call) error {
	length := c.Reply.Reserve()
	ctx, ok := c.Detach()
	if !ok {
		return nil
	}
	if again, ok := c.Detach(); !ok || again != ctx {
		return errors.New("the second Detach differs from the first")
	}
	select {
	case <-s.release:
	case <-ctx.Done():
		return ErrSystem
	}
	c.Reply.Fixed(c.Args.Rest())
	c.Reply.PatchLength(length)
	return nil
}

// rig is a running server.
type rig struct {
	*Server
	t        testing.TB
	listener net.Listener
	release  chan struct{}
}

func serve(t testing.TB, l net.Listener, cfg ServerConfig) *rig {
	s := &service{release: make(chan struct{})}
	cfg.Programs = append(cfg.Programs, Program{Number: testProgram, Version: testVersion, Handler: s}, Program{Number: testProgram, Version: testVersion + 2, Handler: s})
	r := &rig{NewServer(cfg), t, l, s.release}
	served := make(chan error, 1)
	go func() { served <- r.Serve(l) }()
	t.Cleanup(func() {
		r.Close()
		if err := <-served; !errors.Is(err, ErrServerClosed) {
			t.Errorf("Serve returned %v", err)
		}
		if st := r.Stats(); st.Conns != 0 || st.Detached != 0 || st.BufferedBytes != 0 || len(r.peers) != 0 {
			t.Errorf("after Close the server holds %+v and %d addresses", st, len(r.peers))
		}
	})
	return r
}

func serveTCP(t testing.TB, address string, cfg ServerConfig) *rig {
	l, err := net.Listen("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	return serve(t, l, cfg)
}

// servePipes serves in memory, where time can be faked and peers have any address.
func servePipes(t testing.TB, cfg ServerConfig) *rig { return serve(t, newPipeListener(), cfg) }

type pipeListener struct {
	conns  chan net.Conn
	errs   chan error
	closed chan struct{}
	once   sync.Once
}

func newPipeListener() *pipeListener {
	return &pipeListener{conns: make(chan net.Conn), errs: make(chan error), closed: make(chan struct{})}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case c := <-l.conns:
		return c, nil
	case err := <-l.errs:
		return nil, err
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error   { l.once.Do(func() { close(l.closed) }); return nil }
func (l *pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

type pipeFrom struct {
	net.Conn
	addr netip.Addr
}

func (p pipeFrom) RemoteAddr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.AddrPortFrom(p.addr, 700))
}

// wire is the client's end of a connection, spoken to in raw bytes.
type wire struct {
	net.Conn
	t testing.TB
}

func (r *rig) pipe(from string) wire {
	client, server := net.Pipe()
	r.listener.(*pipeListener).conns <- pipeFrom{server, netip.MustParseAddr(from)}
	r.t.Cleanup(func() { client.Close() })
	return wire{client, r.t}
}

func (r *rig) dial() wire {
	c, err := net.Dial("tcp", r.listener.Addr().String())
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { c.Close() })
	return wire{c, r.t}
}

func (w wire) client() *Client {
	c := NewClient(w.Conn, ClientConfig{Program: testProgram, Version: testVersion})
	w.t.Cleanup(func() { c.Close() })
	return c
}

func (w wire) send(parts ...[]byte) {
	w.t.Helper()
	if _, err := w.Write(slices.Concat(parts...)); err != nil {
		w.t.Fatal(err)
	}
}

func (w wire) expect(parts ...[]byte) {
	w.t.Helper()
	want := slices.Concat(parts...)
	got := make([]byte, len(want))
	w.within(time.Minute)
	if n, err := io.ReadFull(w, got); err != nil || !bytes.Equal(got, want) {
		w.t.Fatalf("read %.200x (%v), want %.200x", got[:n], err, want)
	}
}

func (w wire) expectClosed() {
	w.t.Helper()
	w.within(time.Second * 20)
	if n, err := w.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		w.t.Fatalf("read %d bytes (%v), want the end", n, err)
	}
}

// within limits reads. Its only failure, on a closed pipe, shows in the read.
func (w wire) within(d time.Duration) { _ = w.SetReadDeadline(time.Now().Add(d)) }

func (w wire) ping() {
	w.t.Helper()
	w.send(call(99, procNull))
	w.expect(success(99))
}

func words(vs ...uint32) []byte {
	var b []byte
	for _, v := range vs {
		b = binary.BigEndian.AppendUint32(b, v)
	}
	return b
}

func record(parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	return append(words(1<<31|uint32(len(body))), body...)
}

func header(xid, proc uint32) []byte { return words(xid, 0, 2, testProgram, testVersion, proc) }

func call(xid, proc uint32, args ...byte) []byte {
	return record(header(xid, proc), words(0, 0, 0, 0), args)
}

func success(xid uint32, results ...byte) []byte { return record(words(xid, 1, 0, 0, 0, 0), results) }

func sysCall(xid, proc uint32, args ...byte) []byte {
	var e xdr.Encoder
	e.Reset(header(xid, proc))
	if _, err := (AuthSys{Machine: "client", UID: 7, GID: 8, Groups: []uint32{9}}).Seal(&e, args); err != nil {
		panic(err)
	}
	return record(e.Bytes())
}

func pattern(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i % 251)
	}
	return b
}
