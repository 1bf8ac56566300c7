package pathinfo

import (
	"cmp"
	"fmt"
	"math"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// The flags of an answer, and of a location. A client ignores those that it does not
// know, and whatever follows the answer, so that later gateways can say more.
const (
	flagWildcard = 1 << 0
	flagPartial  = 1 << 1

	flagWritable = 1 << 0
)

const maxHost = 253

func flagIf(set bool, flag uint32) uint32 {
	if set {
		return flag
	}
	return 0
}

func encode(a Answer) []byte {
	var e xdr.Encoder
	e.Pair(uint32(a.Kind), flagIf(a.Wildcard, flagWildcard)|flagIf(a.Partial, flagPartial))
	e.Text(a.Options.String())
	e.Uint32(uint32(len(a.Locations)))
	for _, l := range a.Locations {
		encodeLocation(&e, l.Where)
		e.Uint32(flagIf(l.Writable, flagWritable))
	}
	e.Uint32(uint32(len(a.Entries)))
	for _, entry := range a.Entries {
		e.Text(entry.Name)
		e.Uint32(uint32(entry.Kind))
		e.Text(entry.Target)
	}
	e.Text(a.Target)
	e.Uint32(a.Depth)
	return e.Bytes()
}

func decode(data []byte) (Answer, error) {
	d := xdr.NewDecoder(data)
	kind, flags := Kind(d.Uint32()), d.Uint32()
	if kind > Link {
		d.Fail(fmt.Errorf("an entry of the kind %d needs a newer fedgate on this client", kind))
	}
	a := Answer{Kind: kind, Wildcard: flags&flagWildcard != 0, Partial: flags&flagPartial != 0}
	var err error
	a.Options, err = mountopt.Parse(d.Text(mountopt.MaxLength))
	failIf(d, err)
	for range d.Count(MaxLocations) {
		a.Locations = append(a.Locations, Location{decodeLocation(d), d.Uint32()&flagWritable != 0})
	}
	for range d.Count(MaxNames) {
		entry := Entry{d.Text(pathname.MaxName), Kind(d.Uint32()), d.Text(pathname.MaxBytes)}
		failIf(d, pathname.CheckName(entry.Name))
		a.Entries = append(a.Entries, entry)
	}
	if a.Target, a.Depth = d.Text(pathname.MaxBytes), d.Uint32(); kind == Link {
		failIf(d, pathname.CheckTarget(a.Target))
	}
	if err := d.Err(); err != nil {
		return Answer{}, fmt.Errorf("its answer is refused: %w", err)
	}
	return a, nil
}

func encodeLocation(e *xdr.Encoder, l fedfs.Location) {
	e.Text(l.Server.Host())
	e.Uint32(uint32(l.Server.Port()))
	pathname.Encode(e, l.Path)
}

func decodeLocation(d *xdr.Decoder) fedfs.Location {
	host, port := d.Text(maxHost), d.Uint32()
	if port > math.MaxUint16 {
		d.Fail(xdr.ErrValue)
	}
	server, badHost := fedfs.NewServer(host, uint16(port))
	path, badPath := pathname.Decode(d)
	failIf(d, cmp.Or(badHost, badPath))
	return fedfs.Location{Server: server, Path: path}
}

func failIf(d *xdr.Decoder, err error) {
	if err != nil {
		d.Fail(err)
	}
}
