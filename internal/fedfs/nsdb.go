package fedfs

import (
	"cmp"
	"fmt"
	"strings"
	"unique"
)

// LDAPPort is the port of an NSDB name that has none (RFC 7533 4.1).
const LDAPPort = 389

// builtinHost names the embedded NSDB. No real host can have it (RFC 6761 6.4).
const builtinHost = "builtin.invalid"

// NSDBName is the canonical host name and port of an NSDB, so that names that
// RFC 7533 4.1 calls equal are ==. The zero value is no NSDB.
type NSDBName struct {
	handle unique.Handle[endpoint]
}

var builtin = NSDBName{unique.Make(endpoint{builtinHost, LDAPPort})}

// Builtin returns the name of the NSDB inside the gateway.
func Builtin() NSDBName { return builtin }

// NewNSDBName returns the name of the NSDB at host, which must not be an address
// (RFC 7533 4). Port 0 means LDAPPort.
func NewNSDBName(host string, port uint16) (NSDBName, error) {
	host, err := CanonicalName(host)
	if err != nil {
		return NSDBName{}, err
	}
	name := NSDBName{unique.Make(endpoint{host, cmp.Or(port, LDAPPort)})}
	if host == builtinHost && name != builtin {
		return NSDBName{}, fmt.Errorf("%w %q: the built-in NSDB has no port", ErrBadHost, name)
	}
	return name, nil
}

// ParseNSDBName reads HOST[:PORT], or "builtin".
func ParseNSDBName(text string) (NSDBName, error) {
	if strings.EqualFold(text, "builtin") {
		return builtin, nil
	}
	host, port, err := SplitHostPort(text)
	if err != nil {
		return NSDBName{}, err
	}
	return NewNSDBName(host, port)
}

func (n NSDBName) value() endpoint {
	if n.IsZero() {
		return endpoint{}
	}
	return n.handle.Value()
}

// IsZero reports whether n is the zero value.
func (n NSDBName) IsZero() bool { return n == NSDBName{} }

// IsBuiltin reports whether n names the NSDB inside the gateway.
func (n NSDBName) IsBuiltin() bool { return n == builtin }

// Host returns the canonical host name.
func (n NSDBName) Host() string { return n.value().host }

// Port returns the TCP port.
func (n NSDBName) Port() uint16 { return n.value().port }

// Address returns HOST:PORT, for dialling.
func (n NSDBName) Address() string { return n.value().address() }

// String returns the form that ParseNSDBName reads.
func (n NSDBName) String() string {
	switch {
	case n.IsBuiltin():
		return "builtin"
	case n.Host() == "builtin": // a real host of that name keeps its port
		return n.Address()
	}
	return n.value().text(LDAPPort)
}

// MarshalText implements encoding.TextMarshaler.
func (n NSDBName) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *NSDBName) UnmarshalText(text []byte) (err error) {
	*n, err = ParseNSDBName(string(text))
	return err
}

// NSDBParams says how to connect to an NSDB (RFC 7533 4).
type NSDBParams struct {
	// CA holds the trust anchors, as DER certificates one after another. With any,
	// StartTLS is required; with none, it is not used.
	CA []byte `json:"ca,omitempty"`
	// FollowReferrals allows following this NSDB's LDAP referrals (RFC 7532 5.3).
	FollowReferrals bool `json:"follow_referrals"`
}
