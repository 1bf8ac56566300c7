package xdr_test

import (
	"bytes"
	"errors"
	"reflect"
	"testing"

	other "github.com/rasky/go-xdr/xdr2"

	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

type sample struct {
	A     uint32
	B     int32
	C     uint64
	D     int64
	E     bool
	Fixed [5]byte
	Data  []byte
	Text  string
}

func (s sample) encode() []byte {
	var e xdr.Encoder
	e.Uint32(s.A)
	e.Int32(s.B)
	e.Uint64(s.C)
	e.Int64(s.D)
	e.Bool(s.E)
	e.Fixed(s.Fixed[:])
	e.Opaque(s.Data)
	e.Text(s.Text)
	return e.Bytes()
}

func decodeSample(data []byte) (s sample, err error) {
	d := xdr.NewDecoder(data)
	s = sample{A: d.Uint32(), B: d.Int32(), C: d.Uint64(), D: d.Int64(), E: d.Bool()}
	copy(s.Fixed[:], d.Fixed(len(s.Fixed)))
	s.Data, s.Text = d.Opaque(8), d.Text(8)
	return s, d.Err()
}

func TestAgreesWithAnotherCodec(t *testing.T) {
	for n := 1; n <= 8; n++ {
		want := sample{1 << 31, -2, 1 << 63, -4, n%2 == 0, [5]byte{1, 2, 3, 4, 5}, []byte("abcdefgh")[:n], "abcdefgh"[n:]}
		var wire bytes.Buffer
		if _, err := other.Marshal(&wire, want); err != nil {
			t.Fatal(err)
		}
		if got := want.encode(); !bytes.Equal(got, wire.Bytes()) {
			t.Errorf("encoded %x, want %x", got, wire.Bytes())
		}
		if got, err := decodeSample(wire.Bytes()); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("decoded %+v, %v, want %+v", got, err, want)
		}
		for cut := range wire.Len() {
			if _, err := decodeSample(wire.Bytes()[:cut]); !errors.Is(err, xdr.ErrShort) {
				t.Errorf("the first %d bytes gave %v", cut, err)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	for name, c := range map[string]struct {
		data string
		read func(*xdr.Decoder)
		want error
	}{
		"at the limit":      {"\x00\x00\x00\x04abcd", func(d *xdr.Decoder) { d.Opaque(4) }, nil},
		"over the limit":    {"\x00\x00\x00\x04abcd", func(d *xdr.Decoder) { d.Opaque(3) }, xdr.ErrTooLong},
		"a huge length":     {"\xff\xff\xff\xff", func(d *xdr.Decoder) { d.Opaque(1 << 30) }, xdr.ErrTooLong},
		"a count that lies": {"\x00\x00\x00\x02abcd", func(d *xdr.Decoder) { d.Count(10) }, xdr.ErrShort},
		"a third boolean":   {"\x00\x00\x00\x02", func(d *xdr.Decoder) { d.Bool() }, xdr.ErrValue},
		"the first sticks":  {"\x00\x00\x00\x02", func(d *xdr.Decoder) { d.Bool(); d.Uint64() }, xdr.ErrValue},
	} {
		d := xdr.NewDecoder([]byte(c.data))
		if c.read(d); !errors.Is(d.Err(), c.want) {
			t.Errorf("%s: %v, want %v", name, d.Err(), c.want)
		}
	}
}

func TestPatchAndTruncate(t *testing.T) {
	var e xdr.Encoder
	length := e.Reserve()
	e.Raw("abcd")
	end := e.Len()
	e.Uint64(7)
	e.Truncate(end)
	e.PatchLength(length)
	if got := string(e.Bytes()); got != "\x00\x00\x00\x04abcd" {
		t.Errorf("got %q", got)
	}
}

func FuzzDecoder(f *testing.F) {
	f.Add(sample{Data: []byte("x"), Text: "y"}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := decodeSample(data); err == nil {
			if again, err := decodeSample(s.encode()); err != nil || !reflect.DeepEqual(again, s) {
				t.Errorf("%+v came back as %+v, %v", s, again, err)
			}
		}
	})
}
