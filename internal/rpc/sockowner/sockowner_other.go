//go:build !linux

package sockowner

import "net/netip"

// Peer names no owner on this system, so a caller has to prove who it is in another way.
func Peer(_, _ netip.AddrPort) (uid uint32, ok bool) { return 0, false }
