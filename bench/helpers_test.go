package bench

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/fedgate/fedgate/bench/internal/floor"
)

// patience is a time limit that only a failing test reaches.
const patience = 2 * time.Minute

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// answerer returns what to send for the n-th call of a connection, given the floor's
// reply to it. Nil closes the connection.
type answerer func(n int, reply []byte) []byte

func (a answerer) serve(conn net.Conn) {
	defer conn.Close()
	for n := 0; ; n++ {
		call, err := readCall(conn)
		if err != nil {
			return
		}
		reply := floor.Reply()
		copy(reply[markSize:], call[:4])
		if reply = a(n, reply); reply == nil {
			return
		}
		if _, err := conn.Write(reply); err != nil {
			return
		}
	}
}

func honest(_ int, reply []byte) []byte { return reply }

// scripted starts a server. check answers the first connection, which is the
// independent client's, and load the others.
func scripted(t *testing.T, check, load answerer) string {
	t.Helper()
	return listen(t, func(listener net.Listener) {
		var all sync.WaitGroup
		defer all.Wait()
		for a := check; ; a = load {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			serve := a.serve
			all.Go(func() { serve(conn) })
		}
	})
}

func listen(t *testing.T, serve func(net.Listener)) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var server sync.WaitGroup
	server.Go(func() { serve(listener) })
	t.Cleanup(func() {
		listener.Close()
		server.Wait()
	})
	return listener.Addr().String()
}

// floorConfig asks for n junctions, to each of which the floor's reply is right.
func floorConfig(address string, n, count int) Config {
	cfg := Config{Address: address, Count: count, Duration: patience, Timeout: patience}
	for i := range n {
		cfg.Junctions = append(cfg.Junctions, Junction{fmt.Sprint("/home/", i), floor.Locations()})
	}
	return cfg
}

// piped returns a run that is past its check, with a server in memory.
func piped(t testing.TB, cfg Config, a answerer) *run {
	t.Helper()
	r := &run{Config: cfg.withDefaults(), dial: func(context.Context, int) (net.Conn, error) {
		ours, theirs := net.Pipe()
		go a.serve(theirs)
		return ours, nil
	}}
	if err := r.encodeJunctions(nil); err != nil {
		t.Fatal(err)
	}
	return r
}

func mustRun(t *testing.T, cfg Config) *Result {
	t.Helper()
	r, err := Run(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// setWord changes the reply's word at offset, which counts from after the mark.
func setWord(offset int, value uint32) func([]byte) []byte {
	return func(reply []byte) []byte {
		binary.BigEndian.PutUint32(reply[markSize+offset:], value)
		return reply
	}
}

func replace(old, with string) func([]byte) []byte {
	return func(reply []byte) []byte { return bytes.Replace(reply, []byte(old), []byte(with), 1) }
}

func resize(by int) func([]byte) []byte {
	return func(reply []byte) []byte {
		reply = append(reply, 0, 0, 0, 0)[:len(reply)+by]
		return setWord(-markSize, lastFragment|uint32(len(reply)-markSize))(reply)
	}
}
