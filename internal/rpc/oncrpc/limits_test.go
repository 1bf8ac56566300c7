package oncrpc

import (
	"net/netip"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"weak"
)

func TestAllowList(t *testing.T) {
	var allow []netip.Prefix
	for _, p := range []string{"127.0.1.0/24", "::ffff:127.0.3.0/120", "fe80::/64"} {
		allow = append(allow, netip.MustParsePrefix(p))
	}
	r := servePipes(t, ServerConfig{Allow: allow})
	for _, from := range []string{"127.0.1.9", "::ffff:127.0.1.9", "127.0.3.1", "fe80::1%lo"} {
		r.pipe(from).ping()
	}
	for _, from := range []string{"127.0.2.1", "::1"} {
		r.pipe(from).expectClosed()
	}
}

func TestConnectionLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := servePipes(t, ServerConfig{Limits: Limits{MaxConns: 3, MaxConnsPerAddr: 2}})
		first := r.pipe("127.0.0.1")
		r.pipe("127.0.0.1").ping()
		r.pipe("::ffff:127.0.0.1").expectClosed()
		r.pipe("127.0.0.2").ping()
		r.pipe("127.0.0.3").ping() // in the place of the first
		first.expectClosed()
		r.pipe("127.0.0.3").expectClosed()
		synctest.Wait()
		if got := r.Stats(); got != (Stats{Conns: 3, Refused: 3}) {
			t.Errorf("%+v", got)
		}
	})
}

func TestAnIPv6NetworkSharesItsLimits(t *testing.T) {
	r := servePipes(t, ServerConfig{Limits: Limits{MaxDetached: 4, MaxDetachedPerAddr: 1}})
	for i, from := range []string{"2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:db8::4", "2001:db8:1::1"} {
		w := r.pipe(from)
		w.send(call(1, procWait), call(2, procNull))
		if i == 3 {
			w.expect(success(1, 0, 0, 0, 0))
		}
		w.expect(success(2))
	}
}

func TestDetachLimits(t *testing.T) {
	r := servePipes(t, ServerConfig{Limits: Limits{MaxDetached: 4, MaxDetachedPerAddr: 3, MaxDetachedPerConn: 2}})
	for _, tc := range []struct {
		from           string
		allowed, total int
	}{{"127.0.0.1", 2, 2}, {"127.0.0.1", 1, 3}, {"127.0.0.2", 1, 4}, {"127.0.0.3", 0, 4}} {
		w := r.pipe(tc.from)
		w.send(slices.Repeat(call(1, procWait), tc.allowed), call(2, procWait))
		w.expect(success(2, 0, 0, 0, 0))
		if got := r.Stats().Detached; got != tc.total {
			t.Errorf("%d calls are detached, want %d", got, tc.total)
		}
	}
}

func TestBufferBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := servePipes(t, ServerConfig{Limits: Limits{BufferBudget: 48 << 10, BufferBudgetPerAddr: 32 << 10}})
		begin := func(from string, n int) wire {
			w := r.pipe(from)
			w.send(words(1<<31 | MaxRecord))
			if n > 0 {
				w.send(make([]byte, n))
			}
			synctest.Wait()
			return w
		}
		holds := func(want int) {
			t.Helper()
			if synctest.Wait(); r.Stats().BufferedBytes != want {
				t.Fatalf("%d bytes are held, want %d", r.Stats().BufferedBytes, want)
			}
		}
		begin("127.0.0.1", 0)
		holds(0) // a claim costs nothing
		hog := begin("127.0.0.1", 32<<10)
		begin("127.0.0.1", 1).expectClosed()
		begin("127.0.0.2", 16<<10)
		begin("127.0.0.3", 1).expectClosed()
		holds(48 << 10)

		// With the budget gone, small calls go on, and so do large replies that are read.
		w := r.pipe("127.0.0.1")
		w.send(call(1, procZeros, words(100_000)...))
		w.expect(success(1, make([]byte, 100_000)...))
		w.send(call(1, procZeros, words(100_000)...))
		time.Sleep(3 * time.Second)
		w.expectClosed()

		// One that is larger still is not held for a moment.
		w = r.pipe("127.0.0.1")
		w.send(call(1, procZeros, words(maxPooledReply)...))
		w.expectClosed()

		hog.Close()
		holds(16 << 10)
	})
}

func TestFragmentLimit(t *testing.T) {
	w := servePipes(t, ServerConfig{}).pipe("127.0.0.1")
	w.send(make([]byte, markSize*(maxFragments-1)), call(1, procNull))
	w.expect(success(1))
	w.send(make([]byte, markSize*maxFragments), words(0))
	w.expectClosed()
}

func TestTimeLimits(t *testing.T) {
	limits := Limits{RecordTimeout: 10 * time.Second, WriteTimeout: 20 * time.Second, IdleTimeout: time.Minute}
	drip := func(unit []byte) func(*rig, wire) {
		return func(_ *rig, w wire) {
			for range 100 {
				if _, err := w.Write(unit); err != nil {
					return
				}
				time.Sleep(time.Second)
			}
		}
	}
	for name, tc := range map[string]struct {
		peer func(*rig, wire)
		life time.Duration
	}{
		"silent":           {func(*rig, wire) {}, time.Minute},
		"idle after calls": {func(_ *rig, w wire) { time.Sleep(50 * time.Second); w.ping() }, 110 * time.Second},
		"half a mark":      {func(_ *rig, w wire) { w.send([]byte{0x80}) }, 10 * time.Second},
		"a byte a second":  {func(r *rig, w wire) { w.send(words(1<<31 | 500)); drip([]byte{0})(r, w) }, 10 * time.Second},
		"empty fragments":  {drip(words(0)), 10 * time.Second},
		"never reads":      {func(_ *rig, w wire) { w.send(call(1, procNull)) }, 20 * time.Second},
		"each record has its own time": {func(_ *rig, w wire) {
			c := call(1, procNull)
			w.send(c[:9])
			for range 5 {
				time.Sleep(8 * time.Second)
				w.send(c[9:], c[:9])
				w.expect(success(1))
			}
		}, 50 * time.Second},
		"waiting is not idle": {func(r *rig, w wire) {
			w.send(call(1, procWait))
			time.Sleep(200*time.Second + time.Millisecond)
			close(r.release)
			w.expect(success(1, 0, 0, 0, 0))
		}, 260 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := servePipes(t, ServerConfig{Limits: limits})
				go tc.peer(r, r.pipe("127.0.0.1"))
				time.Sleep(tc.life - time.Millisecond)
				if got := r.Stats(); got.Conns != 1 {
					t.Errorf("just before the limit: %+v", got)
				}
				time.Sleep(3 * time.Second)
				if got := r.Stats(); got.Conns != 0 || got.TimedOut == 0 {
					t.Errorf("after the limit: %+v", got)
				}
			})
		})
	}
}

func TestUnreadReplyDoesNotHoldItsCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var args weak.Pointer[byte]
		r := servePipes(t, ServerConfig{Programs: []Program{{Number: testProgram + 1, Version: 1, Handler: HandlerFunc(func(c *Call) error {
			args = weak.Make(&c.Args.Rest()[0])
			return nil
		})}}})
		w := r.pipe("127.0.0.1")
		w.send(words(1<<31|500_040, 1, 0, 2, testProgram+1, 1, 0, 0, 0, 0, 0), make([]byte, 500_000))
		synctest.Wait()
		if runtime.GC(); args.Value() != nil {
			t.Error("the call is still in memory")
		}
		w.expect(success(1))
	})
}

func TestBusyAddressTakesTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var running atomic.Int32
		finish := make(chan struct{})
		r := servePipes(t, ServerConfig{Programs: []Program{{Number: testProgram + 1, Version: 1, Handler: HandlerFunc(func(*Call) error {
			running.Add(1)
			<-finish
			return nil
		})}}})
		processors := runtime.GOMAXPROCS(0)
		busy := make([]wire, processors+3)
		for i := range busy {
			busy[i] = r.pipe("127.0.0.1")
			busy[i].send(words(1<<31|40, 1, 0, 2, testProgram+1, 1, 0, 0, 0, 0, 0))
		}
		r.pipe("127.0.0.2").ping()
		if synctest.Wait(); int(running.Load()) != processors {
			t.Errorf("%d calls of one address run at once, want %d", running.Load(), processors)
		}
		close(finish)
		if synctest.Wait(); int(running.Load()) != len(busy) {
			t.Error("replies that are not read keep their turns")
		}
		for _, w := range busy {
			w.expect(success(1))
		}
	})
}
