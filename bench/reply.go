package bench

import (
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// maxListed is the most locations, servers of one, or names in a path that a reply may hold.
const maxListed = 1024

var (
	errWrong      = errors.New("wrong reply")
	errTooLong    = fmt.Errorf("%w: it is over %d bytes", errWrong, oncrpc.MaxRecord)
	errStrayReply = fmt.Errorf("%w: its xid is that of no call in flight", errWrong)
)

// reply reads a COMPOUND4res. As in a Decoder, the first failure sticks.
type reply struct {
	xdr.Decoder
	overall nfsproto.Status
	last    nfsproto.Status // of the latest result
	left    int             // results
}

func (r *reply) wrong(why string) {
	if r.Err() == nil {
		r.Fail(fmt.Errorf("%w: %s", errWrong, why))
	}
}

// start reads as far as the first result (RFC 5531 9).
func (r *reply) start(record []byte) {
	const isReply, maxVerifier = 1, 400
	r.Reset(record)
	r.Uint32() // xid
	if r.Uint32() != isReply {
		r.wrong("it is not a reply")
	}
	if r.Uint32() != 0 {
		r.Fail(errors.New("the server denied the RPC call; it may want a reserved port, or Kerberos"))
	}
	r.Uint32()
	r.Opaque(maxVerifier)
	if status := r.Uint32(); status != 0 {
		r.Fail(fmt.Errorf("the server did not run the RPC call: accept_stat is %d", status))
	}
	r.overall, r.last = nfsproto.Status(r.Uint32()), nfsproto.OK
	r.Opaque(nfsproto.OpaqueLimit) // tag
	r.left = r.Count(maxListed)
}

// next reads the start of op's result, and returns its status.
func (r *reply) next(op nfsproto.Op) nfsproto.Status {
	switch {
	case r.left > 0:
	case r.overall != nfsproto.OK:
		r.Fail(r.overall)
	default:
		r.wrong("results are missing")
	}
	r.left--
	if nfsproto.Op(r.Uint32()) != op {
		r.wrong("a result is that of another operation")
	}
	r.last = nfsproto.Status(r.Uint32())
	return r.last
}

// expect is next for an operation that must succeed.
func (r *reply) expect(op nfsproto.Op) {
	if status := r.next(op); status != nfsproto.OK {
		r.Fail(fmt.Errorf("%v: %w", op, status))
	}
}

// finish checks that the reply ends here, and returns the first failure.
func (r *reply) finish() error {
	if r.left != 0 || r.Len() != 0 {
		r.wrong("it goes on after its last result")
	}
	if r.overall != r.last {
		r.wrong("its status is not that of its last result")
	}
	return r.Err()
}

// attributes reads a fattr4, which may hold only what was asked for.
func (r *reply) attributes(asked nfsproto.Bitmap) (got nfsproto.Bitmap, values []byte) {
	got, beyond := nfsproto.DecodeBitmap(&r.Decoder)
	// Servers add rdattr_error to what they say of an absent file system.
	asked.Set(nfsproto.AttrRdattrError)
	if beyond || !got.AndNot(asked).Empty() {
		r.wrong("it has attributes that were not asked for")
	}
	return got, r.Opaque(oncrpc.MaxRecord)
}

// leadingValues reads the values that come before fs_locations, of the attributes
// that are ever asked for, and returns rdattr_error.
func leadingValues(d *xdr.Decoder, got nfsproto.Bitmap) (status nfsproto.Status) {
	skip := func(a nfsproto.Attr, size int) {
		if got.Has(a) {
			d.Fixed(size)
		}
	}
	skip(nfsproto.AttrType, 4)
	skip(nfsproto.AttrChange, 8)
	skip(nfsproto.AttrSize, 8)
	skip(nfsproto.AttrFSID, 16)
	if got.Has(nfsproto.AttrRdattrError) {
		status = nfsproto.Status(d.Uint32())
	}
	if got.Has(nfsproto.AttrFileHandle) {
		d.Opaque(nfsproto.MaxHandleSize)
	}
	skip(nfsproto.AttrFileID, 8)
	return status
}

// locations reads the result of a GETATTR, and returns the digest of its fs_locations.
func (r *reply) locations(asked nfsproto.Bitmap) (sum digest) {
	r.expect(nfsproto.OpGetAttr)
	got, values := r.attributes(asked)
	if !got.Has(nfsproto.AttrFSLocations) {
		r.wrong("it has no fs_locations")
	}
	if asked.Has(nfsproto.AttrFSID) && !got.Has(nfsproto.AttrFSID) {
		r.wrong("it has no fsid, which Linux needs")
	}
	var d xdr.Decoder
	d.Reset(values)
	if status := leadingValues(&d, got); status != nfsproto.OK && status != nfsproto.ErrMoved {
		r.Fail(status)
	}
	for range d.Count(maxListed) { // fs_root, which servers do not agree on
		d.Opaque(pathname.MaxName)
	}
	for range d.Count(maxListed) {
		var servers digest
		for range d.Count(maxListed) {
			servers += digestOf(d.Opaque(nfsproto.OpaqueLimit))
		}
		path := emptyPath
		for range d.Count(maxListed) {
			path = path.then(d.Opaque(pathname.MaxName))
		}
		sum += servers * path
	}
	switch {
	case d.Err() != nil, d.Len() > 0 && got.Words()[1] == 0:
		r.wrong("fs_locations is malformed")
	case sum == 0:
		r.wrong("it has no locations")
	}
	return sum
}
