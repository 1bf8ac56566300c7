package nfsproto

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// The independent package is generated from RFC 7863.
func TestNamesMatchAnIndependentPackage(t *testing.T) {
	for number, name := range nfsv4.Nfsstat4_name {
		if got := Status(number).Error(); got != name {
			t.Errorf("status %d is %s, want %s", number, got, name)
		}
	}
	for number, name := range nfsv4.NfsOpnum4_name {
		if got := "OP_" + Op(number).String(); got != name {
			t.Errorf("operation %d is %s, want %s", number, got, name)
		}
	}
	if got := Status(3).String() + " " + Op(2).String(); got != "NFS4ERR_3 OP_2" {
		t.Errorf("unknown numbers print as %s", got)
	}
}

func TestDefinedIn(t *testing.T) {
	for minor, last := range []Op{39, 58, 75, 0} {
		for op := range OpIllegal + 1 {
			if got, want := op.DefinedIn(uint32(minor)), op >= 3 && op <= last; got != want {
				t.Errorf("%v in 4.%d: %v", op, minor, got)
			}
		}
	}
}

func TestBitmapSets(t *testing.T) {
	a, b := BitmapOf(AttrXattrSupport, AttrType, AttrMode), BitmapOf(AttrMode, AttrSize)
	cleared := a
	cleared.Clear(AttrType)
	for name, tc := range map[string]struct {
		got  Bitmap
		want []Attr
	}{
		"And":    {a.And(b), []Attr{33}},
		"AndNot": {a.AndNot(b), []Attr{1, 82}},
		"Or":     {a.Or(b), []Attr{1, 4, 33, 82}},
		"Clear":  {cleared, []Attr{33, 82}},
		"none":   {a.AndNot(a), nil},
	} {
		if got := slices.Collect(tc.got.All()); !slices.Equal(got, tc.want) || tc.got.Empty() != (tc.want == nil) {
			t.Errorf("%s: %v, want %v", name, got, tc.want)
		}
		for attr := range Attr(200) {
			if tc.got.Has(attr) != slices.Contains(tc.want, attr) {
				t.Errorf("%s: Has(%d) is wrong", name, attr)
			}
		}
	}
}

func bitmap4(words ...uint32) []byte {
	var e xdr.Encoder
	e.Uint32(uint32(len(words)))
	for _, w := range words {
		e.Uint32(w)
	}
	return e.Bytes()
}

func TestBitmapOnTheWire(t *testing.T) {
	var e xdr.Encoder
	if BitmapOf(AttrMode).Encode(&e); !bytes.Equal(e.Bytes(), bitmap4(0, 2)) {
		t.Errorf("encoded as %x", e.Bytes())
	}
	for _, tc := range []struct {
		wire   []byte
		want   Bitmap
		beyond bool
		err    error
	}{
		{bitmap4(1, 2, 3, 0), BitmapOf(0, 33, 64, 65), false, nil},
		{bitmap4(1, 2, 3, 0, 4), BitmapOf(0, 33, 64, 65), true, nil},
		{bitmap4(make([]uint32, MaxBitmapWords)...), Bitmap{}, false, nil},
		{bitmap4(make([]uint32, MaxBitmapWords+1)...), Bitmap{}, false, xdr.ErrTooLong},
		{bitmap4(1, 2)[:8], Bitmap{}, false, xdr.ErrShort},
	} {
		d := xdr.NewDecoder(tc.wire)
		if got, beyond := DecodeBitmap(d); got != tc.want || beyond != tc.beyond || !errors.Is(d.Err(), tc.err) || d.Len() > 0 {
			t.Errorf("%x: %v, %v, %v", tc.wire, got, beyond, d.Err())
		}
	}
}

func FuzzBitmap(f *testing.F) {
	f.Add(bitmap4())
	f.Add(bitmap4(1, 0, 3, 4))
	f.Fuzz(func(t *testing.T, wire []byte) {
		b, _ := DecodeBitmap(xdr.NewDecoder(wire))
		var e xdr.Encoder
		b.Encode(&e)
		if again, beyond := DecodeBitmap(xdr.NewDecoder(e.Bytes())); again != b || beyond {
			t.Errorf("%v came back as %v", b, again)
		}
	})
}
