package fedfs

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/fedgate/fedgate/internal/pathname"
)

// ErrBadLocation marks text that is not a location.
var ErrBadLocation = errors.New("bad location")

const uriPrefix = "nfs://"

// Location is a path on a file server: what an NFS URI holds (RFC 7532 2.8.1).
type Location struct {
	Server Server
	Path   pathname.Path
}

// ParseLocation reads host:/path, [v6]:/path or an NFS URI.
func ParseLocation(text string) (Location, error) {
	if hasScheme(text) {
		return ParseURI(text)
	}
	host, path, ok := strings.Cut(text, ":/")
	switch {
	case !ok || host == "":
		return badLocation(text, errors.New("write host:/path, [ipv6]:/path or nfs://host[:port]//path"))
	case strings.HasPrefix(path, "/"):
		// Most likely another scheme's URI, which would pass for a host.
		return badLocation(text, errors.New("write host:/path with one slash, or nfs://host[:port]//path"))
	}
	return newLocation(text, host, strings.Split(path, "/"))
}

// ParseURI reads an NFS URI (RFC 7532 2.8.1).
//
// Other tools write URIs without encoding them, so it also takes what has only one
// meaning: one slash after the host, raw spaces and UTF-8, and a % that starts no
// escape. It refuses a raw ? or #, which may or may not be part of the path, and a
// path with both escapes and a stray %, which may or may not have been encoded.
func ParseURI(text string) (Location, error) {
	if !hasScheme(text) {
		return badLocation(text, errors.New("an NFS URI starts with nfs://"))
	}
	authority, path, ok := strings.Cut(text[len(uriPrefix):], "/")
	switch {
	case !ok:
		return badLocation(text, errors.New("an NFS URI needs a path, as in nfs://host//path"))
	case strings.ContainsAny(text, "?#"):
		return badLocation(text, errors.New("an NFS URI has no query or fragment; write ? as %3F and # as %23"))
	}
	if decoded, err := url.PathUnescape(authority); err == nil && !strings.ContainsAny(authority, "[") {
		if strings.Count(decoded, ":") == strings.Count(authority, ":") {
			authority = decoded // RFC 3986 3.2.2
		}
	}
	segments := strings.Split(path, "/")
	switch escapes := countEscapes(path); escapes {
	case 0:
	case strings.Count(path, "%"):
		for i, segment := range segments {
			segments[i], _ = url.PathUnescape(segment) // every % starts an escape
		}
	default:
		return badLocation(text, errors.New("the path has both escapes and a stray %; write % as %25"))
	}
	return newLocation(text, authority, segments)
}

func newLocation(text, authority string, segments []string) (Location, error) {
	if addr, err := netip.ParseAddr(authority); err == nil && addr.Is6() {
		// Its last group could as well be a port.
		return badLocation(text, errors.New("put an IPv6 address in brackets"))
	}
	server, err := ParseServer(authority)
	if err != nil {
		return badLocation(text, err)
	}
	components := segments[:0]
	for _, segment := range segments {
		if segment != "" {
			components = append(components, segment)
		}
	}
	path, err := pathname.New(components...)
	if err != nil {
		return badLocation(text, err)
	}
	return Location{server, path}, nil
}

func badLocation(text string, why error) (Location, error) {
	return Location{}, fmt.Errorf("%w %.200q: %w", ErrBadLocation, text, why)
}

func hasScheme(text string) bool {
	return len(text) >= len(uriPrefix) && strings.EqualFold(text[:len(uriPrefix)], uriPrefix)
}

func countEscapes(text string) int {
	n := 0
	for i := range len(text) - 2 {
		if text[i] == '%' && strings.Trim(text[i+1:i+3], "0123456789abcdefABCDEF") == "" {
			n++
		}
	}
	return n
}

// URI returns the location as an NFS URI.
func (l Location) URI() string {
	segments := l.Path.Components()
	for i, segment := range segments {
		// RFC 7532 2.8.1.2 has every reserved character encoded, which PathEscape does not do.
		segments[i] = strings.ReplaceAll(url.QueryEscape(segment), "+", "%20")
	}
	return uriPrefix + l.Server.String() + "//" + strings.Join(segments, "/")
}

// String returns host:/path, or the URI if there is a port to show.
func (l Location) String() string {
	if l.Server.Port() != NFSPort {
		return l.URI()
	}
	return l.Server.String() + ":" + l.Path.String()
}

var secondLocation = regexp.MustCompile(`[\s,;+][^\s/]+:(/|$)`)

// Doubt says why the path is probably not the one that was meant, or is "".
func (l Location) Doubt() string {
	switch path := l.Path.String(); {
	case strings.Contains(path, ":") && secondLocation.MatchString(path):
		return "is one location, whose path seems to hold another; give each as a value of its own"
	case strings.TrimRight(path, " \t\r\n") != path:
		return "has a blank or a line end as the last character of its path"
	}
	return ""
}

// InList is String for a list with blanks. It quotes what would be misread there.
func (l Location) InList() string {
	if l.Server.Port() == NFSPort && l.Doubt() != "" {
		return strconv.QuoteToGraphic(l.String())
	}
	return l.String()
}

// MarshalText implements encoding.TextMarshaler.
func (l Location) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *Location) UnmarshalText(text []byte) (err error) {
	*l, err = ParseLocation(string(text))
	return err
}
