package gateway

import (
	"context"
	"slices"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/namespace"
)

func (g *Gateway) routeDirectories() {
	control.Handle(g.control, control.Mkdir, g.mkdir)
	control.Handle(g.control, control.Rmdir, g.rmdir)
	control.HandleStream(g.control, control.List, g.list)
}

func (g *Gateway) mkdir(ctx context.Context, r control.PathRequest) (control.None, error) {
	return control.None{}, g.update(ctx, func(tx *namespace.Tx) error { return tx.Mkdir(r.Path) })
}

func (g *Gateway) rmdir(ctx context.Context, r control.PathRequest) (control.None, error) {
	return control.None{}, g.update(ctx, func(tx *namespace.Tx) error { return tx.Rmdir(r.Path) })
}

func (g *Gateway) list(_ context.Context, r control.ListRequest, send func(control.Entry) error) error {
	top, err := g.ns.Find(r.Path)
	switch {
	case err != nil:
		return err
	case top.IsJunction():
		return send(listEntry(top))
	}
	nodes := top.Walk()
	if !r.Recursive {
		nodes = slices.Values(top.Children())
	}
	for n := range nodes {
		if err := send(listEntry(n)); err != nil {
			return err
		}
	}
	return nil
}

func listEntry(n *namespace.Node) control.Entry {
	fsn, builtin, _ := n.Target()
	e := control.Entry{Path: n.Path(), Type: control.DirectoryEntry, FSN: fsn}
	if n.IsJunction() {
		e.Type = control.JunctionEntry
	}
	if builtin != nil {
		for _, fsl := range builtin.FSLs {
			e.Locations = append(e.Locations, fsl.Location)
		}
	}
	return e
}
