package nfsproto

import (
	"iter"
	"math/bits"

	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// MaxBitmapWords is the longest bitmap4 that DecodeBitmap reads.
const MaxBitmapWords = 64

// Bitmap is a set of attributes. It has room for every one that is defined, and
// can be compared with ==.
type Bitmap struct {
	// The first three words of a bitmap4. Unlike an array, fields stay in registers.
	low  uint64
	high uint32
}

// BitmapOf returns the set of attrs.
func BitmapOf(attrs ...Attr) Bitmap {
	var b Bitmap
	for _, a := range attrs {
		b.Set(a)
	}
	return b
}

// only returns the set of a alone, which is empty if there is no room for a.
func only(a Attr) Bitmap { return Bitmap{1 << a, 1 << (a - 64)} }

// DecodeBitmap reads a bitmap4. Bits that a Bitmap has no room for are dropped,
// and beyond reports whether any was set.
func DecodeBitmap(d *xdr.Decoder) (b Bitmap, beyond bool) {
	for i := range d.Count(MaxBitmapWords) {
		switch word := d.Uint32(); {
		case i < 2:
			b.low |= uint64(word) << (32 * i)
		case i == 2:
			b.high = word
		case word != 0:
			beyond = true
		}
	}
	return b, beyond
}

// Encode writes b as a bitmap4 with no trailing zero words.
func (b Bitmap) Encode(e *xdr.Encoder) {
	first, second := uint32(b.low), uint32(b.low>>32)
	switch {
	case b.high != 0:
		e.Pair(3, first)
		e.Pair(second, b.high)
	case second != 0:
		e.Pair(2, first)
		e.Uint32(second)
	case first != 0:
		e.Pair(1, first)
	default:
		e.Uint32(0)
	}
}

// Words returns the words of b's bitmap4, trailing zeros included.
func (b Bitmap) Words() [3]uint32 { return [...]uint32{uint32(b.low), uint32(b.low >> 32), b.high} }

// Has reports whether a is in b.
func (b Bitmap) Has(a Attr) bool { return !b.And(only(a)).Empty() }

// Set adds a, which must be a defined attribute.
func (b *Bitmap) Set(a Attr) { *b = b.Or(only(a)) }

// Clear removes a.
func (b *Bitmap) Clear(a Attr) { *b = b.AndNot(only(a)) }

// And returns the attributes that are in both b and c.
func (b Bitmap) And(c Bitmap) Bitmap { return Bitmap{b.low & c.low, b.high & c.high} }

// AndNot returns the attributes of b that are not in c.
func (b Bitmap) AndNot(c Bitmap) Bitmap { return Bitmap{b.low &^ c.low, b.high &^ c.high} }

// Or returns the attributes that are in b or c.
func (b Bitmap) Or(c Bitmap) Bitmap { return Bitmap{b.low | c.low, b.high | c.high} }

// Empty reports whether b holds no attribute.
func (b Bitmap) Empty() bool { return b == Bitmap{} }

// All yields the attributes in ascending order, as their values go on the wire.
func (b Bitmap) All() iter.Seq[Attr] {
	return func(yield func(Attr) bool) {
		for word, next, base := b.low, uint64(b.high), 0; word|next != 0; word &= word - 1 {
			if word == 0 {
				word, next, base = next, 0, 64
			}
			if !yield(Attr(base + bits.TrailingZeros64(word))) {
				return
			}
		}
	}
}
