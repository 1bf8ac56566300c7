package nfs4

import (
	"bytes"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
)

// getAttr leaves out the attributes that it lacks, whether or not the minor
// version defines them: Linux asks for some that were never advertised.
func (c *compound) getAttr() status {
	asked, _ := nfsproto.DecodeBitmap(c.args)
	o, attrs := &c.current, asked.And(c.supported())
	switch {
	case c.args.Err() != nil:
		return nfsproto.ErrBadXDR
	case o.absent() && !overlap(attrs, locationAttrs): // RFC 7530 8.3.1
		return nfsproto.ErrMoved
	case overlap(asked.And(c.defined()), setOnlyAttrs):
		return nfsproto.ErrInval
	case o.absent():
		attrs = attrs.And(absentAttrs)
	}
	if st := c.locate(o, attrs); st != nfsproto.OK {
		return st
	}
	c.encodeAttrs(o, attrs)
	return nfsproto.OK
}

func (c *compound) verify() status { return c.compare(nfsproto.OK, nfsproto.ErrNotSame) }

func (c *compound) nverify() status { return c.compare(nfsproto.ErrSame, nfsproto.OK) }

// compare reads a fattr4 and returns same or different, unless it cannot be
// compared with the current object's (RFC 7530 16.15, 16.35).
func (c *compound) compare(same, different status) status {
	attrs, beyond := nfsproto.DecodeBitmap(c.args)
	theirs := c.args.Opaque(maxRecord)
	o := &c.current
	outside := func(set nfsproto.Bitmap) bool { return beyond || !attrs.AndNot(set).Empty() }
	switch {
	case c.args.Err() != nil:
		return nfsproto.ErrBadXDR
	case o.absent() && (!overlap(attrs, locationAttrs) || outside(absentAttrs.And(c.supported()))): // RFC 7530 8.3.1
		return nfsproto.ErrMoved
	case overlap(attrs, setOnlyAttrs.Or(errorAttr)), outside(c.defined()): // RFC 8178 8.2
		return nfsproto.ErrInval
	case outside(c.supported()):
		return nfsproto.ErrAttrNotSupp
	}
	if st := c.locate(o, attrs); st != nfsproto.OK {
		return st
	}
	end := c.res.Len()
	c.encodeValues(o, attrs)
	equal := bytes.Equal(theirs, c.res.Bytes()[end:])
	c.res.Truncate(end)
	if equal {
		return same
	}
	return different
}
