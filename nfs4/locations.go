package nfs4

import (
	"crypto/sha256"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// unknownAge is the fss_age that says nothing.
const unknownAge = -1

// Fits reports whether fs_locations can carry l for the junction at root. The
// server leaves out a location that does not fit.
func Fits(root Path, l Location) bool {
	room := nfsproto.RoomBeside(pathname.EncodedSize(root))
	return room.Take(l.Server, l.Path) == nfsproto.NotCut
}

// locate fills c.referral for o's file system, if any of attrs needs it.
func (c *compound) locate(o *object, attrs nfsproto.Bitmap) status {
	if !overlap(attrs, referralAttrs) {
		return nfsproto.OK
	}
	q := Query{Node: o.filesetRoot(), Name: o.name, Client: c.from.Addr, TLS: c.from.Transport != oncrpc.Clear}
	c.referral.reset()
	if c.server.locator.Cached(q, &c.referral) {
		return nfsproto.OK
	}
	c.referral.reset()
	err := ErrDelay // if too many calls are waiting already
	if ctx, ok := c.call.Detach(); ok {
		err = c.server.locator.Resolve(ctx, q, &c.referral)
	}
	if err == nil {
		return nfsproto.OK
	}
	c.referral.reset()
	c.server.log.Debug("no locations", zap.String("name", q.Node.Name()), zap.Stringer("client", q.Client), zap.Error(err))
	switch {
	case !o.absent():
		return nfsproto.OK
	case errors.Is(err, ErrDelay):
		return nfsproto.ErrDelay
	}
	return nfsproto.ErrServerFault
}

func (r *Referral) reset() { r.Locations = r.Locations[:0] }

// filesetRoot returns the root of o's file system.
func (o *object) filesetRoot() Node {
	node := o.node
	if o.absent() {
		return node
	}
	for id := o.stat.ID; id != o.stat.Fileset; id = node.Stat().ID {
		parent := node.Parent()
		if parent == nil {
			break
		}
		node = parent
	}
	return node
}

// encodeRoot writes the path of o's file system on this server, which Linux
// compares with the path that it walked.
func (c *compound) encodeRoot(o *object) {
	count := c.res.Reserve()
	if o.stat.Kind == Wildcard {
		c.res.Patch(count, c.encodeComponents(o.node.Parent())+1)
		c.res.Opaque(o.name)
	} else {
		c.res.Patch(count, c.encodeComponents(o.filesetRoot()))
	}
}

// encodeComponents writes the names from the root down to node, and returns their number.
func (c *compound) encodeComponents(node Node) uint32 {
	parent := node.Parent()
	if parent == nil {
		return 0
	}
	n := c.encodeComponents(parent)
	c.res.Text(node.Name())
	return n + 1
}

// encodeLocations writes fs_locations (RFC 7530 8.8), cut from the end to what
// Linux can decode. Each location has one server, since illumos reads no more.
func (c *compound) encodeLocations(o *object) {
	start := c.res.Len()
	c.encodeRoot(o)
	room := nfsproto.RoomBeside(c.res.Len() - start)
	count := c.res.Reserve()
	for i := range c.referral.Locations {
		if l := &c.referral.Locations[i]; room.Take(l.Server, l.Path) == nfsproto.NotCut {
			c.res.Uint32(1)
			c.res.Text(l.Server)
			pathname.Encode(c.res, l.Path)
		}
	}
	c.res.Patch(count, uint32(room.Taken()))
}

// encodeLocationsInfo writes fs_locations_info (RFC 5661 11.10), with every location.
func (c *compound) encodeLocationsInfo(o *object) {
	var flags uint32
	var validFor int32
	locations := c.referral.Locations
	for i := range locations {
		l := &locations[i]
		if l.VarSub {
			flags |= nfsproto.InfoVarSub
		}
		if l.ValidFor > 0 && (validFor == 0 || l.ValidFor < validFor) {
			validFor = l.ValidFor
		}
	}
	c.res.Uint32(flags)
	c.res.Int32(validFor)
	c.encodeRoot(o)

	if o.absent() {
		c.res.Uint32(uint32(len(locations)))
	} else {
		// A present file system lists itself first. The empty name means this server.
		c.res.Uint32(uint32(1 + len(locations)))
		c.encodeServerEntry(0, [nfsproto.InfoSize]byte{nfsproto.InfoGeneralFlags: nfsproto.InfoCurReq}, "")
		c.encodeRoot(o)
	}
	for i := range locations {
		l := &locations[i]
		c.encodeServerEntry(l.Currency, l.info(), l.Server)
		pathname.Encode(c.res, l.Path)
	}
}

// encodeServerEntry writes an array of one fs_locations_server4.
func (c *compound) encodeServerEntry(currency int32, info [nfsproto.InfoSize]byte, server string) {
	c.res.Uint32(1)
	c.res.Int32(currency)
	c.res.Opaque(info[:])
	c.res.Text(server)
}

// info returns l's fls_info (RFC 5661 11.10.1).
func (l *Location) info() [nfsproto.InfoSize]byte {
	return [...]byte{
		nfsproto.InfoGeneralFlags: bitIf(l.Writable, nfsproto.InfoWritable) |
			bitIf(l.Going, nfsproto.InfoGoing) | bitIf(l.Split, nfsproto.InfoSplit),
		nfsproto.InfoTransportFlags: bitIf(l.RDMA, nfsproto.InfoRDMA),
		nfsproto.InfoClassSimul:     l.ClassSimul,
		nfsproto.InfoClassHandle:    l.ClassHandle,
		nfsproto.InfoClassFileID:    l.ClassFileid,
		nfsproto.InfoClassWriteVer:  l.ClassWritever,
		nfsproto.InfoClassChange:    l.ClassChange,
		nfsproto.InfoClassReadDir:   l.ClassReaddir,
		nfsproto.InfoReadRank:       l.ReadRank,
		nfsproto.InfoWriteRank:      l.WriteRank,
		nfsproto.InfoReadOrder:      l.ReadOrder,
		nfsproto.InfoWriteOrder:     l.WriteOrder,
	}
}

func bitIf(set bool, bit byte) byte {
	if set {
		return bit
	}
	return 0
}

// encodeChangePolicy writes change_policy (RFC 5661 5.8.2.5) as a hash of this
// client's answer, so that it moves exactly when that does, on every gateway alike.
func (c *compound) encodeChangePolicy(o *object) {
	end := c.res.Len()
	c.encodeLocationsInfo(o)
	c.encodeFlavors()
	sum := sha256.Sum256(c.res.Bytes()[end:])
	c.res.Truncate(end)
	c.res.Fixed(sum[:16])
}

// encodeFSStatus writes fs_status (RFC 5661 11.11).
func (c *compound) encodeFSStatus(o *object) {
	kind := nfsproto.FSUpdated
	if o.absent() {
		kind = nfsproto.FSReferral
	}
	c.res.Bool(o.absent())
	c.res.Uint32(uint32(kind))
	c.res.Text("") // fss_source
	c.res.Text("") // fss_current
	c.res.Int32(unknownAge)
	c.encodeTime(time.Unix(0, 0)) // fss_version, which neither type has
}
