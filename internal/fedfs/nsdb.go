package fedfs

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"
	"unique"
)

// LDAPPort is the port of an NSDB name that has none (RFC 7533 4.1).
const LDAPPort = 389

// ldapsPort takes its place with NSDBParams.LDAPS.
const ldapsPort = 636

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

// ParseNSDBName reads HOST[:PORT], "builtin", or the name in an NSDBURL.
func ParseNSDBName(text string) (NSDBName, error) {
	u, err := ParseNSDBURL(text)
	return u.NSDBName, err
}

// NSDBURL is an NSDB's name where its scheme counts too.
type NSDBURL struct {
	NSDBName
	LDAPS bool
}

// ParseNSDBURL reads [ldap://|ldaps://]HOST[:PORT], or "builtin".
func ParseNSDBURL(text string) (u NSDBURL, err error) {
	if strings.EqualFold(text, "builtin") {
		return NSDBURL{NSDBName: builtin}, nil
	}
	if scheme, rest, ok := strings.Cut(text, "://"); ok {
		authority, dn, _ := strings.Cut(rest, "/")
		if u.LDAPS = strings.EqualFold(scheme, "ldaps"); dn != "" || !u.LDAPS && !strings.EqualFold(scheme, "ldap") {
			return NSDBURL{}, fmt.Errorf("%w %.200q: an NSDB's URL is ldap://HOST[:PORT] or ldaps://HOST[:PORT], with no DN", ErrBadHost, text)
		}
		text = authority
	}
	host, port, err := SplitHostPort(text)
	if err == nil {
		u.NSDBName, err = NewNSDBName(host, port)
	}
	return u, err
}

// MarshalText implements encoding.TextMarshaler.
func (u NSDBURL) MarshalText() ([]byte, error) {
	if u.LDAPS {
		return []byte("ldaps://" + u.String()), nil
	}
	return u.NSDBName.MarshalText()
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (u *NSDBURL) UnmarshalText(text []byte) (err error) {
	*u, err = ParseNSDBURL(string(text))
	return err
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
	// TLS is required.
	CA []byte `json:"ca,omitempty"`
	// FollowReferrals allows following this NSDB's LDAP referrals (RFC 7532 5.3).
	FollowReferrals bool `json:"follow_referrals"`
	// SystemCA requires TLS, with the system's trust store in place of CA.
	SystemCA bool `json:"system_ca,omitempty"`
	// LDAPS starts TLS at once, in place of StartTLS. Without CA it implies SystemCA.
	LDAPS bool `json:"ldaps,omitempty"`
}

// TLS reports whether the NSDB is asked only over TLS.
func (p NSDBParams) TLS() bool { return len(p.CA) > 0 || p.SystemCA || p.LDAPS }

// Port returns the port to connect to. With LDAPS, 636 stands in for 389, so that a
// server can change over while FSNs keep its name.
func (p NSDBParams) Port(name NSDBName) uint16 {
	if p.LDAPS && name.Port() == LDAPPort {
		return ldapsPort
	}
	return name.Port()
}

// Equal reports whether p and q say the same.
func (p NSDBParams) Equal(q NSDBParams) bool {
	return bytes.Equal(p.CA, q.CA) && p.FollowReferrals == q.FollowReferrals && p.SystemCA == q.SystemCA && p.LDAPS == q.LDAPS
}
