package xdr

import "encoding/binary"

// Encoder appends values to a buffer. The zero value is ready for use.
type Encoder struct {
	buf []byte
}

// Reset makes e append to buf.
func (e *Encoder) Reset(buf []byte) { e.buf = buf }

// Bytes returns the buffer, which is valid until the next write.
func (e *Encoder) Bytes() []byte { return e.buf }

// Len returns the length of the buffer, which is the offset of the next value.
func (e *Encoder) Len() int { return len(e.buf) }

// Truncate takes back everything from offset on.
func (e *Encoder) Truncate(offset int) { e.buf = e.buf[:offset] }

// Uint32 writes an unsigned integer or an enumeration.
func (e *Encoder) Uint32(v uint32) {
	// Only for an append in this form does the compiler store no more than the new length.
	e.buf = append(e.buf, byte(v>>24), byte(v>>16), byte(v>>8), byte(v))
}

// Pair writes two unsigned integers, for the cost of one.
func (e *Encoder) Pair(first, second uint32) { e.Uint64(uint64(first)<<32 | uint64(second)) }

// Int32 writes a signed integer.
func (e *Encoder) Int32(v int32) { e.Uint32(uint32(v)) }

// Uint64 writes an unsigned hyper integer.
func (e *Encoder) Uint64(v uint64) {
	e.buf = append(e.buf, byte(v>>56), byte(v>>48), byte(v>>40), byte(v>>32), byte(v>>24), byte(v>>16), byte(v>>8), byte(v))
}

// Int64 writes a signed hyper integer.
func (e *Encoder) Int64(v int64) { e.Uint64(uint64(v)) }

// Bool writes a boolean.
func (e *Encoder) Bool(v bool) {
	if v {
		e.Uint32(1)
	} else {
		e.Uint32(0)
	}
}

// Fixed writes fixed-length opaque data and its padding.
func (e *Encoder) Fixed(v []byte) {
	e.buf = append(e.buf, v...)
	e.pad(len(v))
}

// Opaque writes variable-length opaque data.
func (e *Encoder) Opaque(v []byte) {
	e.Uint32(uint32(len(v)))
	e.Fixed(v)
}

// Text writes a string.
func (e *Encoder) Text(v string) {
	e.Uint32(uint32(len(v)))
	e.Raw(v)
	e.pad(len(v))
}

// Raw writes bytes that are XDR already.
func (e *Encoder) Raw(encoded string) { e.buf = append(e.buf, encoded...) }

// Reserve leaves room for an integer that is known only later, such as a count,
// and returns its offset for Patch.
func (e *Encoder) Reserve() int {
	e.Uint32(0)
	return len(e.buf) - 4
}

// Patch overwrites the integer at offset.
func (e *Encoder) Patch(offset int, v uint32) { binary.BigEndian.PutUint32(e.buf[offset:], v) }

// PatchLength sets the integer at offset to the number of bytes written after it.
func (e *Encoder) PatchLength(offset int) { e.Patch(offset, uint32(len(e.buf)-offset-4)) }

// pad follows n bytes with zeros, up to a whole number of units.
func (e *Encoder) pad(n int) {
	for range -n & 3 {
		e.buf = append(e.buf, 0)
	}
}
