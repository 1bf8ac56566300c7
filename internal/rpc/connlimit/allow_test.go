package connlimit

import (
	"net/netip"
	"testing"
)

func TestListenerAllowsLoopbackToo(t *testing.T) {
	l := listener{allow: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("::ffff:198.51.100.0/120")}}
	for peer, want := range map[string]bool{
		"192.0.2.9": true, "::ffff:192.0.2.9": true, "198.51.100.1": true, "127.0.0.1": true, "::1": true, "203.0.113.1": false, "2001:db8::1": false,
	} {
		if l.admits(netip.MustParseAddr(peer)) != want {
			t.Errorf("%s: want %v", peer, want)
		}
	}
}
