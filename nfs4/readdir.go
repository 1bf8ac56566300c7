package nfs4

import (
	"time"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	// lastReservedCookie is the highest cookie that names no entry (RFC 7530 16.24.4).
	lastReservedCookie = 2
	// listEndSize is the end-of-list mark and the eof flag.
	listEndSize = 8
	// maxPageWait ends a page of locations early, so that the waits for a slow
	// Locator do not add up beyond a client's patience.
	maxPageWait = time.Second
)

// page holds the arguments of a READDIR.
type page struct {
	after              Cookie
	dirCount, maxCount int64
	attrs              nfsproto.Bitmap
}

// readDir lists the current directory (RFC 7530 16.24). Cookies never lose their
// meaning, so the verifier is always zero, and the client's is not checked.
func (c *compound) readDir() status {
	p := page{after: Cookie(c.args.Uint64())}
	c.args.Fixed(nfsproto.VerifierSize)
	p.dirCount, p.maxCount = int64(c.args.Uint32()), int64(c.args.Uint32())
	asked, _ := nfsproto.DecodeBitmap(c.args)
	switch {
	case c.args.Err() != nil:
		return nfsproto.ErrBadXDR
	case overlap(asked.And(c.defined()), setOnlyAttrs):
		return nfsproto.ErrInval
	case p.after != 0 && p.after <= lastReservedCookie:
		return nfsproto.ErrBadCookie
	case p.maxCount < nfsproto.VerifierSize+listEndSize:
		return nfsproto.ErrTooSmall
	}
	p.attrs = asked.And(c.supported())
	if !overlap(p.attrs, locationAttrs) {
		// Only a location attribute may make a listing wait for the Locator.
		p.attrs.Clear(nfsproto.AttrChangePolicy)
	}
	return c.encodePage(p)
}

func (c *compound) encodePage(p page) status {
	// The client's maxcount is strict. Our own limits and its dircount only say
	// when to stop, and let a first entry through.
	start, began := c.res.Len(), time.Now()
	enough := min(p.maxCount, maxTransfer, int64(c.replyLimit()-c.replySize()))
	mayWait := overlap(p.attrs, referralAttrs)
	c.res.Uint64(0)

	var names int64
	c.listing.start(c.current.node, p.after)
	defer c.listing.stop()
	node := c.listing.next()
	for first := true; node != nil; first = false {
		names += int64(8 + 4 + xdr.Padded(len(node.Name())))
		if !first && (p.dirCount > 0 && names > p.dirCount || mayWait && time.Since(began) > maxPageWait) {
			break
		}
		end := c.res.Len()
		if st := c.encodeEntry(node, p.attrs); st != nfsproto.OK {
			return st
		}
		size := int64(c.res.Len() - start + listEndSize)
		if first && size > p.maxCount {
			return nfsproto.ErrTooSmall
		}
		if !first && size > enough {
			c.res.Truncate(end)
			break
		}
		node = c.listing.next()
	}
	c.res.Bool(false)
	c.res.Bool(node == nil)
	return nfsproto.OK
}

// encodeEntry writes an entry4 (RFC 7530 8.3.2, RFC 5661 11.3.2).
func (c *compound) encodeEntry(node Node, attrs nfsproto.Bitmap) status {
	o := &c.listing.entry
	o.set(node)
	if o.absent() && !overlap(attrs, locationAttrs) {
		o.failure = nfsproto.ErrMoved
	} else {
		o.failure = c.locate(o, attrs)
	}
	switch {
	case o.failure != nfsproto.OK && !overlap(attrs, errorAttr):
		return o.failure
	case o.failure != nfsproto.OK:
		attrs = attrs.And(boundaryAttrs.Or(errorAttr))
	case o.absent():
		attrs = attrs.And(absentAttrs.Or(errorAttr))
	}
	c.res.Bool(true)
	c.res.Uint64(uint64(o.stat.Cookie))
	c.res.Text(node.Name())
	c.encodeAttrs(o, attrs)
	return nfsproto.OK
}
