package peer

import (
	"io"
	"net"
	"os"
	"slices"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestListener(t *testing.T) {
	t.Chdir(t.TempDir())
	socket, err := net.ListenUnix("unix", &net.UnixAddr{Name: "s"})
	must(t, err)
	l := Listener(socket, 1)
	defer l.Close()
	dial := func() net.Conn {
		conn, err := net.Dial("unix", "s")
		must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	dial()
	first, err := l.Accept()
	must(t, err)
	if p := first.RemoteAddr().(Process); int(p.UID) != os.Geteuid() || int(p.PID) != os.Getpid() || !slices.Contains(p.GIDs, uint32(os.Getegid())) {
		t.Errorf("the peer is %#v", p)
	}
	accepted := make(chan net.Conn)
	go func() {
		conn, _ := l.Accept()
		accepted <- conn
	}()
	_, err = io.ReadAll(dial()) // one too many is closed
	must(t, err)
	must(t, first.Close())
	dial()
	must(t, (<-accepted).Close())
}

func TestNamesThatAreNotInFiles(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("PATH", dir)
	p := Process{UID: 3_000_000_001, GIDs: []uint32{3_000_000_002, 3_000_000_003}, login: 0}
	must(t, os.WriteFile(dir+"/getent", []byte("#!/bin/sh\necho \"in-$1:x:$2:\"; exit 2\n"), 0o700))
	by, err := p.Author(t.Context())
	must(t, err)
	want := []string{"group:3000000002", "group:3000000003", "group:in-group", "user:3000000001", "user:in-passwd"}
	if slices.Sort(by.Caller.Names); by.Person != "user:in-passwd" || !slices.Equal(by.Caller.Names, want) {
		t.Errorf("got %s with %q", by.Person, by.Caller.Names)
	}
	must(t, os.WriteFile(dir+"/getent", []byte("#!/bin/sh\nexit 1\n"), 0o700))
	if _, err := p.Author(t.Context()); err == nil {
		t.Error("a failure passed for no name")
	}
}
