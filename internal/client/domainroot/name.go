// Package domainroot publishes and finds the roots of organisations' namespaces
// through DNS SRV records (RFC 6641).
package domainroot

import (
	"fmt"
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

const (
	service = "_nfs-domainroot._tcp."

	maxDNSName = 253
)

// Name is a domain name in canonical form. It holds nothing that has a meaning in
// a zone file, a shell or an automounter entry.
type Name struct{ text string }

// ParseName checks a fully qualified domain name (RFC 6641 4.3).
func ParseName(text string) (Name, error) {
	name, err := fedfs.CanonicalName(text)
	switch {
	case err != nil:
		return Name{}, fmt.Errorf("not a domain name: %w", err)
	case !strings.Contains(name, "."):
		return Name{}, fmt.Errorf("%q is not a fully qualified domain name, such as example.com", text)
	case len(service+name) > maxDNSName:
		return Name{}, fmt.Errorf("domain name %q is too long for an SRV record: the limit is %d bytes", text, maxDNSName-len(service))
	}
	return Name{name}, nil
}

func (n Name) String() string { return n.text }

// Path returns where servers export the domain's root.
func (n Name) Path() pathname.Path {
	return pathname.MustParse("/" + pathname.DomainRoots + "/" + n.text)
}

// Owner returns the absolute name of the domain's SRV records.
func (n Name) Owner() string { return service + n.text + "." }

// MarshalText implements encoding.TextMarshaler.
func (n Name) MarshalText() ([]byte, error) { return []byte(n.text), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Name) UnmarshalText(text []byte) (err error) {
	*n, err = ParseName(string(text))
	return err
}
