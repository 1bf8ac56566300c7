package connlimit

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

func TestNetwork(t *testing.T) {
	for addr, want := range map[string]string{
		"192.0.2.1": "192.0.2.1/32", "::ffff:192.0.2.1": "192.0.2.1/32", "::1": "::1/128",
		"2001:db8:1:2:3:4:5:6": "2001:db8:1:2::/64", "fe80::1%lo": "fe80::/64",
	} {
		if got := Network(netip.MustParseAddr(addr)); got.String() != want {
			t.Errorf("%s is in %v, want %s", addr, got, want)
		}
	}
}

func TestAClusterFitsButCannotFillAPool(t *testing.T) {
	p, seated := NewPool(400, 10), 0
	for i := range 400 {
		if place, err := p.Take(netip.MustParseAddr(fmt.Sprintf("2001:db8::%x", i)), t.Fail); err == nil {
			place.Register()
			seated++
		}
	}
	if _, err := p.Take(netip.MustParseAddr("2001:db8:0:1::1"), t.Fail); seated != 300 || err != nil {
		t.Errorf("one /64 got %d of 400 places, and the next one got %v", seated, err)
	}
}

// The pool is held to a plain list of its connections.
func TestPoolAtRandom(t *testing.T) {
	const limit, perAddress = 12, 4
	type held struct {
		*Place
		addr       netip.Addr
		registered bool
	}
	var all []*held
	count := func(match func(*held) bool) (n int) {
		for _, h := range all {
			if match(h) {
				n++
			}
		}
		return n
	}
	strangers := func(addr netip.Addr) int {
		return count(func(h *held) bool { return !h.registered && Network(h.addr) == Network(addr) })
	}
	most := func() (n int) {
		for _, h := range all {
			n = max(n, strangers(h.addr))
		}
		return n
	}
	r, p, evictions := rand.New(rand.NewPCG(1, 2)), NewPool(limit, perAddress), 0
	for range 20_000 {
		if step := r.IntN(10); step < 3 && len(all) > 0 {
			i := r.IntN(len(all))
			if all[i].registered = true; step == 0 {
				all[i].Register()
			} else {
				all[i].Free()
				all = slices.Delete(all, i, i+1)
			}
			continue
		}
		h := &held{addr: netip.MustParseAddr(fmt.Sprintf([]string{"192.0.2.%d", "2001:db8::%d", "2001:db8:%d::1"}[r.IntN(3)], r.IntN(4)))}
		want := count(func(o *held) bool { return o.addr == h.addr }) < perAddress &&
			count(func(o *held) bool { return Network(o.addr) == Network(h.addr) }) < 9 &&
			(len(all) < limit || most() > strangers(h.addr))
		var err error
		h.Place, err = p.Take(h.addr, func() {
			oldest := slices.IndexFunc(all, func(o *held) bool { return !o.registered && Network(o.addr) == Network(h.addr) })
			if len(all) < limit || oldest < 0 || all[oldest] != h || strangers(h.addr) < most() {
				t.Fatalf("%+v was evicted from %d connections", h, len(all))
			}
			h.Free() // as its closing does
			all, evictions = slices.Delete(all, oldest, oldest+1), evictions+1
		})
		if err == nil {
			all = append(all, h)
		}
		if (err == nil) != want || len(all) > limit {
			t.Fatalf("%v got %v, and there are %d connections", h.addr, err, len(all))
		}
	}
	for _, h := range all {
		h.Free()
	}
	if evictions < 1000 || p.total+len(p.addresses)+len(p.networks)+len(p.crowded) != 0 {
		t.Errorf("after %d evictions the pool holds %+v", evictions, p)
	}
}
