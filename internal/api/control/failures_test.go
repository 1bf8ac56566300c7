package control

import (
	"net/netip"
	"testing"
	"time"
)

func TestFailures(t *testing.T) {
	f, now, addr := newFailures(), time.Now(), netip.MustParseAddr
	for i := range 10 {
		if f.tooMany(addr("2001:db8::1"), now) {
			t.Fatalf("%d failures are too many", i)
		}
		f.add(addr("2001:db8::1"), now)
	}
	if !f.tooMany(addr("2001:db8::2"), now.Add(5*time.Second)) || f.tooMany(addr("2001:db8:1::1"), now) || f.tooMany(addr("2001:db8::1"), now.Add(6*time.Second)) {
		t.Error("ten failures must shut out their own network, for six seconds")
	}
}
