package edit

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/rpc/gss"
)

// How the names of grants begin, other than principals.
const (
	TokenPrefix = "token:"
	UserPrefix  = "user:"
	GroupPrefix = "group:"
)

const maxGrantName = 255

var tokenName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// SecretPrefix lets people and scanners tell a token's secret for what it is.
const SecretPrefix = "fedgate_"

var secret = regexp.MustCompile(SecretPrefix + `[A-Z2-7]{26,}`) // as rand.Text makes them

// WithoutSecrets blanks out whatever has the form of a token's secret.
func WithoutSecrets(text string) string {
	if !strings.Contains(text, SecretPrefix) {
		return text
	}
	return secret.ReplaceAllLiteralString(text, SecretPrefix+"...")
}

// IsPrincipal reports whether a grant's name is of none of the other kinds.
func IsPrincipal(name string) bool {
	return !strings.HasPrefix(name, TokenPrefix) && !strings.HasPrefix(name, UserPrefix) && !strings.HasPrefix(name, GroupPrefix)
}

// GrantName checks the name of a grant, and spells it as a login would.
func GrantName(name string) (string, error) {
	_, rest, _ := strings.Cut(name, ":")
	switch {
	case secret.MatchString(name): // all who may read the grants or the history would see it
		return "", errors.New("that is a token's secret; give its name, which `fedgate token ls` shows")
	case len(name) > maxGrantName:
		return "", fmt.Errorf("the name %.40q... is %w of %d bytes", name, namespace.ErrLimit, maxGrantName)
	case !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return !strconv.IsPrint(r) }):
		return "", fmt.Errorf("the name %q has a character that cannot be printed", name)
	case strings.HasPrefix(name, TokenPrefix) && !tokenName.MatchString(rest):
		return "", fmt.Errorf("%q is no name for a token: use letters and digits, and after the first, also . _ and -", rest)
	case !IsPrincipal(name) && rest != "":
		return name, nil
	}
	principal, err := gss.CanonicalName(name)
	if err != nil {
		return "", fmt.Errorf("%q is none of NAME@REALM, token:NAME, user:NAME and group:NAME", name)
	}
	return principal, nil
}
