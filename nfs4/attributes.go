package nfs4

import (
	"math"
	"time"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
)

const (
	// maxTransfer is our maxread, from which clients take the size of a READDIR page.
	maxTransfer = 64 << 10

	directorySize = 4096
	directoryMode = 0o555
	linkMode      = 0o777
	// rootUser is numeric, so that it needs no ID mapping (RFC 7530 5.9).
	rootUser = "0"

	persistentHandles = 0 // FH4_PERSISTENT
	onlyUTF8          = 2 // FSCHARSET_CAP4_ALLOWS_ONLY_UTF8
)

// encodeFunc writes the value of one attribute of an object.
type encodeFunc func(*compound, *object)

// attributes says how to write each attribute that we support, and so also which those are.
var attributes = [...]encodeFunc{
	nfsproto.AttrSupportedAttrs:  func(c *compound, _ *object) { c.supported().Encode(c.res) },
	nfsproto.AttrType:            byKind(word(uint32(nfsproto.TypeDirectory)), word(uint32(nfsproto.TypeSymlink))),
	nfsproto.AttrFHExpireType:    word(persistentHandles),
	nfsproto.AttrChange:          func(c *compound, o *object) { c.res.Uint64(o.stat.Change) },
	nfsproto.AttrSize:            byKind(hyper(directorySize), func(c *compound, o *object) { c.res.Uint64(uint64(len(o.target()))) }),
	nfsproto.AttrLinkSupport:     boolean(false),
	nfsproto.AttrSymlinkSupport:  (*compound).encodeSymlinkSupport,
	nfsproto.AttrNamedAttr:       boolean(false),
	nfsproto.AttrFSID:            (*compound).encodeFSID,
	nfsproto.AttrUniqueHandles:   boolean(true),
	nfsproto.AttrLeaseTime:       func(c *compound, _ *object) { c.res.Uint32(c.server.leaseSeconds) },
	nfsproto.AttrRdattrError:     func(c *compound, o *object) { c.res.Uint32(uint32(o.failure)) },
	nfsproto.AttrACLSupport:      word(0),
	nfsproto.AttrCanSetTime:      boolean(false),
	nfsproto.AttrCaseInsensitive: boolean(false),
	nfsproto.AttrCasePreserving:  boolean(true),
	nfsproto.AttrChownRestricted: boolean(true),
	nfsproto.AttrFileHandle:      (*compound).encodeHandle,
	nfsproto.AttrFileID:          (*compound).encodeFileID,
	nfsproto.AttrFilesAvail:      hyper(0),
	nfsproto.AttrFilesFree:       hyper(0),
	nfsproto.AttrFilesTotal:      hyper(0),
	nfsproto.AttrFSLocations:     (*compound).encodeLocations,
	nfsproto.AttrHomogeneous:     boolean(true),
	nfsproto.AttrMaxFileSize:     hyper(math.MaxInt64),
	nfsproto.AttrMaxLink:         word(math.MaxInt32),
	nfsproto.AttrMaxName:         word(pathname.MaxName),
	nfsproto.AttrMaxRead:         hyper(maxTransfer),
	nfsproto.AttrMaxWrite:        hyper(maxTransfer),
	nfsproto.AttrMode:            byKind(word(directoryMode), word(linkMode)),
	nfsproto.AttrNoTrunc:         boolean(true),
	// Every entry counts as a subdirectory. One too many misleads no program.
	nfsproto.AttrNumLinks:          byKind(func(c *compound, o *object) { c.res.Uint32(uint32(2 + o.stat.Entries)) }, word(1)),
	nfsproto.AttrOwner:             text(rootUser),
	nfsproto.AttrOwnerGroup:        text(rootUser),
	nfsproto.AttrRawDev:            hyper(0),
	nfsproto.AttrSpaceAvail:        hyper(0),
	nfsproto.AttrSpaceFree:         hyper(0),
	nfsproto.AttrSpaceTotal:        hyper(0),
	nfsproto.AttrSpaceUsed:         hyper(0),
	nfsproto.AttrTimeAccess:        (*compound).encodeModified,
	nfsproto.AttrTimeDelta:         func(c *compound, _ *object) { c.encodeTime(time.Unix(0, 1)) },
	nfsproto.AttrTimeMetadata:      (*compound).encodeModified,
	nfsproto.AttrTimeModify:        (*compound).encodeModified,
	nfsproto.AttrMountedOnFileID:   (*compound).encodeFileID,
	nfsproto.AttrChangePolicy:      (*compound).encodeChangePolicy,
	nfsproto.AttrFSStatus:          (*compound).encodeFSStatus,
	nfsproto.AttrFSLocationsInfo:   (*compound).encodeLocationsInfo,
	nfsproto.AttrSuppAttrExclCreat: func(c *compound, _ *object) { nfsproto.Bitmap{}.Encode(c.res) },
	nfsproto.AttrFSCharsetCap:      word(onlyUTF8),
}

// Sets of attributes that have rules of their own.
var (
	// locationAttrs let a request reach an absent file system (RFC 5661 11.3.1).
	locationAttrs = nfsproto.BitmapOf(nfsproto.AttrFSLocations, nfsproto.AttrFSLocationsInfo, nfsproto.AttrFSStatus)
	// referralAttrs need the Locator's answer.
	referralAttrs = nfsproto.BitmapOf(nfsproto.AttrFSLocations, nfsproto.AttrFSLocationsInfo, nfsproto.AttrChangePolicy)
	// boundaryAttrs show where an absent file system begins.
	boundaryAttrs = nfsproto.BitmapOf(nfsproto.AttrFSID, nfsproto.AttrMountedOnFileID)
	// absentAttrs are all that an absent file system has.
	absentAttrs = locationAttrs.Or(referralAttrs).Or(boundaryAttrs)
	errorAttr   = nfsproto.BitmapOf(nfsproto.AttrRdattrError)
	// setOnlyAttrs cannot be read (RFC 5661 5.5).
	setOnlyAttrs = nfsproto.BitmapOf(nfsproto.AttrTimeAccessSet, nfsproto.AttrTimeModifySet,
		nfsproto.AttrLayoutHint, nfsproto.AttrRetentionSet, nfsproto.AttrRetentEvtSet, nfsproto.AttrModeSetMasked)
)

// attrSets holds the attributes of one minor version.
type attrSets struct {
	defined, supported nfsproto.Bitmap
}

func newAttrSets() (sets [nfsproto.MaxMinor + 1]attrSets) {
	for minor, last := range [...]nfsproto.Attr{nfsproto.AttrMountedOnFileID, nfsproto.AttrFSCharsetCap, nfsproto.AttrXattrSupport} {
		for a := range last + 1 {
			sets[minor].defined.Set(a)
			if int(a) < len(attributes) && attributes[a] != nil {
				sets[minor].supported.Set(a)
			}
		}
	}
	return sets
}

func (c *compound) defined() nfsproto.Bitmap   { return c.server.attrs[c.from.Minor].defined }
func (c *compound) supported() nfsproto.Bitmap { return c.server.attrs[c.from.Minor].supported }

func overlap(a, b nfsproto.Bitmap) bool { return !a.And(b).Empty() }

// encodeAttrs writes a fattr4. Each of attrs must be supported.
func (c *compound) encodeAttrs(o *object, attrs nfsproto.Bitmap) {
	attrs.Encode(c.res)
	length := c.res.Reserve()
	c.encodeValues(o, attrs)
	c.res.PatchLength(length)
}

func (c *compound) encodeValues(o *object, attrs nfsproto.Bitmap) {
	for a := range attrs.All() {
		attributes[a](c, o)
	}
}

func word(v uint32) encodeFunc  { return func(c *compound, _ *object) { c.res.Uint32(v) } }
func hyper(v uint64) encodeFunc { return func(c *compound, _ *object) { c.res.Uint64(v) } }
func boolean(v bool) encodeFunc { return func(c *compound, _ *object) { c.res.Bool(v) } }
func text(v string) encodeFunc  { return func(c *compound, _ *object) { c.res.Text(v) } }

func (c *compound) encodeFileID(o *object) { c.res.Uint64(uint64(o.fileID())) }

func (c *compound) encodeFSID(o *object) {
	c.res.Uint64(uint64(o.fileset()))
	c.res.Uint64(0)
}

func (c *compound) encodeModified(o *object) { c.encodeTime(o.stat.Modified) }

func (c *compound) encodeTime(t time.Time) {
	c.res.Int64(t.Unix())
	c.res.Uint32(uint32(t.Nanosecond()))
}
