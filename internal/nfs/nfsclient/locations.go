package nfsclient

import (
	"bytes"
	"errors"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// Limits on one attribute, which the size of a record bounds as well.
const (
	maxLocations = 1024
	maxServers   = 256 // of one location
)

// Location is one entry of fs_locations (RFC 7530 2.2.6).
type Location struct {
	// Servers are names or addresses exactly as sent, so they may hold any bytes.
	Servers []string
	Path    pathname.Path
}

// LocationsInfo is the fs_locations_info attribute (RFC 5661 11.10).
type LocationsInfo struct {
	VarSub   bool  // paths may hold variables
	ValidFor int32 // seconds
	Root     pathname.Path
	Items    []InfoItem
}

// InfoItem lists servers that hold a file system at one path.
type InfoItem struct {
	Servers []InfoServer
	Path    pathname.Path
}

// InfoServer is one fs_locations_server4.
type InfoServer struct {
	Server   string // exactly as sent
	Currency int32  // seconds; negative if unknown
	Info     []byte // of any length: read it with Byte
}

// Byte returns the byte of Info at an index such as nfsproto.InfoReadRank, or 0 if
// the server sent fewer.
func (s InfoServer) Byte(index int) byte {
	if index >= len(s.Info) {
		return 0
	}
	return s.Info[index]
}

// getAttrs asks for wanted, a subset of the attributes that decodeAttrs knows.
func getAttrs(wanted nfsproto.Bitmap, r *Result, kind *nfsproto.FileType) operation {
	return operation{op: nfsproto.OpGetAttr, args: wanted.Encode, result: func(d *xdr.Decoder) {
		sent, beyond := nfsproto.DecodeBitmap(d)
		values := xdr.NewDecoder(d.Opaque(d.Len()))
		if beyond || !sent.AndNot(wanted).Empty() {
			d.Fail(errors.New("it has attributes that were not asked for"))
			return
		}
		*kind = decodeAttrs(values, sent, r)
		if values.Err() != nil {
			d.Fail(values.Err())
		} else if values.Len() > 0 {
			d.Fail(errors.New("bytes are left over after the attributes"))
		}
	}}
}

func decodeAttrs(d *xdr.Decoder, sent nfsproto.Bitmap, r *Result) (kind nfsproto.FileType) {
	if sent.Has(nfsproto.AttrType) {
		kind = nfsproto.FileType(d.Uint32())
	}
	if r.HasLocations = sent.Has(nfsproto.AttrFSLocations); r.HasLocations {
		r.Root = decodePath(d)
		r.Locations = decodeList(d, maxLocations, func(d *xdr.Decoder) Location {
			return Location{Servers: decodeList(d, maxServers, decodeServer), Path: decodePath(d)}
		})
	}
	if sent.Has(nfsproto.AttrFSLocationsInfo) {
		r.Info = &LocationsInfo{
			VarSub:   d.Uint32()&nfsproto.InfoVarSub != 0,
			ValidFor: d.Int32(),
			Root:     decodePath(d),
			Items: decodeList(d, maxLocations, func(d *xdr.Decoder) InfoItem {
				return InfoItem{Servers: decodeList(d, maxServers, decodeInfoServer), Path: decodePath(d)}
			}),
		}
	}
	return kind
}

func decodeServer(d *xdr.Decoder) string { return d.Text(nfsproto.OpaqueLimit) }

func decodeInfoServer(d *xdr.Decoder) InfoServer {
	return InfoServer{Currency: d.Int32(), Info: bytes.Clone(d.Opaque(nfsproto.OpaqueLimit)), Server: decodeServer(d)}
}

func decodePath(d *xdr.Decoder) pathname.Path {
	p, err := pathname.Decode(d)
	if err != nil {
		d.Fail(err)
	}
	return p
}

func decodeList[T any](d *xdr.Decoder, limit int, decode func(*xdr.Decoder) T) []T {
	var list []T
	for n := d.Count(limit); n > 0 && d.Err() == nil; n-- {
		list = append(list, decode(d))
	}
	return list
}
