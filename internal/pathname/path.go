// Package pathname holds NFSv4 path names: lists of components, counted from a
// server's root (RFC 7530 2.2, pathname4).
package pathname

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// The limits of a path. Linux clients refuse longer names and paths.
const (
	MaxName       = 255
	MaxBytes      = 4096 // as text, with its slashes
	MaxComponents = 256
)

// DomainRoots is the directory, in a server's root, that holds its domain roots (RFC 6641 3).
const DomainRoots = ".domainroot"

// The kinds of bad name and path.
var (
	ErrTooLong = errors.New("too long")
	ErrBadChar = errors.New("bad character")
	ErrBadName = errors.New("bad name")
)

// Path is a valid absolute path. The zero value is the root. Paths can be
// compared with ==.
type Path struct {
	// The components in XDR, without their count, so that a referral is a copy.
	encoded string
}

// CheckName says why name cannot be a component, if it cannot.
func CheckName(name string) error {
	switch {
	case name == "":
		return fmt.Errorf("%w: a name is empty", ErrBadName)
	case name == "." || name == "..":
		return fmt.Errorf("%w: %q has no meaning in an NFSv4 path", ErrBadName, name)
	case len(name) > MaxName:
		return fmt.Errorf("%w: a name has %d bytes, and the limit is %d", ErrTooLong, len(name), MaxName)
	case !utf8.ValidString(name):
		return fmt.Errorf("%w: %q is not UTF-8", ErrBadChar, name)
	case strings.ContainsAny(name, "/\x00"):
		// Clients join components with slashes, which would make it another path.
		return fmt.Errorf("%w: %q holds a slash or a NUL", ErrBadChar, name)
	}
	return nil
}

// New returns the path with the given components.
func New(components ...string) (Path, error) {
	var check checker
	encoded := make([]byte, 0, 128) // on the stack, which an xdr.Encoder's would not be
	for _, name := range components {
		if err := check.add(name); err != nil {
			return Path{}, err
		}
		encoded = append(append(append(encoded, 0, 0, 0, byte(len(name))), name...), padding(len(name))...)
	}
	return Path{string(encoded)}, nil
}

func padding(length int) string { return "\x00\x00\x00"[:xdr.Padded(length)-length] }

// checker holds a path to its limits, one component after another.
type checker struct{ components, bytes int }

func (c *checker) add(name string) error {
	if err := CheckName(name); err != nil {
		return err
	}
	c.components++
	c.bytes += 1 + len(name)
	switch {
	case c.components > MaxComponents:
		return fmt.Errorf("%w: a path has at most %d components", ErrTooLong, MaxComponents)
	case c.bytes > MaxBytes:
		return fmt.Errorf("%w: a path has at most %d bytes", ErrTooLong, MaxBytes)
	}
	return nil
}

// Parse reads an absolute path. Repeated and final slashes mean nothing.
func Parse(text string) (Path, error) {
	if !strings.HasPrefix(text, "/") {
		return Path{}, fmt.Errorf("%w: path %q must start with a slash", ErrBadName, text)
	}
	return New(strings.FieldsFunc(text, func(r rune) bool { return r == '/' })...)
}

// MustParse is Parse for paths that are written in the program.
func MustParse(text string) Path {
	p, err := Parse(text)
	if err != nil {
		panic(err)
	}
	return p
}

// Decode reads a pathname4. A name or path that is not valid is returned as an
// error and leaves d usable; XDR that is not valid fails d as well.
func Decode(d *xdr.Decoder) (Path, error) {
	count := d.Count(d.Len())
	again := *d
	for range count {
		d.Opaque(d.Len())
	}
	if d.Err() != nil {
		return Path{}, d.Err()
	}
	// One allocation and no garbage, since a large store is loaded through here.
	var (
		b     strings.Builder
		check checker
	)
	b.Grow(min(again.Len()-d.Len(), MaxBytes))
	for range count {
		name := again.Opaque(again.Len())
		b.Write([]byte{0, 0, 0, byte(len(name))})
		b.Write(name)
		if err := check.add(b.String()[b.Len()-len(name):]); err != nil {
			return Path{}, err
		}
		b.WriteString(padding(len(name)))
	}
	return Path{b.String()}, nil
}

// Encode writes p as a pathname4. It is a function so that it stays out of the
// public packages that alias Path.
func Encode(e *xdr.Encoder, p Path) {
	e.Uint32(uint32(p.Len()))
	e.Raw(p.encoded)
}

// EncodedSize returns the number of bytes that Encode writes.
func EncodedSize(p Path) int { return 4 + len(p.encoded) }

// Hash folds p into seed, in the same way in every process. It is not cryptographic.
func Hash(seed uint64, p Path) uint64 {
	const odd = 0x9e3779b97f4a7c15
	for rest := p.encoded; len(rest) >= 4; rest = rest[4:] { // XDR comes in whole words
		word := uint32(rest[0]) | uint32(rest[1])<<8 | uint32(rest[2])<<16 | uint32(rest[3])<<24
		seed = (seed ^ uint64(word)) * odd
	}
	return seed
}

// All yields the components, from the root down.
func (p Path) All() iter.Seq[string] {
	return func(yield func(string) bool) {
		for rest := p.encoded; rest != ""; {
			n := int(rest[3]) // a length fits its last byte, since MaxName does
			if !yield(rest[4 : 4+n]) {
				return
			}
			rest = rest[4+xdr.Padded(n):]
		}
	}
}

// Components returns the components, from the root down.
func (p Path) Components() []string {
	return slices.AppendSeq(slices.Grow([]string(nil), p.Len()), p.All())
}

// Len returns the number of components.
func (p Path) Len() int {
	n := 0
	for at := 0; at < len(p.encoded); at += 4 + xdr.Padded(int(p.encoded[at+3])) {
		n++
	}
	return n
}

// IsRoot reports whether p has no components.
func (p Path) IsRoot() bool { return p.encoded == "" }

// Split returns the parent of p and its last component. The root gives itself and "".
func (p Path) Split() (parent Path, name string) {
	for component := range p.All() {
		name = component
	}
	if name == "" {
		return p, ""
	}
	return Path{p.encoded[:len(p.encoded)-4-xdr.Padded(len(name))]}, name
}

// Join returns p with more components at its end.
func (p Path) Join(names ...string) (Path, error) { return New(append(p.Components(), names...)...) }

// Within reports whether p is dir or lies below it.
func (p Path) Within(dir Path) bool { return strings.HasPrefix(p.encoded, dir.encoded) }

// String returns the path with slashes.
func (p Path) String() string {
	var b strings.Builder
	b.Grow(len(p.encoded))
	for name := range p.All() {
		b.WriteByte('/')
		b.WriteString(name)
	}
	return cmp.Or(b.String(), "/")
}

// MarshalText implements encoding.TextMarshaler.
func (p Path) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Path) UnmarshalText(text []byte) (err error) {
	*p, err = Parse(string(text))
	return err
}
