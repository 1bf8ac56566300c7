package pathname_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

func TestParse(t *testing.T) {
	name := "/" + strings.Repeat("n", 255)
	for text, want := range map[string]error{
		"/":                                    nil,
		"/a b/é/...":                           nil,
		name:                                   nil,
		name + "n":                             pathname.ErrTooLong,
		strings.Repeat("/a", 256):              nil,
		strings.Repeat("/a", 257):              pathname.ErrTooLong,
		strings.Repeat(name, 16):               nil, // 4,096 bytes
		strings.Repeat(name, 16)[:4095] + "/a": pathname.ErrTooLong,
		"":                                     pathname.ErrBadName,
		"a/b":                                  pathname.ErrBadName,
		"/a/../b":                              pathname.ErrBadName,
		"/.":                                   pathname.ErrBadName,
		"/a\x00":                               pathname.ErrBadChar,
		"/\xff":                                pathname.ErrBadChar,
	} {
		p, err := pathname.Parse(text)
		if !errors.Is(err, want) || err == nil && p.String() != text {
			t.Errorf("Parse(%.40q) = %.40q, %v; want %v", text, p, err, want)
		}
	}
	if pathname.MustParse("//a///b/") != pathname.MustParse("/a/b") {
		t.Error("spare slashes made another path")
	}
}

func TestParts(t *testing.T) {
	p := pathname.MustParse("/ab/cdefg")
	parent, name := p.Split()
	if parent.String() != "/ab" || name != "cdefg" || p.Len() != 2 {
		t.Errorf("split into %q and %q, of %d", parent, name, p.Len())
	}
	if joined, err := parent.Join(name); err != nil || joined != p {
		t.Errorf("joined as %q, %v", joined, err)
	}
	if _, err := parent.Join("x/y"); !errors.Is(err, pathname.ErrBadChar) {
		t.Errorf("a slash in a name gave %v", err)
	}
	for dir, want := range map[string]bool{"/": true, "/ab": true, "/ab/cdefg": true, "/a": false, "/ab/cdef": false} {
		if p.Within(pathname.MustParse(dir)) != want {
			t.Errorf("Within(%s) is not %v", dir, want)
		}
	}
}

func TestWireForm(t *testing.T) {
	const wire = "\x00\x00\x00\x02\x00\x00\x00\x01a\x00\x00\x00\x00\x00\x00\x04bcde"
	want := pathname.MustParse("/a/bcde")
	var e xdr.Encoder
	if pathname.Encode(&e, want); string(e.Bytes()) != wire || pathname.EncodedSize(want) != len(wire) {
		t.Errorf("encoded as %q", e.Bytes())
	}
	dirtyPadding := strings.Replace(wire, "a\x00", "a\xff", 1)
	if got, err := pathname.Decode(xdr.NewDecoder([]byte(dirtyPadding))); err != nil || got != want {
		t.Errorf("decoded as %q, %v", got, err)
	}
	d := xdr.NewDecoder([]byte(strings.Replace(wire, "a", ".", 1) + "next"))
	if _, err := pathname.Decode(d); !errors.Is(err, pathname.ErrBadName) || string(d.Rest()) != "next" {
		t.Errorf("a bad name gave %v, and left %q", err, d.Rest())
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x01\x00\x00\x00\x01a\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if p, err := pathname.Decode(xdr.NewDecoder(data)); err == nil {
			if again, err := pathname.Parse(p.String()); err != nil || again != p {
				t.Errorf("%q came back as %q, %v", p, again, err)
			}
		}
	})
}
