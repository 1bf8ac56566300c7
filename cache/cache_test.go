package cache_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/fedgate/fedgate/cache"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	errDenied = errors.New("no such thing")
	errFailed = errors.New("could not ask")
)

type config = cache.Config[int, int]

// rig is a cache whose values are the numbers of its loads, from 1.
type rig struct {
	*cache.Cache[int, int]
	t *testing.T

	mu            sync.Mutex
	ttl, delay    time.Duration
	err           error
	loads         int
	running, peak int
}

// run calls test under fake time. Loads take 1 s, and are valid for 100 s.
func run(t *testing.T, cfg config, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, ttl: 100 * time.Second, delay: time.Second}
		cfg.Load, cfg.IsDenial = r.load, func(err error) bool { return errors.Is(err, errDenied) }
		r.Cache = cache.New(cfg)
		defer r.Close()
		test(t, r)
	})
}

func (r *rig) load(ctx context.Context, _ int) (int, time.Duration, error) {
	r.mu.Lock()
	r.loads++
	r.running++
	r.peak = max(r.peak, r.running)
	n, ttl, delay, err := r.loads, r.ttl, r.delay, r.err
	r.mu.Unlock()
	select {
	case <-time.After(delay):
	case <-ctx.Done():
		err = ctx.Err()
	}
	r.change(func() { r.running-- })
	if err != nil {
		return 0, 0, err
	}
	return n, ttl, nil
}

func (r *rig) change(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *rig) fail(err error) { r.change(func() { r.err = err }) }

func (r *rig) expect(call func(context.Context, int) (int, error), key, want int, wantErr error) {
	r.t.Helper()
	if got, err := call(r.t.Context(), key); got != want || !errors.Is(err, wantErr) {
		r.t.Errorf("key %d gives %d, %v; want %d, %v", key, got, err, want, wantErr)
	}
}

// expectCached takes 0 for a miss.
func (r *rig) expectCached(key, want int) {
	r.t.Helper()
	if got, ok := r.Cached(key); got != want || ok != (want != 0) {
		r.t.Errorf("key %d is cached as %d, %v; want %d", key, got, ok, want)
	}
}

func sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestTTLCountsFromBeforeTheLoad(t *testing.T) {
	run(t, config{}, func(_ *testing.T, r *rig) {
		r.expect(r.Get, 1, 1, nil)
		sleep(99*time.Second - 1)
		r.expectCached(1, 1)
		sleep(1)
		r.expectCached(1, 0)
	})
}

func TestZeroTTLIsNeverStored(t *testing.T) {
	run(t, config{MaxStale: time.Hour}, func(_ *testing.T, r *rig) {
		r.expect(r.Get, 1, 1, nil)
		r.ttl = 0
		r.expect(r.Reload, 1, 2, nil)
		r.expectCached(1, 0)
		r.expect(r.Get, 1, 3, nil)
		r.fail(errFailed)
		r.expect(r.Get, 1, 0, errFailed)
	})
}

func TestOneLoadOutlivesItsFirstCaller(t *testing.T) {
	run(t, config{}, func(t *testing.T, r *rig) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if _, err := r.Get(ctx, 1); !errors.Is(err, context.DeadlineExceeded) {
			t.Error(err)
		}
		var callers sync.WaitGroup
		for range 1000 {
			callers.Go(func() { r.expect(r.Get, 1, 1, nil) })
		}
		callers.Wait()
		r.expectCached(1, 1)
		if got, want := r.Stats(), (cache.Stats{Entries: 1, Hits: 1, Misses: 1001, Loads: 1}); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}

func TestLoadsAreBounded(t *testing.T) {
	run(t, config{MaxLoads: 3, LoadTimeout: 9500 * time.Millisecond}, func(t *testing.T, r *rig) {
		var callers sync.WaitGroup
		for key := range 40 {
			callers.Go(func() {
				if _, err := r.Get(t.Context(), key); err != nil && !errors.Is(err, cache.ErrBusy) {
					t.Error(err)
				}
			})
		}
		callers.Wait()
		if r.peak != 3 || r.loads != 30 {
			t.Errorf("%d loads, %d at once; want 30 and 3", r.loads, r.peak)
		}
		r.delay = time.Hour
		r.expect(r.Get, 99, 0, context.DeadlineExceeded)
	})
}

func TestOnlyEntriesInUseAreRefreshed(t *testing.T) {
	run(t, config{}, func(t *testing.T, r *rig) {
		r.expect(r.Get, 1, 1, nil)
		r.expect(r.Get, 2, 2, nil)
		for range 10000 {
			sleep(100 * time.Millisecond)
			r.Inspect(2)
			if _, ok := r.Cached(1); !ok {
				t.Fatal("a busy entry expired")
			}
		}
		r.expectCached(2, 0)
		if got := r.Stats().Refreshes; got != 13 {
			t.Errorf("%d refreshes in 1000 s, want one every 75 s", got)
		}
	})
}

func TestFailureKeepsAValidAnswer(t *testing.T) {
	run(t, config{}, func(t *testing.T, r *rig) {
		start := time.Now()
		r.expect(r.Get, 1, 1, nil)
		r.delay, r.err = 0, errFailed
		r.expect(r.Reload, 1, 0, errFailed)
		e := r.Inspect(1)
		if e.Value != 1 || !e.Valid() || e.Expires.Sub(start) != 100*time.Second || !errors.Is(e.Err, errFailed) {
			t.Errorf("entry is %+v", e)
		}
		for range 990 {
			r.expectCached(1, 1)
			sleep(100 * time.Millisecond)
		}
		if got := r.Stats().Refreshes; got != 25 {
			t.Errorf("%d attempts in the last 25 s, want one a second", got)
		}
		r.expect(r.Get, 1, 0, errFailed)
		r.fail(nil)
		r.expect(r.Get, 1, 29, nil) // a failure is not cached
		if err := r.Inspect(1).Err; err != nil {
			t.Error(err)
		}
	})
}

func TestDenialReplacesAnAnswerBriefly(t *testing.T) {
	run(t, config{MaxStale: time.Hour}, func(_ *testing.T, r *rig) {
		r.expect(r.Get, 1, 1, nil)
		r.fail(errDenied)
		r.expect(r.Reload, 1, 0, errDenied)
		r.fail(errFailed)
		r.expect(r.Reload, 1, 0, errFailed)
		r.fail(nil)
		sleep(3*time.Second - 1)
		r.expect(r.Get, 1, 0, errDenied)
		sleep(1)
		r.expect(r.Get, 1, 4, nil)
	})
}

func TestStaleAnswers(t *testing.T) {
	run(t, config{MaxStale: 1000 * time.Second}, func(t *testing.T, r *rig) {
		r.expect(r.Get, 1, 1, nil)
		sleep(199 * time.Second)
		r.expectCached(1, 0) // nothing has failed yet
		r.fail(errFailed)
		r.expect(r.Get, 1, 1, nil)
		r.expect(r.Reload, 1, 0, errFailed)
		for range 898 {
			r.expectCached(1, 1)
			sleep(time.Second)
		}
		r.expectCached(1, 0)
		r.expect(r.Get, 1, 0, errFailed)
		if got := r.Stats().Stale; got != 899 {
			t.Errorf("%d stale answers counted", got)
		}
	})
}

func TestReloadTakesNoEarlierLoad(t *testing.T) {
	run(t, config{}, func(t *testing.T, r *rig) {
		go r.expect(r.Get, 1, 1, nil)
		synctest.Wait()
		r.expect(r.Reload, 1, 2, nil)
		r.expectCached(1, 2)
		if r.peak != 1 {
			t.Error("two loads of one key ran at once")
		}
	})
}

func TestInvalidateBeatsALoad(t *testing.T) {
	run(t, config{}, func(_ *testing.T, r *rig) {
		go r.expect(r.Get, 1, 1, nil)
		synctest.Wait()
		r.Invalidate(1)
		r.expect(r.Get, 1, 2, nil)

		r.expect(r.Get, 2, 3, nil)
		go r.expect(r.Get, 3, 4, nil)
		synctest.Wait()
		r.InvalidateFunc(func(key int) bool { return key%2 == 1 })
		sleep(time.Second)
		r.expectCached(1, 0)
		r.expectCached(2, 3)
		r.expectCached(3, 0)
	})
}

func TestEvictionSparesEntriesInUse(t *testing.T) {
	for _, entries := range []int{2, 10, 5000} {
		run(t, config{Entries: entries}, func(t *testing.T, r *rig) {
			r.delay = 0
			for key := range 3 * entries {
				r.expect(r.Get, key, key+1, nil)
				r.expectCached(0, 1)
			}
			r.fail(errDenied)
			for key := range 3 * entries {
				r.expect(r.Get, -1-key, 0, errDenied)
			}
			if s := r.Stats(); s.Entries != entries || s.Evictions != uint64(2*entries) {
				t.Errorf("with room for %d: %+v", entries, s)
			}
		})
	}
}

func TestCloseEndsLoads(t *testing.T) {
	run(t, config{MaxLoads: 1}, func(_ *testing.T, r *rig) {
		go r.expect(r.Get, 1, 0, context.Canceled)
		synctest.Wait()
		go r.expect(r.Get, 2, 0, cache.ErrClosed)
		synctest.Wait()
		r.Close()
		r.expect(r.Get, 3, 0, cache.ErrClosed)
	})
}

func warm(t testing.TB) *cache.Cache[string, string] {
	c := cache.New(cache.Config[string, string]{
		Load: func(_ context.Context, key string) (string, time.Duration, error) { return key, time.Hour, nil },
	})
	t.Cleanup(c.Close)
	if _, err := c.Get(t.Context(), "key"); err != nil {
		t.Fatal(err)
	}
	return c
}

func TestHitAllocatesNothing(t *testing.T) {
	c := warm(t)
	if n := testing.AllocsPerRun(1000, func() {
		if got, _ := c.Get(t.Context(), "key"); got != "key" {
			t.Fatal(got)
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkCached(b *testing.B) {
	c := warm(b)
	b.ReportAllocs()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			c.Cached("key")
		}
	})
}
