// Package rank puts a fileset's locations in order for one client.
//
// A Linux client tries them strictly in the order sent, and waits three minutes on
// one that is silent, so the order is all that decides where it ends up.
package rank

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/fedgate/fedgate/internal/fedfs"
)

// Policy holds the choices that a server cannot make by itself.
type Policy struct {
	// PreferRead ignores whether a location is writable, and uses the read rank and
	// order throughout. RFC 5661 11.10.1 keeps those for clients that will only read.
	PreferRead bool
}

// Place is a location's standing for one client.
type Place struct {
	// Index is the location's index in the fileset.
	Index int

	// The keys, with the weightiest first. Lower is better.
	going, readOnly, rank, order uint8
	hash                         uint64
}

// Order appends a Place for each of fsls to places, and sorts them, best first.
func (p Policy) Order(places []Place, fsls []fedfs.FSL, client netip.Addr) []Place {
	address := client.As16()
	seed := mix(mix(binary.BigEndian.Uint64(address[:8])) ^ binary.BigEndian.Uint64(address[8:]))
	for i := range fsls {
		fsl := &fsls[i]
		place := Place{Index: i, rank: fsl.ReadRank, order: fsl.ReadOrder, hash: hash(seed, fsl.Location)}
		switch {
		case p.PreferRead:
		case fsl.Writable:
			place.rank, place.order = fsl.WriteRank, fsl.WriteOrder
		default:
			place.readOnly = 1
		}
		if fsl.Going {
			place.going = 1
		}
		places = append(places, place)
	}
	slices.SortFunc(places, compare)
	return places
}

func compare(a, b Place) int {
	return cmp.Or(
		cmp.Compare(a.going, b.going),
		cmp.Compare(a.readOnly, b.readOnly),
		cmp.Compare(a.rank, b.rank),
		cmp.Compare(a.order, b.order),
		cmp.Compare(a.hash, b.hash),
	)
}

// hash scores a location for a client without regard to the other locations
// (rendezvous hashing), so that removing one moves only its own clients. It is the
// same on every gateway.
func hash(client uint64, l fedfs.Location) uint64 {
	const fnvPrime = 1099511628211
	h := fedfs.ServerHash(l.Server)
	for name := range l.Path.All() {
		h = (h ^ '/') * fnvPrime
		for i := range len(name) {
			h = (h ^ uint64(name[i])) * fnvPrime
		}
	}
	return mix(mix(h) ^ client)
}

// mix is the final step of SplitMix64: each bit of x affects every bit of the result.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
