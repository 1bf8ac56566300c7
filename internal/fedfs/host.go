package fedfs

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"
)

// ErrBadHost marks a host name, address or port that cannot be used.
var ErrBadHost = errors.New("bad host")

// CanonicalHost returns the one spelling of a host name or IP address: lower
// case, international names as A-labels (RFC 7530 12.6), and no final dot.
func CanonicalHost(host string) (string, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		if addr.Zone() != "" {
			return "", fmt.Errorf("%w %q: an address with a zone means nothing to other machines", ErrBadHost, host)
		}
		return addr.Unmap().String(), nil
	}
	return CanonicalName(host)
}

// CanonicalName is CanonicalHost for places where an address is not allowed.
func CanonicalName(host string) (string, error) {
	bad := func(why string) (string, error) { return "", fmt.Errorf("%w %q: %s", ErrBadHost, host, why) }
	if _, err := netip.ParseAddr(host); err == nil {
		return bad("a name is needed here, not an address")
	}
	// Not strict, because underscores are common in real host names.
	profile := idna.New(idna.MapForLookup(), idna.BidiRule(), idna.StrictDomainName(false), idna.CheckHyphens(false))
	name, err := profile.ToASCII(host)
	if err != nil || !utf8.ValidString(host) {
		return bad("not a valid international name")
	}
	name = strings.TrimSuffix(name, ".")
	if len(name) > 253 {
		return bad("a name has at most 253 bytes")
	}
	var label string
	for label = range strings.SplitSeq(name, ".") {
		switch {
		case label == "" || len(label) > 63:
			return bad("each part of a name has 1 to 63 bytes")
		case strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "":
			return bad("a name holds only letters, digits, hyphens and underscores")
		case label[0] == '-' || label[len(label)-1] == '-':
			return bad("no part of a name starts or ends with a hyphen")
		}
	}
	if strings.Trim(label, "0123456789") == "" {
		// A client would read it as an address, or as one with a port (RFC 5661 11.9).
		return bad("neither an address nor a name")
	}
	return name, nil
}

// SplitHostPort takes HOST, HOST:PORT, [V6], [V6]:PORT or a bare IPv6 address
// apart. The port is 0 if there is none.
func SplitHostPort(text string) (host string, port uint16, err error) {
	if _, err := netip.ParseAddr(text); err == nil || !strings.Contains(text, ":") {
		return text, 0, nil
	}
	withPort := text
	if strings.HasSuffix(text, "]") {
		withPort += ":"
	}
	host, digits, err := net.SplitHostPort(withPort)
	if err != nil {
		return "", 0, fmt.Errorf("%w %q: write HOST, HOST:PORT or [IPV6]:PORT", ErrBadHost, text)
	}
	if digits == "" {
		return host, 0, nil
	}
	n, err := strconv.ParseUint(digits, 10, 16)
	if err != nil {
		return "", 0, fmt.Errorf("%w %q: the port must be a number up to 65535", ErrBadHost, text)
	}
	return host, uint16(n), nil
}

// endpoint is a canonical host and a port. It is interned, since a million
// junctions name few servers.
type endpoint struct {
	host string
	port uint16
}

// address returns the form for dialling.
func (e endpoint) address() string { return net.JoinHostPort(e.host, strconv.Itoa(int(e.port))) }

// text is address without the port when that is the usual one.
func (e endpoint) text(usual uint16) string {
	if e.port == usual && !strings.Contains(e.host, ":") {
		return e.host
	}
	return strings.TrimSuffix(e.address(), ":"+strconv.Itoa(int(usual)))
}
