package gateway

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/wirename"
	"github.com/fedgate/fedgate/nfs4"
)

func (g *Gateway) routeLocations() {
	control.Handle(g.control, control.AddLocation, g.addLocation)
	control.Handle(g.control, control.SetLocation, g.setLocation)
	control.Handle(g.control, control.RemoveLocation, g.removeLocation)
}

func (g *Gateway) addLocation(ctx context.Context, r control.LocationRequest) (control.Warnings, error) {
	return g.editLocations(ctx, r.Path, r.Add)
}

func (g *Gateway) setLocation(ctx context.Context, r control.LocationRequest) (control.Warnings, error) {
	return g.editLocations(ctx, r.Path, r.Set)
}

func (g *Gateway) removeLocation(ctx context.Context, r control.LocationRequest) (control.Warnings, error) {
	return g.editLocations(ctx, r.Path, r.Remove)
}

// editLocations replaces the FSLs of a junction in the built-in NSDB with what edit
// makes of them.
func (g *Gateway) editLocations(ctx context.Context, path pathname.Path, edit func([]fedfs.FSL) ([]fedfs.FSL, fedfs.FSL, error)) (warnings control.Warnings, err error) {
	err = g.update(ctx, func(tx *namespace.Tx) error {
		fsn, err := tx.Junction(path)
		if err != nil {
			return err
		}
		if !fsn.NSDB.IsBuiltin() {
			return fmt.Errorf("the locations of %q are in the NSDB %s, which the gateway only reads", path, fsn.NSDB)
		}
		fileset := fedfs.Fileset{TTL: fedfs.DefaultTTL}
		if old := tx.Builtin(fsn.UUID); old != nil {
			fileset = *old
		}
		if fileset.FSLs, _, err = edit(fileset.FSLs); errors.Is(err, fedfs.ErrNoLocation) {
			return &control.Error{Code: control.NotFound, Message: err.Error() + "; `fedgate junction show` lists its locations"}
		} else if err != nil {
			return err
		}
		if err := checkFit(path, fileset.FSLs); err != nil {
			return err
		}
		warnings = locationWarnings(path, fileset.FSLs)
		return tx.PutBuiltin(fsn.UUID, &fileset)
	})
	return warnings, err
}

func fits(path pathname.Path, fsl fedfs.FSL) bool {
	return nfs4.Fits(path, nfs4.Location{Server: wirename.Longest(fsl.Location.Server), Path: fsl.Location.Path})
}

// checkFit refuses a junction that no client could be told about.
func checkFit(path pathname.Path, fsls []fedfs.FSL) error {
	if slices.ContainsFunc(fsls, func(fsl fedfs.FSL) bool { return fits(path, fsl) }) {
		return nil
	}
	return fmt.Errorf("the junction's path and its location are together %w of 4,096 bytes for a referral; shorten one", namespace.ErrLimit)
}

// locationWarnings lists what Linux clients will not do as the FSLs suggest.
func locationWarnings(path pathname.Path, fsls []fedfs.FSL) (w control.Warnings) {
	for _, fsl := range fsls {
		if server := fsl.Location.Server; server.Port() != fedfs.NFSPort {
			w.Warnings = append(w.Warnings, fmt.Sprintf(
				"Linux clients ignore the port of %q and connect to port %d; give that server an address of its own", fsl.Location, fedfs.NFSPort))
		}
		if !fits(path, fsl) {
			w.Warnings = append(w.Warnings, fmt.Sprintf("%.80q is too long for a referral, and clients will not get it", fsl.Location))
		}
	}
	if len(fsls) > nfsproto.MaxLocations {
		w.Warnings = append(w.Warnings, fmt.Sprintf("of the %d locations, each client gets only its best %d", len(fsls), nfsproto.MaxLocations))
	}
	return w
}
