package fedfs

import (
	"fmt"
	"net/netip"
)

// ParseNetwork reads a prefix, or an address as the network that holds only it.
func ParseNetwork(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil && addr.Zone() == "" {
		return addr.Prefix(addr.BitLen())
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%q is not a network such as 192.0.2.0/24 or 2001:db8::/32", text)
	}
	return prefix, nil
}
