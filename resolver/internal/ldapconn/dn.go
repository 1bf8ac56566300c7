package ldapconn

import (
	"fmt"
	"strings"

	"github.com/go-ldap/ldap/v3"
)

// DN is a distinguished name (RFC 4514). Comparisons ignore letter case.
type DN struct{ dn ldap.DN }

// ParseDN reads a distinguished name.
func ParseDN(text string) (DN, error) {
	dn, err := ldap.ParseDN(text)
	if err != nil {
		return DN{}, fmt.Errorf("%.200q is not a distinguished name: %w", text, err)
	}
	return DN{*dn}, nil
}

func (d DN) String() string { return d.dn.String() }

// Len returns the number of RDNs.
func (d DN) Len() int { return len(d.dn.RDNs) }

// Tail returns the ancestor of d that has n RDNs, or d itself.
func (d DN) Tail(n int) DN { return DN{ldap.DN{RDNs: d.dn.RDNs[max(d.Len()-n, 0):]}} }

// Equal reports whether both name one entry.
func (d DN) Equal(other DN) bool { return d.dn.EqualFold(&other.dn) }

// Within reports whether d is root or lies below it.
func (d DN) Within(root DN) bool { return d.Tail(root.Len()).Equal(root) }

// Leaf returns the first RDN, with its type in lower case, unless it has several values.
func (d DN) Leaf() (kind, value string) {
	if d.Len() == 0 || len(d.dn.RDNs[0].Attributes) != 1 {
		return "", ""
	}
	a := d.dn.RDNs[0].Attributes[0]
	return strings.ToLower(a.Type), a.Value
}
