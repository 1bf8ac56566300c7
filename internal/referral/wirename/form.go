package wirename

import (
	"fmt"
	"net/netip"

	"github.com/fedgate/fedgate/internal/fedfs"
)

// Form says how a referral spells a server that has a name.
type Form uint8

// The forms. Kerberos needs names, and macOS and Windows clients need addresses.
const (
	AsName Form = iota
	AsAddress
	AsBoth
)

// Spelling is the strings that stand for one server, in order. Either may be empty.
type Spelling struct{ First, Second string }

// Spell returns the strings for s in a referral to client, and pending as Lookup does.
//
// A name stands in for an address that is not known. But a port other than 2049 can
// go on the wire only in a universal address (RFC 5661 11.9), so such a server has
// that or nothing: its name would send the client to another port.
func (n *Names) Spell(s fedfs.Server, form Form, client netip.Addr) (_ Spelling, pending <-chan struct{}) {
	usualPort := s.Port() == fedfs.NFSPort
	if usualPort {
		if form == AsName || isLiteral(s) {
			return Spelling{First: s.Host()}, nil
		}
	}
	answer, pending := n.Lookup(s)
	var address string
	switch {
	case len(answer.spelled) == 0:
	case client.Is6():
		address = answer.spelled[len(answer.spelled)-1]
	default:
		address = answer.spelled[0]
	}
	if usualPort && (form == AsBoth || address == "") {
		return Spelling{s.Host(), address}, pending
	}
	return Spelling{First: address}, pending
}

func isLiteral(s fedfs.Server) bool {
	_, literal := s.Addr()
	return literal
}

func spell(addr netip.Addr, port uint16) string {
	if port == fedfs.NFSPort {
		return addr.String()
	}
	return fmt.Sprintf("%s.%d.%d", addr, port>>8, port&0xff)
}

// Longest returns a string as long as any that s can become in the form AsName.
func Longest(s fedfs.Server) string {
	if s.Port() == fedfs.NFSPort {
		return s.Host()
	}
	return "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff.255.255"
}
