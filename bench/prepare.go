package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// prepare finds the targets, encodes the calls, and has the independent client check
// the server.
func (r *run) prepare(ctx context.Context) error {
	path, err := parsePath(r.Path)
	if err != nil {
		return err
	}
	c, err := r.open(ctx, 0)
	if err != nil {
		return err
	}
	defer func() { _ = c.leave() }() // the lease ends by itself
	if err := c.openSession(); err != nil {
		return err
	}
	if r.Workload == ReadDir {
		r.script = newReadDirScript()
		if r.targets, err = c.directory(path); err != nil {
			return err
		}
		return r.checkListing(c, path)
	}
	if len(r.Junctions) == 0 {
		if r.Junctions, err = c.discover(path); err != nil {
			return err
		}
	}
	if err := r.encodeJunctions(c); err != nil {
		return err
	}
	return r.checkReferrals(c)
}

func (r *run) pathOf(index int) string {
	if r.Workload == ReadDir {
		return r.Path
	}
	return r.Junctions[index].Path
}

// encodeJunctions uses c only for Crossing, which starts from each parent's handle.
func (r *run) encodeJunctions(c *conn) error {
	r.script = &referralScript{nfsproto.BitmapOf(nfsproto.AttrFSLocations)}
	if r.Workload == Crossing {
		r.script = newCrossingScript()
	}
	r.targets = &targets{list: make([]target, len(r.Junctions))}
	handles := map[pathname.Path][]byte{}
	for i, j := range r.Junctions {
		path, err := parsePath(j.Path)
		if err != nil {
			return err
		}
		answer, err := j.answer()
		if err != nil {
			return err
		}
		r.targets.list[i].want.Store(uint64(answer))
		if r.Workload != Crossing {
			r.targets.set(i, nil, path.Components())
			continue
		}
		parent, name := path.Split()
		if handles[parent] == nil {
			if handles[parent], err = c.handle(parent); err != nil {
				return err
			}
		}
		r.targets.set(i, handles[parent], []string{name})
	}
	return nil
}

func (c *conn) handle(path pathname.Path) ([]byte, error) {
	r := c.call(path.Len()+2, func(e *xdr.Encoder) {
		encodeWalk(e, nil, path.Components())
		e.Uint32(uint32(nfsproto.OpGetFH))
	})
	(&target{lookups: uint16(path.Len())}).arrive(r)
	r.expect(nfsproto.OpGetFH)
	handle := r.Opaque(nfsproto.MaxHandleSize)
	if err := r.finish(); err != nil {
		return nil, fmt.Errorf("%q: %w", path, err)
	}
	return bytes.Clone(handle), nil
}

// directory returns path as the only target.
func (c *conn) directory(path pathname.Path) (*targets, error) {
	handle, err := c.handle(path)
	ts := &targets{list: make([]target, 1)}
	ts.set(0, handle, nil)
	return ts, err
}

// discover returns path if it is a junction, or else the junctions in it. It asks for
// no locations, so it warms no cache of them.
func (c *conn) discover(path pathname.Path) (found []Junction, err error) {
	dir, err := c.directory(path)
	if errors.Is(err, nfsproto.ErrMoved) {
		return []Junction{{Path: path.String()}}, nil
	} else if err != nil {
		return nil, err
	}
	p := newReadDirScript()
	p.visit = func(name []byte, status nfsproto.Status) {
		if child, err := path.Join(string(name)); err == nil && status == nfsproto.ErrMoved {
			found = append(found, Junction{Path: child.String()})
		}
	}
	for s := (&slot{target: &dir.list[0]}); s.step == 0 || s.listing.cookie != 0; {
		if err := c.perform(dir, p, s); err != nil {
			return nil, fmt.Errorf("listing %q: %w", path, err)
		}
		if s.entries > maxJunctions {
			return nil, fmt.Errorf("%q has more than %d entries", path, maxJunctions)
		}
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("the server lists no junction in %q; name another directory, or the junctions themselves", path)
	}
	return found, nil
}
