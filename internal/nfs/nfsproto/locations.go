package nfsproto

import (
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// What Linux can decode of fs_locations. Beyond any of these, the whole junction gives EIO.
const (
	MaxLocations  = 10
	maxServerName = 1024
	// It reads the GETATTR result into one page. Beside fs_locations, that holds the
	// operation, the status, a bitmap of two words, a length, fsid and mounted_on_fileid.
	maxLocationsSize = 4096 - (4 + 4 + 12 + 4 + 16 + 8)
)

// Cut says why fs_locations leaves a location out.
type Cut uint8

// The reasons.
const (
	NotCut Cut = iota
	CutByCount
	CutBySize
)

// LocationRoom cuts a list of locations from the end to what Linux can decode. One that
// would not even fit alone is passed over.
type LocationRoom struct{ whole, left, taken int }

// RoomBeside returns the room beside an fs_root of the given encoded size.
func RoomBeside(rootSize int) LocationRoom {
	room := maxLocationsSize - rootSize - 4
	return LocationRoom{whole: room, left: room}
}

// Take makes room for the next fs_location4, which has one server, or says why not.
func (r *LocationRoom) Take(server string, path pathname.Path) Cut {
	size := 4 + 4 + xdr.Padded(len(server)) + pathname.EncodedSize(path)
	switch {
	case len(server) > maxServerName || size > r.whole:
		return CutBySize
	case r.taken == MaxLocations:
		return CutByCount
	}
	if r.left -= size; r.left < 0 {
		return CutBySize
	}
	r.taken++
	return NotCut
}

// Taken returns the number of locations that got room.
func (r *LocationRoom) Taken() int { return r.taken }
