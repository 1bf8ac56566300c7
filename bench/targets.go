package bench

import (
	"encoding/binary"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// digest stands for an answer, so that a million can be checked from little memory.
// That of a set is the sum of its members', so order does not matter. That of a
// location is the product of its server's and its path's. 0 is no answer.
type digest uint64

const emptyPath digest = 1

// then returns the digest of a path with one more name. It is odd, so that a product
// with it loses nothing.
func (d digest) then(name []byte) digest {
	mix := func(d digest, word uint64) digest {
		d = (d ^ digest(word)) * 0x9e3779b97f4a7c15
		return d ^ d>>29
	}
	d = mix(d, uint64(len(name))<<8)
	for ; len(name) >= 8; name = name[8:] {
		d = mix(d, binary.LittleEndian.Uint64(name))
	}
	var tail [8]byte
	copy(tail[:], name)
	return mix(d, binary.LittleEndian.Uint64(tail[:]))<<1 | 1
}

func digestOf(name []byte) digest { return digest(0).then(name) }

func locationDigest(server string, names []string) digest {
	path := emptyPath
	for _, name := range names {
		path = path.then([]byte(name))
	}
	return digestOf([]byte(server)) * path
}

// target is a junction or a directory, with the operations that lead to it: PUTFH or
// PUTROOTFH, and LOOKUPs.
type target struct {
	want          atomic.Uint64 // a digest
	offset        int           // in targets.encoded
	size, lookups uint16
	fromHandle    bool
}

// agrees reports whether answer is the right one, which the first is if none was given.
func (t *target) agrees(answer digest) bool {
	return t.want.Load() == uint64(answer) || t.want.CompareAndSwap(0, uint64(answer)) || t.want.Load() == uint64(answer)
}

// arrive reads the results of the operations that lead to t.
func (t *target) arrive(r *reply) {
	if t.fromHandle {
		r.expect(nfsproto.OpPutFH)
	} else {
		r.expect(nfsproto.OpPutRootFH)
	}
	for range t.lookups {
		r.expect(nfsproto.OpLookup)
	}
}

// targets holds no pointer for each target, which spares the garbage collector.
type targets struct {
	list    []target
	encoded xdr.Encoder
}

// set makes target i the object that names lead to, from handle or else from the root.
func (ts *targets) set(i int, handle []byte, names []string) {
	t := &ts.list[i]
	t.offset, t.lookups, t.fromHandle = ts.encoded.Len(), uint16(len(names)), handle != nil
	encodeWalk(&ts.encoded, handle, names)
	t.size = uint16(ts.encoded.Len() - t.offset)
}

func (ts *targets) walk(t *target) []byte { return ts.encoded.Bytes()[t.offset:][:t.size] }

func encodeWalk(e *xdr.Encoder, handle []byte, names []string) {
	if handle == nil {
		e.Uint32(uint32(nfsproto.OpPutRootFH))
	} else {
		e.Uint32(uint32(nfsproto.OpPutFH))
		e.Opaque(handle)
	}
	for _, name := range names {
		e.Uint32(uint32(nfsproto.OpLookup))
		e.Text(name)
	}
}

func parsePath(text string) (pathname.Path, error) {
	path, err := pathname.Parse(text)
	if err != nil {
		return path, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	return path, nil
}

// answer returns the digest of j's locations.
func (j Junction) answer() (sum digest, err error) {
	for _, location := range j.Locations {
		i := strings.Index(location, ":/")
		if i <= 0 {
			return 0, fmt.Errorf("%w: the location %q is not of the form server:/path", ErrConfig, location)
		}
		path, err := parsePath(location[i+1:])
		if err != nil {
			return 0, err
		}
		sum += locationDigest(strings.Trim(location[:i], "[]"), path.Components())
	}
	return sum, nil
}
