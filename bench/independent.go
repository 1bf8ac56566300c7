package bench

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	xdr2 "github.com/rasky/go-xdr/xdr2"
	"github.com/willscott/go-nfs-client/nfs/rpc"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
)

// This file asks the server through go-nfs-client and go-xdr, with the types of
// RFC 7531 written out again, so that a fault that our codec shares with our server
// cannot pass for a fast answer.

const (
	// checkedJunctions is how many junctions the independent client asks for.
	checkedJunctions = 8
	// maxElements bounds what go-xdr allocates for one array.
	maxElements = 1 << 16
)

type (
	fattr4 struct {
		Mask   []uint32
		Values []byte
	}
	fsLocations4 struct {
		Root      []string
		Locations []struct{ Servers, Path []string }
	}
	entry4 struct {
		Cookie     uint64
		Name       string
		Attributes fattr4
	}
	readDir4args struct {
		Op                 nfsproto.Op
		Cookie, Verifier   uint64
		DirCount, MaxCount uint32
		Mask               []uint32
	}
	getAttr4args struct {
		Op   nfsproto.Op
		Mask []uint32
	}
	lookup4args struct {
		Op   nfsproto.Op
		Name string
	}
	sequence4args struct {
		Op                      nfsproto.Op
		Session                 [16]byte
		Sequence, Slot, Highest uint32
		Cache                   bool
	}
)

// checkReferrals asks for some of the junctions. What it is told is then what the
// load must be told too.
func (r *run) checkReferrals(c *conn) error {
	n := len(r.Junctions)
	checked := min(n, checkedJunctions)
	if r.Workload == Cold {
		if checked = min(checked, n/2); checked == 0 {
			return errors.New("the cold workload needs at least two junctions, since the check warms one")
		}
		r.Count = min(r.Count, n-checked)
	}
	return withIndependent(c, func(client *independent) error {
		for k := range checked {
			i := k * n / checked
			if r.Workload == Cold {
				i = n - 1 - k // which the load leaves out
			}
			path, _ := pathname.Parse(r.Junctions[i].Path) // it has been parsed before
			if err := client.referral(path, &r.targets.list[i]); err != nil {
				return fmt.Errorf("the independent client, asking for %q: %w", path, err)
			}
		}
		return nil
	})
}

// checkListing compares the first page as the two clients read it.
func (r *run) checkListing(c *conn, path pathname.Path) error {
	var ours []string
	p := newReadDirScript()
	p.visit = func(name []byte, _ nfsproto.Status) { ours = append(ours, string(name)) }
	if err := c.perform(r.targets, p, &slot{target: &r.targets.list[0]}); err != nil {
		return fmt.Errorf("listing %q: %w", path, err)
	}
	return withIndependent(c, func(client *independent) error {
		mask := p.mask.Words()
		theirs, err := client.firstPage(path, mask[:2])
		// A server may fill a page differently when the COMPOUND is longer.
		if n := min(len(ours), len(theirs)); err == nil && (!slices.Equal(ours[:n], theirs[:n]) || n == 0 && len(ours)+len(theirs) > 0) {
			err = fmt.Errorf("%w: it read other names than the load generator", errWrong)
		}
		if err != nil {
			return fmt.Errorf("the independent client, listing %q: %w", path, err)
		}
		return nil
	})
}

func (c *independent) referral(path pathname.Path, t *target) error {
	const fsLocations = 1 << 24
	var attributes fattr4
	var value fsLocations4
	rest, err := c.compound(path, nfsproto.OpGetAttr, getAttr4args{nfsproto.OpGetAttr, []uint32{fsLocations}})
	if err == nil {
		err = decodeLast(rest, &attributes)
	}
	if err != nil {
		return err
	}
	if len(attributes.Mask) == 0 || attributes.Mask[0] != fsLocations {
		return fmt.Errorf("%w: its attributes are %x, not fs_locations alone", errWrong, attributes.Mask)
	}
	if err := decodeLast(bytes.NewReader(attributes.Values), &value); err != nil {
		return err
	}
	var answer digest
	for _, location := range value.Locations {
		for _, server := range location.Servers {
			answer += locationDigest(server, location.Path)
		}
	}
	switch {
	case answer == 0:
		return fmt.Errorf("%w: it has no locations", errWrong)
	case !t.agrees(answer):
		return fmt.Errorf("%w: the locations are not the expected ones, but %.100q", errWrong, value.Locations)
	}
	return nil
}

func (c *independent) firstPage(path pathname.Path, mask []uint32) (names []string, err error) {
	rest, err := c.compound(path, nfsproto.OpReadDir, readDir4args{Op: nfsproto.OpReadDir, DirCount: pageSize, MaxCount: pageSize, Mask: mask})
	if err != nil {
		return nil, err
	}
	var verifier uint64
	var more, eof bool
	for err = decode(rest, &verifier, &more); err == nil && more; {
		var entry entry4
		err = decode(rest, &entry, &more)
		names = append(names, entry.Name)
	}
	if err != nil {
		return nil, err
	}
	return names, decodeLast(rest, &eof)
}

// compound walks to path and runs one more operation, and returns that one's result.
func (c *independent) compound(path pathname.Path, last nfsproto.Op, arguments any) (io.Reader, error) {
	var ops []nfsproto.Op
	var body []any // go-xdr encodes by reflection
	add := func(op nfsproto.Op, arguments any) { ops, body = append(ops, op), append(body, arguments) }
	if c.conn.session != "" {
		c.conn.sequences[0]++
		add(nfsproto.OpSequence, sequence4args{Op: nfsproto.OpSequence, Session: [16]byte([]byte(c.conn.session)), Sequence: c.conn.sequences[0]})
	}
	add(nfsproto.OpPutRootFH, nfsproto.OpPutRootFH)
	for name := range path.All() {
		add(nfsproto.OpLookup, lookup4args{nfsproto.OpLookup, name})
	}
	add(last, arguments)
	rest, err := c.call(struct {
		rpc.Header
		Tag   string
		Minor uint32
		Ops   []any
	}{c.header, "", uint32(c.conn.minor), body})
	if err != nil {
		return nil, err
	}
	var overall nfsproto.Status
	var tag string
	var count uint32
	if err := decode(rest, &overall, &tag, &count); err != nil {
		return nil, err
	}
	if overall != nfsproto.OK {
		return nil, overall
	}
	for _, op := range ops {
		var got nfsproto.Op
		var status nfsproto.Status
		err := decode(rest, &got, &status)
		if err == nil && op == nfsproto.OpSequence {
			err = decode(rest, new([16]byte), new([5]uint32))
		}
		if err != nil {
			return nil, err
		}
		if got != op || status != nfsproto.OK || int(count) != len(ops) {
			return nil, fmt.Errorf("%w: its results are not those of the call", errWrong)
		}
	}
	return rest, nil
}

func decode(from io.Reader, into ...any) error {
	for _, value := range into {
		if _, err := xdr2.UnmarshalLimited(from, value, maxElements); err != nil {
			return fmt.Errorf("%w: %w", errWrong, err)
		}
	}
	return nil
}

// decodeLast is decode for a value after which nothing may follow.
func decodeLast(from io.Reader, into any) error {
	if err := decode(from, into); err != nil {
		return err
	}
	if n, _ := from.Read(make([]byte, 1)); n > 0 {
		return fmt.Errorf("%w: it goes on after its last value", errWrong)
	}
	return nil
}
