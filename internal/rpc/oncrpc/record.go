package oncrpc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// MaxRecord is the size of the largest call or reply, without its record marks.
const MaxRecord = 1 << 20

const (
	// RFC 5531 section 11.
	markSize     = 4
	lastFragment = 1 << 31

	// maxFragments allows a full record in pieces of 256 bytes, and ends a stream
	// of empty ones.
	maxFragments = 4096

	// windowSize is the read buffer that each connection keeps. It holds some
	// twenty ordinary calls.
	windowSize = 4096
)

// ErrRecordTooLarge reports a record of too many bytes or fragments.
var ErrRecordTooLarge = errors.New("rpc: record is too large")

var errNoMemory = errors.New("rpc: the budget for large records is used up")

// recordReader cuts a stream into records. One that is a single fragment and fits
// the window is returned in place. Any other is gathered in memory that grows as
// its bytes arrive, never by the length that it claims.
type recordReader struct {
	limit  int
	budget *share // pays for gathered; nil if nobody has to

	window     []byte
	start, end int // the unread part of window

	gathered  []byte
	fragments int  // begun so far in the record being gathered
	left      int  // bytes to come in the current fragment
	last      bool // whether the current fragment ends the record

	deadline int64 // for the record that has begun; kept here by the server
}

func newRecordReader(limit int, budget *share) *recordReader {
	return &recordReader{limit: limit, budget: budget, window: make([]byte, windowSize)}
}

// fill reads once from src, which overwrites the records returned in place.
func (r *recordReader) fill(src io.Reader) error {
	r.start, r.end = 0, copy(r.window, r.window[r.start:r.end])
	n, err := src.Read(r.window[r.end:])
	r.end += n
	if n > 0 {
		return nil // an error that came with data comes again
	}
	return err
}

// partial reports whether a record has begun, once next has returned nil.
func (r *recordReader) partial() bool { return r.fragments > 0 || r.start < r.end }

// next returns the next record, or nil if fill must come first. The caller gives
// cost back to the budget when it is done with the record.
func (r *recordReader) next() (record []byte, cost int, err error) {
	for {
		if r.left > 0 {
			if err := r.gather(); err != nil || r.left > 0 {
				return nil, 0, err
			}
		}
		if r.last {
			record = r.gathered
			r.gathered, r.fragments, r.last = nil, 0, false
			if record == nil {
				record = []byte{}
			}
			return record, cap(record), nil
		}
		unread := r.window[r.start:r.end]
		if len(unread) < markSize {
			return nil, 0, nil
		}
		mark := binary.BigEndian.Uint32(unread)
		size, last := int(mark&^lastFragment), mark&lastFragment != 0
		if size > r.limit-len(r.gathered) || r.fragments == maxFragments {
			return nil, 0, fmt.Errorf("%w: the limits are %d bytes and %d fragments",
				ErrRecordTooLarge, r.limit, maxFragments)
		}
		if end := markSize + size; last && r.fragments == 0 && end <= len(r.window) {
			if end > len(unread) {
				return nil, 0, nil
			}
			r.start += end
			return unread[markSize:end:end], 0, nil
		}
		r.start += markSize
		r.fragments++
		r.left, r.last = size, last
	}
}

// gather moves what has arrived of the current fragment out of the window.
func (r *recordReader) gather() error {
	n := min(r.left, r.end-r.start)
	if need := len(r.gathered) + n; need > cap(r.gathered) {
		size := min(max(need, 2*cap(r.gathered)), r.limit)
		if r.last {
			size = min(size, len(r.gathered)+r.left)
		}
		if r.budget != nil && !r.budget.take(size-cap(r.gathered)) {
			return errNoMemory
		}
		r.gathered = append(make([]byte, 0, size), r.gathered...)
	}
	r.gathered = append(r.gathered, r.window[r.start:r.start+n]...)
	r.start += n
	r.left -= n
	return nil
}

// fork returns a reader that carries on after the record just returned, in a
// window of its own, so that the record stays valid.
func (r *recordReader) fork() *recordReader {
	fork := newRecordReader(r.limit, r.budget)
	fork.end = copy(fork.window, r.window[r.start:r.end])
	return fork
}
