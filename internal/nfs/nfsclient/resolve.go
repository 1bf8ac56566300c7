package nfsclient

import (
	"context"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// Result is what a server says of a path: a present directory, or a referral.
type Result struct {
	// Referral says that the walk met an absent file system.
	Referral bool
	// Path is where the walk ended: the junction, or else the path asked for.
	Path pathname.Path
	// Rest is what is left to walk below a location's Path. It is the root if
	// nothing is.
	Rest pathname.Path

	// HasLocations says that the server sent fs_locations, as it always has for a
	// Referral. For a present directory they are its file system's replicas.
	HasLocations bool
	Root         pathname.Path // fs_root
	Locations    []Location    // in the order sent

	// Info is fs_locations_info. It is nil on 4.0, and if the server sent none.
	Info *LocationsInfo
}

// Resolve walks path from the server's root, as far as the first absent file
// system. It follows neither referrals nor symbolic links: a path that ends at
// anything but a directory gives nfsproto.ErrNotDir, or ErrSymlink for a link.
func (c *Client) Resolve(ctx context.Context, path pathname.Path) (*Result, error) {
	names := path.Components()
	handles, err := c.walk(ctx, names)
	if err == nil {
		return c.describe(ctx, &Result{Path: path}, putHandle(handles[len(names)]))
	}
	// The walk failed on the first object whose handle is missing.
	depth := len(handles)
	if depth > len(names) {
		return nil, fmt.Errorf("%q: %w", path, err)
	}
	result := &Result{Referral: true, Path: subpath(names[:depth]), Rest: subpath(names[depth:])}
	switch {
	case !errors.Is(err, nfsproto.ErrMoved):
		return nil, fmt.Errorf("%q: %w", result.Path, err)
	case depth == 0:
		return c.describe(ctx, result, putHandle(nil))
	}
	// A junction has no handle to ask by (RFC 7530 8.7.1).
	return c.describe(ctx, result, putHandle(handles[depth-1]), lookup(names[depth-1]))
}

// subpath joins some of the components of a valid path.
func subpath(names []string) pathname.Path {
	p, _ := pathname.New(names...) // no part of a valid path is invalid
	return p
}

// walk returns the handles of the root and of each name below it, as far as it got.
func (c *Client) walk(ctx context.Context, names []string) ([][]byte, error) {
	var handles [][]byte
	keep := getHandle(func(handle []byte) { handles = append(handles, handle) })
	step := func() error {
		known := len(handles)
		ops := []operation{putHandle(nil), keep}
		if known > 0 {
			ops = []operation{putHandle(handles[known-1])}
		}
		// A delay makes the COMPOUND run again from its start.
		ops[0].result = func(*xdr.Decoder) { handles = handles[:known] }
		// One place is left for SEQUENCE.
		for depth := max(known, 1); depth <= len(names) && len(ops)+2 < c.maxOps; depth++ {
			ops = append(ops, lookup(names[depth-1]), keep)
		}
		return c.do(ctx, ops...)
	}
	for len(handles) <= len(names) {
		switch err := c.negotiate(ctx, step); {
		case tooMuch(err) && c.maxOps > minOps:
			c.maxOps = max(c.maxOps/2, minOps)
		case err != nil:
			return handles, err
		}
	}
	return handles, nil
}

// tooMuch reports whether a shorter COMPOUND might succeed.
func tooMuch(err error) bool {
	status, _ := errors.AsType[nfsproto.Status](err)
	return status == nfsproto.ErrResource || status == nfsproto.ErrTooManyOps ||
		status == nfsproto.ErrReqTooBig || status == nfsproto.ErrRepTooBig
}

// describe fills in r with the attributes of the object that ops lead to.
func (c *Client) describe(ctx context.Context, r *Result, ops ...operation) (*Result, error) {
	wanted := nfsproto.BitmapOf(nfsproto.AttrFSLocations)
	if !r.Referral {
		wanted.Set(nfsproto.AttrType)
	}
	if c.minor > 0 {
		wanted.Set(nfsproto.AttrFSLocationsInfo)
	}
	var kind nfsproto.FileType
	err := c.negotiate(ctx, func() error { return c.do(ctx, append(ops, getAttrs(wanted, r, &kind))...) })
	switch {
	case err != nil:
	case r.Referral && !r.HasLocations:
		err = fmt.Errorf("%w: the server sent no fs_locations", nfsproto.ErrMoved)
	case r.Referral || kind == nfsproto.TypeDirectory:
		return r, nil
	case kind == 0:
		err = fmt.Errorf("%w: the type attribute is missing", ErrBadReply)
	case kind == nfsproto.TypeSymlink:
		err = nfsproto.ErrSymlink
	default:
		err = nfsproto.ErrNotDir
	}
	return nil, fmt.Errorf("%q: %w", r.Path, err)
}
