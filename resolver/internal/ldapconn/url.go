package ldapconn

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/go-ldap/ldap/v3"
)

// maxURLBytes also bounds the nesting of a URL's filter.
const maxURLBytes = 4096

// URL is what a referral needs of an LDAP URL (RFC 4516). Absent parts are empty.
type URL struct {
	// LDAPS says that the scheme is ldaps.
	LDAPS bool
	// Authority is HOST[:PORT], decoded but not checked.
	Authority string
	DN        string
	Scope     *Scope
	Filter    string
}

// ParseURL reads an LDAP URL. It refuses schemes other than ldap and ldaps.
func ParseURL(text string) (URL, error) {
	u, err := parseURL(text)
	if err != nil {
		return URL{}, fmt.Errorf("URL %.200q: %w", text, err)
	}
	return u, nil
}

func parseURL(text string) (u URL, err error) {
	scheme, rest, ok := strings.Cut(text, "://")
	switch u.LDAPS = strings.EqualFold(scheme, "ldaps"); {
	case len(text) > maxURLBytes:
		return u, fmt.Errorf("it has more than %d bytes", maxURLBytes)
	case !ok || !strings.EqualFold(scheme, "ldap") && !u.LDAPS:
		return u, errors.New("it does not start with ldap:// or ldaps://")
	}
	authority, rest, _ := strings.Cut(rest, "/")
	// dn ? attributes ? scope ? filter ? extensions. A referral's attributes are ours.
	parts := strings.Split(rest, "?")
	if len(parts) > 5 || strings.Contains(authority, "?") {
		return u, errors.New("it has a stray ?")
	}
	parts = append(parts, "", "", "", "")
	for extension := range strings.SplitSeq(parts[4], ",") {
		if strings.HasPrefix(extension, "!") || strings.HasPrefix(extension, "%21") {
			return u, errors.New("it has a critical extension")
		}
	}
	decode := func(part string) string {
		plain, bad := url.PathUnescape(part)
		if strings.Contains(plain, "\x00") {
			bad = errors.New("it has a NUL")
		}
		err = cmp.Or(err, bad)
		return plain
	}
	u.Authority, u.DN, u.Filter = decode(authority), decode(parts[0]), decode(parts[3])
	scope := strings.ToLower(decode(parts[2]))
	if err != nil {
		return u, err
	}
	if scope != "" {
		s, ok := map[string]Scope{"base": Base, "one": One, "sub": Subtree}[scope]
		if !ok {
			return u, errors.New("its scope is not base, one or sub")
		}
		u.Scope = &s
	}
	if _, err = ParseDN(u.DN); err == nil && u.Filter != "" {
		_, err = ldap.CompileFilter(u.Filter)
	}
	return u, err
}

// Apply returns q with the parts that u has in place of its own (RFC 4511 4.1.10).
func (u URL) Apply(q Query) Query {
	q.Base, q.Filter = cmp.Or(u.DN, q.Base), cmp.Or(u.Filter, q.Filter)
	if u.Scope != nil {
		q.Scope = *u.Scope
	}
	return q
}
