package oncrpc

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestReplies(t *testing.T) {
	none := words(0, 0, 0, 0)
	accepted := func(tail ...uint32) []byte { return record(words(1, 1, 0, 0, 0), words(tail...)) }
	denied := func(tail ...uint32) []byte { return record(words(1, 1, 1), words(tail...)) }
	sys := func(name, groups int, verifier uint32) []byte {
		body := slices.Concat(words(0, uint32(name)), make([]byte, (name+3)&^3),
			words(7, 8, uint32(groups)), make([]byte, 4*groups))
		return record(header(1, procNull), words(1, uint32(len(body))), body, words(verifier, 0))
	}
	noneOf := func(n int) []byte {
		return record(header(1, procNull), words(0, uint32(n)), make([]byte, n), words(0, 0))
	}
	const replyHeader = 24
	for name, tc := range map[string]struct{ call, reply []byte }{
		"echo":              {call(1, procEcho, 1, 2, 3, 4), success(1, 1, 2, 3, 4)},
		"RPC version":       {record(words(1, 0, 3)), denied(0, 2, 2)},
		"program":           {record(words(1, 0, 2, 5, 1, 0), none), accepted(1)},
		"version":           {record(words(1, 0, 2, testProgram, 4, 0), none), accepted(2, 3, 5)},
		"procedure":         {call(1, 77), accepted(3)},
		"garbage":           {call(1, procGarbage), accepted(4)},
		"failure":           {call(1, procFail), accepted(5)},
		"panic":             {call(1, procPanic), accepted(5)},
		"largest reply":     {call(1, procZeros, words(MaxRecord-replyHeader)...), success(1, make([]byte, MaxRecord-replyHeader)...)},
		"reply too large":   {call(1, procZeros, words(MaxRecord-replyHeader+4)...), accepted(5)},
		"handler denies":    {call(1, procTooWeak), denied(1, 5)},
		"dropped":           {call(1, procDrop), nil},
		"a reply":           {success(1), nil},
		"unknown flavour":   {record(header(1, 0), words(3, 0, 0, 0)), denied(1, 1)},
		"no credential":     {record(header(1, 0)), denied(1, 1)},
		"no verifier":       {record(header(1, 0), words(0, 0)), denied(1, 3)},
		"wrong verifier":    {record(header(1, 0), words(0, 0, 1, 0)), denied(1, 3)},
		"credential of 400": {noneOf(400), success(1)},
		"credential of 404": {noneOf(404), denied(1, 1)},
		"largest AUTH_SYS":  {sys(255, 16, 0), success(1)},
		"long machine name": {sys(256, 0, 0), denied(1, 1)},
		"17 groups":         {sys(0, 17, 0), denied(1, 1)},
		"AUTH_SYS verifier": {sys(0, 0, 1), denied(1, 3)},
	} {
		t.Run(name, func(t *testing.T) {
			w := servePipes(t, ServerConfig{}).pipe("127.0.0.1")
			w.send(call(2, procNull), tc.call, call(3, procNull))
			w.expect(success(2), tc.reply, success(3))
		})
	}
}

func TestBadStreamClosesAfterEarlierReplies(t *testing.T) {
	for name, stream := range map[string][]byte{
		"empty record":  record(),
		"short header":  record(words(1, 0, 2, testProgram)),
		"message type":  record(words(1, 2, 2, testProgram, testVersion, 0, 0, 0, 0, 0)),
		"length":        words(1<<31 | (MaxRecord + 1)),
		"sum of pieces": words(4, 0, MaxRecord-3),
		"HTTP":          []byte("GET / HTTP/1.1\r\n"),
	} {
		t.Run(name, func(t *testing.T) {
			r := servePipes(t, ServerConfig{})
			w := r.pipe("127.0.0.1")
			w.send(call(1, procNull), stream)
			w.expect(success(1))
			w.expectClosed()
			if got := r.Stats().Broken; got != 1 {
				t.Errorf("Broken = %d", got)
			}
		})
	}
}

func TestPipelinedRepliesShareOneWrite(t *testing.T) {
	w := servePipes(t, ServerConfig{}).pipe("127.0.0.1")
	w.send(slices.Repeat(call(1, procNull), 16))
	// One Read of a pipe takes from one Write.
	if n, err := w.Read(make([]byte, 4096)); n != 16*len(success(1)) {
		t.Errorf("the first write had %d bytes (%v)", n, err)
	}
}

func TestHandlerSees(t *testing.T) {
	for _, address := range []string{"127.0.0.1:0", "[::1]:0"} {
		type view struct {
			conn          *Conn
			principal     Principal
			size, replied int
		}
		views := make(chan view, 2)
		r := serveTCP(t, address, ServerConfig{Programs: []Program{{Number: testProgram, Version: testVersion, Handler: HandlerFunc(func(c *Call) error {
			c.Reply.Uint32(5)
			views <- view{c.Conn(), c.Principal(), c.Size(), c.ReplySize()}
			return nil
		})}}})
		w := r.dial()
		w.send(call(1, 0), sysCall(2, 0))
		w.expect(success(1, 0, 0, 0, 5), success(2, 0, 0, 0, 5))
		first, second := <-views, <-views
		conn := first.conn
		if first != (view{conn, Principal{}, 40, 28}) || second != (view{conn, Principal{FlavorSys, 7, 8, ""}, 72, 28}) {
			t.Errorf("the handler saw %+v and %+v", first, second)
		}
		if conn.RemoteAddr().String() != w.LocalAddr().String() || conn.LocalAddr().String() != w.RemoteAddr().String() {
			t.Errorf("the connection is from %v to %v", conn.RemoteAddr(), conn.LocalAddr())
		}
		if conn.Closed() {
			t.Error("closed too early")
		}
		w.Close()
		if <-conn.Context().Done(); !conn.Closed() {
			t.Error("not closed")
		}
	}
}

func TestDetachedCallKeepsItsBytesAndHoldsUpNobody(t *testing.T) {
	for _, size := range []int{8, 2000, 3 * windowSize} {
		synctest.Test(t, func(t *testing.T) {
			r := servePipes(t, ServerConfig{})
			w := r.pipe("127.0.0.1")
			args, noise := pattern(size), slices.Repeat([]byte{0xff}, 3000)
			go w.send(call(1, procNull), call(2, procWait, args...), call(3, procEcho, noise...), call(4, procEcho, noise...))
			w.expect(success(1), success(3, noise...), success(4, noise...))
			close(r.release)
			w.expect(success(2, append(words(uint32(size)), args...)...))
			w.ping()
		})
	}
}

func TestDetachedContextEndsWithTheConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := servePipes(t, ServerConfig{})
		w := r.pipe("127.0.0.1")
		w.send(call(1, procWait))
		w.ping()
		w.Close()
		if synctest.Wait(); r.Stats() != (Stats{}) {
			t.Errorf("the server holds %+v", r.Stats())
		}
	})
}

func TestShutdownFinishesCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := servePipes(t, ServerConfig{})
		idle, busy := r.pipe("127.0.0.1"), r.pipe("127.0.0.1")
		busy.send(call(1, procWait))
		busy.ping()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := r.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Shutdown with a call in flight: %v", err)
		}
		idle.expectClosed()
		close(r.release)
		busy.expect(success(1, 0, 0, 0, 0))
		busy.expectClosed()
		if err := r.Shutdown(t.Context()); err != nil {
			t.Error(err)
		}
		if err := r.Serve(newPipeListener()); !errors.Is(err, ErrServerClosed) {
			t.Errorf("Serve after Shutdown: %v", err)
		}
	})
}

func TestCloseCancelsCalls(t *testing.T) {
	r := servePipes(t, ServerConfig{})
	w := r.pipe("127.0.0.1")
	w.send(call(1, procWait))
	w.ping()
	r.Close()
	w.expectClosed()
}

func TestAcceptBacksOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := servePipes(t, ServerConfig{})
		began := time.Now()
		for range 10 {
			r.listener.(*pipeListener).errs <- &net.OpError{Op: "accept", Err: os.NewSyscallError("accept4", syscall.EMFILE)}
		}
		r.pipe("127.0.0.1").ping()
		if got, want := time.Since(began), (5+10+20+40+80+160+320+640+1000+1000)*time.Millisecond; got != want {
			t.Errorf("paused for %v, want %v", got, want)
		}
	})
}

func TestServeReportsAFailedListener(t *testing.T) {
	s, l := NewServer(ServerConfig{}), newPipeListener()
	defer s.Close()
	l.Close()
	if err := s.Serve(l); !errors.Is(err, net.ErrClosed) {
		t.Error(err)
	}
}
