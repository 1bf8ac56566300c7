package connlimit

import (
	"net/netip"
	"slices"
)

// Allows reports whether an allow list lets peer connect. An empty one lets all. An IPv4
// address or prefix means the same when it is mapped into IPv6.
func Allows(list []netip.Prefix, peer netip.Addr) bool {
	peer = peer.Unmap().WithZone("")
	return len(list) == 0 || slices.ContainsFunc(list, func(p netip.Prefix) bool {
		if bits := p.Bits() - 96; p.Addr().Is4In6() && bits >= 0 {
			p = netip.PrefixFrom(p.Addr().Unmap(), bits)
		}
		return p.Contains(peer)
	})
}
