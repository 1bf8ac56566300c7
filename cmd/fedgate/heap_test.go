package main

import "testing"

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
