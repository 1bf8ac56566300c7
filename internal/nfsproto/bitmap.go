package nfsproto

import (
	"iter"
	"math/bits"

	"github.com/fedgate/fedgate/internal/xdr"
)

// MaxBitmapWords is the longest bitmap4 that DecodeBitmap reads.
const MaxBitmapWords = 64

// Bitmap is a set of attributes. It has room for every one that is defined, and
// can be compared with ==.
type Bitmap [3]uint32

// BitmapOf returns the set of attrs.
func BitmapOf(attrs ...Attr) Bitmap {
	var b Bitmap
	for _, a := range attrs {
		b.Set(a)
	}
	return b
}

// DecodeBitmap reads a bitmap4. Bits that a Bitmap has no room for are dropped,
// and beyond reports whether any was set.
func DecodeBitmap(d *xdr.Decoder) (b Bitmap, beyond bool) {
	for i := range d.Count(MaxBitmapWords) {
		if word := d.Uint32(); i < len(b) {
			b[i] = word
		} else if word != 0 {
			beyond = true
		}
	}
	return b, beyond
}

// Encode writes b as a bitmap4 with no trailing zero words.
func (b Bitmap) Encode(e *xdr.Encoder) {
	n := len(b)
	for n > 0 && b[n-1] == 0 {
		n--
	}
	e.Uint32(uint32(n))
	for _, word := range b[:n] {
		e.Uint32(word)
	}
}

// Has reports whether a is in b.
func (b Bitmap) Has(a Attr) bool { return a/32 < Attr(len(b)) && b[a/32]&(1<<(a%32)) != 0 }

// Set adds a, which must be a defined attribute.
func (b *Bitmap) Set(a Attr) { b[a/32] |= 1 << (a % 32) }

// Clear removes a, which must be a defined attribute.
func (b *Bitmap) Clear(a Attr) { b[a/32] &^= 1 << (a % 32) }

// And returns the attributes that are in both b and c.
func (b Bitmap) And(c Bitmap) Bitmap { return Bitmap{b[0] & c[0], b[1] & c[1], b[2] & c[2]} }

// AndNot returns the attributes of b that are not in c.
func (b Bitmap) AndNot(c Bitmap) Bitmap { return Bitmap{b[0] &^ c[0], b[1] &^ c[1], b[2] &^ c[2]} }

// Or returns the attributes that are in b or c.
func (b Bitmap) Or(c Bitmap) Bitmap { return Bitmap{b[0] | c[0], b[1] | c[1], b[2] | c[2]} }

// Empty reports whether b holds no attribute.
func (b Bitmap) Empty() bool { return b == Bitmap{} }

// All yields the attributes in ascending order, as their values go on the wire.
func (b Bitmap) All() iter.Seq[Attr] {
	return func(yield func(Attr) bool) {
		for i, word := range b {
			for ; word != 0; word &= word - 1 {
				if !yield(Attr(i*32 + bits.TrailingZeros32(word))) {
					return
				}
			}
		}
	}
}
