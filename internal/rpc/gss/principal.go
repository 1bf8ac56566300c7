package gss

import (
	"fmt"
	"slices"
	"strings"

	"github.com/jcmturner/gokrb5/v8/iana/nametype"
	"github.com/jcmturner/gokrb5/v8/types"
)

// The characters that a principal's text has after a backslash, and what they stand
// for (RFC 1964 2.1.1).
const (
	escapeLetters = `/@\ntb0`
	escapedBytes  = "/@\\\n\t\b\x00"
)

// principal is a Kerberos name.
type principal struct {
	parts []string
	realm string
}

func ticketGranter(of, in string) principal { return principal{[]string{"krbtgt", of}, in} }

// HostService returns the name of a service on a host, such as "nfs/files.example".
// The host is not looked up in DNS, whose answer an attacker could choose (RFC 4120 1.3).
func HostService(service, host string) string {
	return principal{parts: []string{service, strings.ToLower(strings.TrimSuffix(host, "."))}}.String()
}

// CanonicalName checks a full name, NAME@REALM, and spells it as Context.Peer would.
func CanonicalName(name string) (string, error) {
	p, err := parsePrincipal(name)
	if err == nil && p.realm == "" {
		err = fmt.Errorf("the principal %q has no realm; write NAME@REALM", name)
	}
	return p.String(), err
}

// CaselessRealms lists the realms in which names that differ only in letter case are one account,
// as in Active Directory.
type CaselessRealms []string

// Fold returns one spelling for all the names of an account. Its argument is as from CanonicalName.
// Only A to Z are folded: Unicode's rules join names that a directory keeps apart.
func (realms CaselessRealms) Fold(name string) string {
	p, err := parsePrincipal(name)
	if err != nil || !slices.Contains(realms, p.realm) {
		return name
	}
	for i, part := range p.parts {
		folded := []byte(part)
		for j, c := range folded {
			if 'A' <= c && c <= 'Z' {
				folded[j] += 'a' - 'A'
			}
		}
		p.parts[i] = string(folded)
	}
	return p.String()
}

// Advice is for a user who was refused, though one of the known names differs only in letter case.
// It is to be put after the refusal, and is "" for any other.
func (realms CaselessRealms) Advice(name string, known []string) string {
	p, _ := parsePrincipal(name)
	if p.realm == "" || slices.Contains(realms, p.realm) {
		return ""
	}
	for _, other := range known {
		if other != name && (CaselessRealms{p.realm}).Same(name, other) {
			return fmt.Sprintf("; the name is known in another letter case, and if %s is Active Directory, the setting caseless-realm should list it", p.realm)
		}
	}
	return ""
}

// Same reports whether two names are those of one account.
func (realms CaselessRealms) Same(a, b string) bool {
	return a == b || strings.EqualFold(a, b) && realms.Fold(a) == realms.Fold(b)
}

// parsePrincipal reads PART[/PART...][@REALM].
func parsePrincipal(text string) (principal, error) {
	var (
		p       principal
		part    []byte
		inRealm bool
		bad     = fmt.Errorf("%q is not a principal such as NAME@REALM or NAME/INSTANCE@REALM", text)
	)
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\':
			if i++; i == len(text) {
				return principal{}, bad
			}
			c = text[i]
			if n := strings.IndexByte(escapeLetters, c); n >= 0 {
				c = escapedBytes[n]
			}
			part = append(part, c)
		case c == '@' && inRealm:
			return principal{}, bad
		case c == '@' || c == '/' && !inRealm:
			p.parts, part, inRealm = append(p.parts, string(part)), nil, c == '@'
		default:
			part = append(part, c)
		}
	}
	if inRealm {
		p.realm = string(part)
	} else {
		p.parts = append(p.parts, string(part))
	}
	if len(part) == 0 || slices.Contains(p.parts, "") {
		return principal{}, bad
	}
	return p, nil
}

// String escapes the separators, so that two principals never have the same text.
func (p principal) String() string {
	var b strings.Builder
	write := func(s string) {
		for _, c := range []byte(s) {
			if n := strings.IndexByte(escapedBytes, c); n >= 0 {
				b.WriteByte('\\')
				c = escapeLetters[n]
			}
			b.WriteByte(c)
		}
	}
	for i, part := range p.parts {
		if i > 0 {
			b.WriteByte('/')
		}
		write(part)
	}
	if p.realm != "" {
		b.WriteByte('@')
		write(p.realm)
	}
	return b.String()
}

func (p principal) equal(q principal) bool {
	return p.realm == q.realm && slices.Equal(p.parts, q.parts)
}

// resembles reports whether Active Directory would take two names for one.
func (p principal) resembles(q principal) bool { return strings.EqualFold(p.String(), q.String()) }

// isService reports whether p is SERVICE/HOST, for any host.
func (p principal) isService(service string) bool { return len(p.parts) == 2 && p.parts[0] == service }

func (p principal) wireName() types.PrincipalName {
	kind := nametype.KRB_NT_PRINCIPAL
	if p.isService("krbtgt") {
		kind = nametype.KRB_NT_SRV_INST
	}
	return types.PrincipalName{NameType: kind, NameString: p.parts}
}
