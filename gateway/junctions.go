package gateway

import (
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/resolver"
)

func (g *Gateway) routeJunctions() {
	control.Handle(g.control, control.AddJunction, g.addJunction)
	control.Handle(g.control, control.ShowJunction, g.showJunction)
	control.Handle(g.control, control.RemoveJunction, g.removeJunction)
	control.Handle(g.control, control.FindJunction, g.junctionFSN)
	control.Handle(g.control, control.CheckJunction, g.checkJunction)
	control.Handle(g.control, control.RefreshFSN, g.refreshFSN)
}

func (g *Gateway) addJunction(ctx context.Context, r control.AddJunctionRequest) (control.Warnings, error) {
	switch {
	case (len(r.Locations) == 0) == r.FSN.NSDB.IsZero():
		return control.Warnings{}, errors.New("a junction needs either locations, or an FSN with its NSDB")
	case len(r.Locations) == 0:
		return g.addJunctionTo(ctx, r.Path, r.FSN)
	}
	fsls, err := fedfs.AppendWritable(nil, r.Locations, r.Spread)
	if err != nil {
		return control.Warnings{}, err
	}
	fileset := &fedfs.Fileset{TTL: fedfs.DefaultTTL, FSLs: fsls}
	err = g.update(ctx, func(tx *namespace.Tx) error { return planBuiltinJunction(tx, r.Path, fileset) })
	return locationWarnings(r.Path, fsls), err
}

// planBuiltinJunction makes a junction and its parents, with a new built-in FSN.
func planBuiltinJunction(tx *namespace.Tx, path pathname.Path, fileset *fedfs.Fileset) error {
	fsn := fedfs.FSN{UUID: uuid.New(), NSDB: fedfs.Builtin()}
	if err := tx.PutBuiltin(fsn.UUID, fileset); err != nil {
		return err
	}
	return planJunction(tx, path, fsn)
}

// planJunction makes a junction and its parents.
func planJunction(tx *namespace.Tx, path pathname.Path, fsn fedfs.FSN) error {
	if fsn.NSDB.IsBuiltin() {
		fileset := tx.Builtin(fsn.UUID)
		if fileset == nil {
			return &resolver.Error{Status: resolver.ErrNoFSN, NSDB: fsn.NSDB}
		}
		if err := checkFit(path, fileset.FSLs); err != nil {
			return err
		}
	}
	parent, _ := path.Split()
	if err := tx.Mkdir(parent); err != nil {
		return err
	}
	return tx.AddJunction(path, fsn)
}

// addJunctionTo makes a junction to an FSN that is said to exist. One in LDAP that
// does not resolve earns only a warning: it may be made next, or its NSDB be down.
func (g *Gateway) addJunctionTo(ctx context.Context, path pathname.Path, fsn fedfs.FSN) (warnings control.Warnings, err error) {
	plan := func(tx *namespace.Tx) error { return planJunction(tx, path, fsn) }
	if !fsn.NSDB.IsBuiltin() && g.ns.Try(plan) == nil {
		fileset, err := g.resolver.Refresh(ctx, fsn)
		if err != nil {
			warnings.Warnings = []string{fmt.Sprintf("clients cannot enter the junction yet: %v", err)}
		} else if err := checkFit(path, fileset.FSLs); err != nil {
			return warnings, err
		} else {
			warnings = locationWarnings(path, fileset.FSLs)
		}
	}
	return warnings, g.update(ctx, plan)
}

func (g *Gateway) showJunction(ctx context.Context, r control.PathRequest) (control.Junction, error) {
	n, err := g.findJunction(r.Path)
	if err != nil {
		return control.Junction{}, err
	}
	j := control.Junction{Path: r.Path}
	j.FSN, _, _ = n.Target()
	if j.FSN.NSDB.IsBuiltin() {
		j.Fileset, err = g.filesets().resolve(ctx, n)
	} else {
		j.Fileset, j.Skipped, err = g.resolver.Explain(ctx, j.FSN)
		j.Fileset = asServed(n, j.Fileset)
		if e := g.resolver.Inspect(j.FSN); e.Fileset != nil && err == nil {
			j.Cache = &control.Cached{Loaded: e.Loaded, Expires: e.Expires, RefreshError: e.Error}
		}
	}
	if err != nil {
		j.Error = explainError(err)
	}
	return j, nil
}

func (g *Gateway) junctionFSN(_ context.Context, r control.PathRequest) (fsn fedfs.FSN, err error) {
	n, err := g.findJunction(r.Path)
	if err == nil {
		fsn, _, _ = n.Target()
	}
	return fsn, err
}

func (g *Gateway) checkJunction(_ context.Context, r control.CheckJunctionRequest) (control.Warnings, error) {
	if !r.NewIn.IsZero() {
		fsn := fedfs.FSN{UUID: uuid.New(), NSDB: r.NewIn}
		if err := g.ns.Try(func(tx *namespace.Tx) error { return planJunction(tx, r.Path, fsn) }); err != nil {
			return control.Warnings{}, err
		}
	}
	fsls := make([]fedfs.FSL, len(r.Locations))
	for i, location := range r.Locations {
		fsls[i].Location = location
	}
	return locationWarnings(r.Path, fsls), checkFit(r.Path, fsls)
}

// refreshFSN reads a cached fileset again rather than drop it, so that its junctions
// still work if the NSDB cannot be asked just now.
func (g *Gateway) refreshFSN(ctx context.Context, fsn fedfs.FSN) (warnings control.Warnings, _ error) {
	if g.resolver.Inspect(fsn).Fileset == nil {
		g.resolver.Invalidate(fsn)
	} else if _, err := g.resolver.Refresh(ctx, fsn); err != nil && !resolver.IsDenial(err) {
		warnings.Warnings = []string{fmt.Sprintf("the gateway could not read the fileset again, and keeps its copy until that expires: %v", err)}
	}
	return warnings, nil
}

func (g *Gateway) findJunction(path pathname.Path) (*namespace.Node, error) {
	n, err := g.ns.Find(path)
	if err == nil && !n.IsJunction() {
		return nil, fmt.Errorf("%q %w", path, namespace.ErrNotJunction)
	}
	return n, err
}

func (g *Gateway) removeJunction(ctx context.Context, r control.PathRequest) (control.None, error) {
	return control.None{}, g.update(ctx, func(tx *namespace.Tx) error { return tx.RemoveJunction(r.Path) })
}
