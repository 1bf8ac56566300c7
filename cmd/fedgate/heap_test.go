package main

import (
	"runtime"
	"testing"
)

func TestGCPercent(t *testing.T) {
	const mib = 1 << 20
	for _, c := range []struct {
		live, allocated uint64
		want            int
	}{{0, 0, 100}, {20 * mib, 0, 100}, {100 * mib, mib, 23}, {900 * mib, mib, 5}, {900 * mib, 50 * mib, 100}} {
		if got := gcPercent(c.live, c.allocated); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestThreadsAreAddedOnlyWhileBusy(t *testing.T) {
	t.Setenv("GOMAXPROCS", "")
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	runtime.SetDefaultGOMAXPROCS()
	var h heapFitter
	step := func(busy bool, want int) {
		t.Helper()
		if h.widen(busy); runtime.GOMAXPROCS(0) != want {
			t.Errorf("busy %v: %d threads, want %d", busy, runtime.GOMAXPROCS(0), want)
		}
	}
	usual := runtime.GOMAXPROCS(0)
	runtime.GOMAXPROCS(1)
	step(false, 1)
	step(true, busyThreads)
	step(true, busyThreads)
	step(false, usual)
	t.Setenv("GOMAXPROCS", "1")
	runtime.GOMAXPROCS(1)
	step(true, 1)
}
