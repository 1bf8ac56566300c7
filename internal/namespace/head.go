package namespace

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// HeadKey is the key of the record that every commit rewrites.
const HeadKey = "@head"

// maxWriters bounds a lineage. A state from more writers ago can no longer be proved an ancestor.
const maxWriters = 128

type head struct {
	format    uint32
	namespace uuid.UUID
	stamp     Stamp // the last one drawn; 0 in an empty store

	// Format 1 stores none of the rest.
	revision     uint64 // the number of the latest change
	first, next  uint64 // the history's parts have the numbers from first to before next
	historyBytes uint64
	exclusive    Stamp // of the last commit of an exclusive change
	lineage      Lineage
}

// Lineage names the states that a state accounts for: its ancestors, and those that a restore
// put into a file on the way. It has the last commit of each writer, the latest first.
//
// A writer is one process, from one load of the store to the next. It builds each commit on
// the one before, so a state that has one of its commits has all its earlier ones. A time
// alone proves nothing, since two copies of a store both go forward in time.
type Lineage []mark

// mark is a commit. Those of format 1 have writer 0, and stand only for themselves.
type mark struct {
	writer uint64
	stamp  Stamp
}

func (m mark) covers(other mark) bool {
	return m == other || m.writer != 0 && m.writer == other.writer && m.stamp > other.stamp
}

// Covers reports whether l proves that it accounts for the state that other is of.
func (l Lineage) Covers(other Lineage) bool {
	return len(other) > 0 && slices.ContainsFunc(l, func(m mark) bool { return m.covers(other[0]) })
}

// Covers is Lineage.Covers for two values of HeadKey.
func Covers(later, earlier []byte) bool {
	a, errA := decodeHead(later)
	b, errB := decodeHead(earlier)
	return errA == nil && errB == nil && a.lineage.Covers(b.lineage)
}

// after returns the lineage of a commit on top of the given states.
func after(commit mark, states ...Lineage) Lineage {
	all := slices.Concat(states...)
	slices.SortStableFunc(all, func(a, b mark) int { return cmp.Compare(b.stamp, a.stamp) })
	l := Lineage{commit}
	for i := range all {
		if len(l) < maxWriters && !l.Covers(all[i:]) {
			l = append(l, all[i])
		}
	}
	return l
}

func (h head) record() store.Record {
	if h.stamp == 0 {
		return store.Record{Key: []byte(HeadKey)}
	}
	var e xdr.Encoder
	e.Uint32(h.format)
	e.Fixed(h.namespace[:])
	e.Uint64(uint64(h.stamp))
	if h.format > 1 {
		for _, n := range []uint64{h.revision, h.first, h.next, h.historyBytes, uint64(h.exclusive)} {
			e.Uint64(n)
		}
		e.Uint32(uint32(len(h.lineage)))
		for _, m := range h.lineage {
			e.Uint64(m.writer)
			e.Uint64(uint64(m.stamp))
		}
	}
	return store.Record{Key: []byte(HeadKey), Value: e.Bytes()}
}

func decodeHead(value []byte) (h head, err error) {
	d := xdr.NewDecoder(value)
	switch h.format = d.Uint32(); {
	case h.format > FormatVersion:
		return h, fmt.Errorf("%w: it has format %d, and this release reads up to %d", ErrNewerFormat, h.format, FormatVersion)
	case h.format == 0:
		d.Fail(xdr.ErrValue)
	}
	copy(h.namespace[:], d.Fixed(len(h.namespace)))
	if h.stamp = Stamp(d.Uint64()); h.format == 1 {
		h.lineage = Lineage{{stamp: h.stamp}}
		return h, finished(d)
	}
	h.revision, h.first, h.next, h.historyBytes, h.exclusive = d.Uint64(), d.Uint64(), d.Uint64(), d.Uint64(), Stamp(d.Uint64())
	for range d.Count(maxWriters) {
		h.lineage = append(h.lineage, mark{d.Uint64(), Stamp(d.Uint64())})
	}
	if h.first > h.next {
		d.Fail(xdr.ErrValue)
	}
	return h, finished(d)
}

// contested moves whenever an exclusive change may have been made.
func (h head) contested() Stamp {
	if h.format == 1 {
		return h.stamp
	}
	return h.exclusive
}
