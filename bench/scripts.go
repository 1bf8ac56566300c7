package bench

import (
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// pageSize is the most bytes of a READDIR result.
const pageSize = 8 << 10

// script gives the calls of an operation. Each starts with the walk to its target.
type script interface {
	// operations returns how many operations follow the walk, and write encodes them.
	operations(s *slot) int
	write(e *xdr.Encoder, s *slot)
	// read checks the results, those of the walk too, and reports whether the
	// operation is complete.
	read(r *reply, s *slot) (done bool)
}

// linuxAttributes is what Linux asks of every object.
func linuxAttributes() nfsproto.Bitmap {
	return nfsproto.BitmapOf(nfsproto.AttrType, nfsproto.AttrChange, nfsproto.AttrSize, nfsproto.AttrFSID,
		nfsproto.AttrFileID, nfsproto.AttrMode, nfsproto.AttrNumLinks, nfsproto.AttrOwner, nfsproto.AttrOwnerGroup,
		nfsproto.AttrRawDev, nfsproto.AttrSpaceUsed, nfsproto.AttrTimeAccess, nfsproto.AttrTimeMetadata,
		nfsproto.AttrTimeModify, nfsproto.AttrMountedOnFileID)
}

// referralScript asks for a junction's locations.
type referralScript struct{ mask nfsproto.Bitmap }

func (*referralScript) operations(*slot) int { return 1 }

func (p *referralScript) write(e *xdr.Encoder, _ *slot) {
	e.Uint32(uint32(nfsproto.OpGetAttr))
	p.mask.Encode(e)
}

func (p *referralScript) read(r *reply, s *slot) bool {
	s.target.arrive(r)
	if answer := r.locations(p.mask); r.finish() == nil && !s.target.agrees(answer) {
		r.wrong("the locations are not the expected ones")
	}
	return true
}

// crossingScript is a look-up that is told MOVED and a request for the locations,
// both twice, and then that request once more.
type crossingScript struct {
	lookupMask nfsproto.Bitmap
	referral   referralScript
}

func newCrossingScript() *crossingScript {
	p := &crossingScript{linuxAttributes(), referralScript{linuxAttributes()}}
	p.referral.mask.Clear(nfsproto.AttrFileID)
	p.referral.mask.Set(nfsproto.AttrFSLocations)
	return p
}

func (*crossingScript) isLookup(s *slot) bool { return s.step == 0 || s.step == 2 }

func (p *crossingScript) operations(s *slot) int {
	if p.isLookup(s) {
		return 2
	}
	return 1
}

func (p *crossingScript) write(e *xdr.Encoder, s *slot) {
	if !p.isLookup(s) {
		p.referral.write(e, s)
		return
	}
	e.Uint32(uint32(nfsproto.OpGetFH))
	e.Uint32(uint32(nfsproto.OpGetAttr))
	p.lookupMask.Encode(e)
}

func (p *crossingScript) read(r *reply, s *slot) bool {
	if !p.isLookup(s) {
		p.referral.read(r, s)
		return s.step == 4
	}
	// Linux takes MOVED from any of the three operations.
	r.expect(nfsproto.OpPutFH)
	status := r.next(nfsproto.OpLookup)
	if status == nfsproto.OK {
		status = r.next(nfsproto.OpGetFH)
	}
	if status == nfsproto.OK {
		r.Opaque(nfsproto.MaxHandleSize)
		status = r.next(nfsproto.OpGetAttr)
	}
	if status != nfsproto.ErrMoved {
		r.wrong("a look-up of the junction gave " + status.Error() + " in place of NFS4ERR_MOVED")
	}
	return false
}

// listing is a position in a directory.
type listing struct {
	cookie, verifier uint64
	names            digest // so far
}

// readDirScript reads the next page, with the attributes that Linux asks for. Every
// whole listing must have the same names.
type readDirScript struct {
	mask nfsproto.Bitmap
	// visit, if it is not nil, is given each entry's name and rdattr_error.
	visit func(name []byte, status nfsproto.Status)
}

func newReadDirScript() *readDirScript {
	return &readDirScript{mask: linuxAttributes().Or(nfsproto.BitmapOf(nfsproto.AttrRdattrError, nfsproto.AttrFileHandle))}
}

func (*readDirScript) operations(*slot) int { return 1 }

func (p *readDirScript) write(e *xdr.Encoder, s *slot) {
	e.Uint32(uint32(nfsproto.OpReadDir))
	e.Uint64(s.listing.cookie)
	e.Uint64(s.listing.verifier)
	e.Uint32(pageSize)
	e.Uint32(pageSize)
	p.mask.Encode(e)
}

func (p *readDirScript) read(r *reply, s *slot) bool {
	s.target.arrive(r)
	r.expect(nfsproto.OpReadDir)
	at := s.listing
	at.verifier = r.Uint64()
	for r.Bool() {
		at.cookie = r.Uint64()
		name := r.Opaque(nfsproto.OpaqueLimit)
		got, values := r.attributes(p.mask)
		var d xdr.Decoder
		d.Reset(values)
		status := leadingValues(&d, got)
		switch {
		case at.cookie <= 2 || len(name) == 0 || d.Err() != nil: // RFC 7530 16.24.4
			r.wrong("an entry is malformed")
		case status != nfsproto.OK && status != nfsproto.ErrMoved:
			r.Fail(status)
		case p.visit != nil:
			p.visit(name, status)
		}
		at.names += digestOf(name)
		s.entries++
	}
	switch eof := r.Bool(); {
	case r.finish() != nil:
	case !eof && at.cookie == s.listing.cookie:
		r.wrong("the listing does not move on")
	case !eof:
		s.listing = at
		return true
	case !s.target.agrees(at.names + emptyPath):
		r.wrong("two listings of the directory differ")
	}
	s.listing = listing{}
	return true
}
