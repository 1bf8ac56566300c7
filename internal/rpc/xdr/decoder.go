// Package xdr reads and writes the External Data Representation (RFC 4506).
//
// It is a cursor over a byte slice, made for input from strangers: nothing is
// allocated, and every variable-length read names its maximum.
package xdr

import (
	"encoding/binary"
	"errors"
)

// The ways in which decoding fails.
var (
	ErrShort   = errors.New("xdr: data ends too early")
	ErrTooLong = errors.New("xdr: length is over its limit")
	ErrValue   = errors.New("xdr: value is not one of its type")
)

// Decoder reads values from a byte slice. The first failure sticks: later reads
// return zero values, so a caller may read a whole structure and check Err once.
type Decoder struct {
	rest []byte
	err  error
}

// NewDecoder returns a decoder that reads data.
func NewDecoder(data []byte) *Decoder { return &Decoder{rest: data} }

// Reset makes d read data, and forgets any failure.
func (d *Decoder) Reset(data []byte) { *d = Decoder{rest: data} }

// Err returns the first failure.
func (d *Decoder) Err() error { return d.err }

// Fail records err, unless an earlier failure stands.
func (d *Decoder) Fail(err error) {
	if d.err == nil {
		d.rest, d.err = nil, err
	}
}

// Len returns the number of unread bytes.
func (d *Decoder) Len() int { return len(d.rest) }

// Rest returns the unread bytes without consuming them.
func (d *Decoder) Rest() []byte { return d.rest }

// Uint32 reads an unsigned integer or an enumeration.
func (d *Decoder) Uint32() uint32 {
	if len(d.rest) < 4 {
		d.Fail(ErrShort)
		return 0
	}
	v := binary.BigEndian.Uint32(d.rest)
	d.rest = d.rest[4:]
	return v
}

// Int32 reads a signed integer.
func (d *Decoder) Int32() int32 { return int32(d.Uint32()) }

// Uint64 reads an unsigned hyper integer.
func (d *Decoder) Uint64() uint64 {
	if len(d.rest) < 8 {
		d.Fail(ErrShort)
		return 0
	}
	v := binary.BigEndian.Uint64(d.rest)
	d.rest = d.rest[8:]
	return v
}

// Int64 reads a signed hyper integer.
func (d *Decoder) Int64() int64 { return int64(d.Uint64()) }

// Bool reads a boolean, which must be 0 or 1 (RFC 4506 4.4).
func (d *Decoder) Bool() bool {
	v := d.Uint32()
	if v > 1 {
		d.Fail(ErrValue)
	}
	return v == 1
}

// Fixed reads n bytes of fixed-length opaque data and their padding. The result
// shares the decoder's input, and is nil after a failure.
func (d *Decoder) Fixed(n int) []byte {
	if n < 0 || n > len(d.rest) || Padded(n) > len(d.rest) {
		d.Fail(ErrShort)
		return nil
	}
	v := d.rest[:n:n]
	d.rest = d.rest[Padded(n):]
	return v
}

// Opaque reads variable-length opaque data of at most limit bytes. The result
// shares the decoder's input.
func (d *Decoder) Opaque(limit int) []byte { return d.Fixed(d.length(limit)) }

// Text reads a string of at most limit bytes into new memory.
func (d *Decoder) Text(limit int) string { return string(d.Opaque(limit)) }

// Count reads the length of an array of at most limit elements. No element is
// under four bytes, so a count that the input cannot hold fails here, before the
// caller allocates or loops.
func (d *Decoder) Count(limit int) int {
	n := d.length(limit)
	if n > len(d.rest)/4 {
		d.Fail(ErrShort)
		return 0
	}
	return n
}

func (d *Decoder) length(limit int) int {
	n := d.Uint32()
	if int64(n) > int64(limit) {
		d.Fail(ErrTooLong)
		return 0
	}
	return int(n)
}

// Padded returns n rounded up to a whole number of four-byte units.
func Padded(n int) int { return (n + 3) &^ 3 }
