// Package rank puts a fileset's locations in order for one client.
//
// A Linux client tries them strictly in the order sent, and waits three minutes on
// one that is silent, so the order is all that decides where it ends up.
package rank

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Policy holds the choices that a server cannot make by itself.
type Policy struct {
	// PreferRead ignores whether a location is writable, and uses the read rank and
	// order throughout. RFC 5661 11.10.1 keeps those for clients that will only read.
	PreferRead bool
	// KeepWritableFirst puts the writable locations that are not drained before all
	// others, even while they are down or going. PreferRead overrules it.
	KeepWritableFirst bool
}

// Standing is what the gateway knows of a location beyond its FSL.
type Standing struct {
	Down, Drained bool
	// OtherFamily says that its server has no address of the family by which the client asks.
	OtherFamily bool
	// Cost is that of reaching the location's site from the client's.
	Cost uint32
}

// State is the weightiest key.
type State uint64

// The states of a location, best first.
const (
	Usable  State = iota
	Leaving       // going, or drained
	Down
)

// Key names one of the keys of the order.
type Key string

// The keys, weightiest first.
const (
	ByState    Key = "state"
	ByWritable Key = "writable"
	ByFamily   Key = "family"
	ByRank     Key = "rank"
	BySite     Key = "site"
	ByOrder    Key = "order"
	ByHash     Key = "hash"
	// Alone is the key of a location that has no rival.
	Alone Key = "alone"
)

// Where each key starts in Place.keys.
const (
	orderBit = 0
	costBit  = orderBit + 8
	rankBit  = costBit + 32
	// The client may have the other family too, so this must not cost it a writable location.
	familyBit   = rankBit + 8
	readOnlyBit = familyBit + 1
	stateBit    = readOnlyBit + 1
	notKeptBit  = stateBit + 2
)

// Place is a location's standing for one client.
type Place struct {
	// Index is the location's index in the fileset.
	Index int

	// Lower is better. All keys but the hash share one word, the weightiest on top.
	keys, hash uint64
}

// State returns the location's state.
func (p Place) State() State { return State(p.keys & (1<<notKeptBit - 1) >> stateBit) }

// Outranks reports whether p comes before other for a better reason than the hash.
func (p Place) Outranks(other Place) bool { return p.keys < other.keys }

// Rank returns the one of the FSL's two ranks that counted.
func (p Place) Rank() uint8 { return uint8(p.keys >> rankBit) }

// Order returns the one of the FSL's two orders that counted.
func (p Place) Order() uint8 { return uint8(p.keys >> orderBit) }

// Order returns a Place for each of fsls, best first. It calls standing once for each
// index, and allocates nothing if room has the capacity.
func (p Policy) Order(room []Place, fsls []fedfs.FSL, client netip.Addr, standing func(index int) Standing) []Place {
	address := client.As16()
	seed := mix(mix(binary.BigEndian.Uint64(address[:8])) ^ binary.BigEndian.Uint64(address[8:]))
	places := room[:0]
	for i := range fsls {
		fsl := &fsls[i]
		places = append(places, Place{i, p.keys(&fsl.Info, standing(i)), hash(seed, fsl.Location)})
	}
	if len(places) != 2 {
		slices.SortFunc(places, compare)
	} else if compare(places[0], places[1]) > 0 { // the usual fileset
		places[0], places[1] = places[1], places[0]
	}
	return places
}

func (p Policy) keys(info *fedfs.Info, s Standing) uint64 {
	keys := uint64(s.Cost) << costBit
	switch {
	case s.Down:
		keys |= uint64(Down) << stateBit
	case s.Drained || info.Going:
		keys |= uint64(Leaving) << stateBit
	default:
		keys |= uint64(Usable) << stateBit
	}
	if s.OtherFamily {
		keys |= 1 << familyBit
	}
	rank, order := info.ReadRank, info.ReadOrder
	if !p.PreferRead {
		if info.Writable {
			rank, order = info.WriteRank, info.WriteOrder
		} else {
			keys |= 1 << readOnlyBit
		}
		if p.KeepWritableFirst && (!info.Writable || s.Drained) {
			keys |= 1 << notKeptBit
		}
	}
	return keys | uint64(rank)<<rankBit | uint64(order)<<orderBit
}

func compare(a, b Place) int {
	switch {
	case a.keys != b.keys:
		return cmp.Compare(a.keys, b.keys)
	case a.hash != b.hash:
		return cmp.Compare(a.hash, b.hash)
	}
	return cmp.Compare(a.Index, b.Index)
}

// DecidedBy returns the key that put places[i] before the next place or, if it is the
// last, after the one before.
func DecidedBy(places []Place, i int) Key {
	if len(places) == 1 {
		return Alone
	}
	i = min(i, len(places)-2)
	ahead, behind := places[i].keys, places[i+1].keys
	switch top := bits.Len64(ahead^behind) - 1; {
	case top == notKeptBit && behind>>readOnlyBit&1 == 1:
		return ByWritable
	case top >= stateBit: // what is writable and not kept is drained
		return ByState
	case top == readOnlyBit:
		return ByWritable
	case top == familyBit:
		return ByFamily
	case top >= rankBit:
		return ByRank
	case top >= costBit:
		return BySite
	case top >= orderBit:
		return ByOrder
	}
	return ByHash
}

// hash scores a location for a client without regard to the other locations
// (rendezvous hashing), so that removing one moves only its own clients. It is the
// same on every gateway.
func hash(client uint64, l fedfs.Location) uint64 {
	return mix(mix(pathname.Hash(fedfs.ServerHash(l.Server), l.Path)) ^ client)
}

// mix is the final step of SplitMix64: each bit of x affects every bit of the result.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
