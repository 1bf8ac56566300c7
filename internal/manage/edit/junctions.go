// Package edit holds the rules for changing one object, as steps of a namespace.Tx. Single
// commands and the planner of a namespace file share them.
package edit

import (
	"fmt"
	"slices"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/wirename"
	"github.com/fedgate/fedgate/nfs4"
	"github.com/fedgate/fedgate/resolver"
)

// BuiltinJunction makes a junction and its parents, with a new built-in FSN.
func BuiltinJunction(tx *namespace.Tx, path pathname.Path, fileset *fedfs.Fileset) error {
	fsn := fedfs.FSN{UUID: uuid.New(), NSDB: fedfs.Builtin()}
	if err := tx.PutBuiltin(fsn.UUID, fileset); err != nil {
		return err
	}
	return Junction(tx, path, fsn)
}

// Junction makes a junction and its parents.
func Junction(tx *namespace.Tx, path pathname.Path, fsn fedfs.FSN) error {
	if fsn.NSDB.IsBuiltin() {
		fileset := tx.Builtin(fsn.UUID)
		if fileset == nil {
			return &resolver.Error{Status: resolver.ErrNoFSN, NSDB: fsn.NSDB}
		}
		if err := CheckFit(path, fileset.FSLs); err != nil {
			return err
		}
	}
	parent, _ := path.Split()
	if err := tx.Mkdir(parent); err != nil {
		return err
	}
	return tx.AddJunction(path, fsn)
}

func fits(path pathname.Path, fsl fedfs.FSL) bool {
	return nfs4.Fits(path, nfs4.Location{Server: wirename.Longest(fsl.Location.Server), Path: fsl.Location.Path})
}

// CheckFit refuses a junction that no client could be told about.
func CheckFit(path pathname.Path, fsls []fedfs.FSL) error {
	if slices.ContainsFunc(fsls, func(fsl fedfs.FSL) bool { return fits(path, fsl) }) {
		return nil
	}
	return fmt.Errorf("the junction's path and its location are together %w of 4,096 bytes for a referral; shorten one", namespace.ErrLimit)
}

// Warnings lists what Linux clients will not do as the FSLs suggest.
func Warnings(path pathname.Path, fsls []fedfs.FSL) (warnings []string) {
	for _, fsl := range fsls {
		if server := fsl.Location.Server; server.Port() != fedfs.NFSPort {
			warnings = append(warnings, fmt.Sprintf(
				"Linux clients ignore the port of %q in a referral; give that server an address of its own with port %d, or use `fedgate client`", fsl.Location, fedfs.NFSPort))
		}
		if doubt := fsl.Location.Doubt(); doubt != "" {
			warnings = append(warnings, fmt.Sprintf("%.200q %s", fsl.Location, doubt))
		}
		if !fits(path, fsl) {
			warnings = append(warnings, fmt.Sprintf("%.80q is too long for a referral, and clients will not get it", fsl.Location))
		}
	}
	if len(fsls) > nfsproto.MaxLocations {
		warnings = append(warnings, fmt.Sprintf("of the %d locations, each client gets only its best %d", len(fsls), nfsproto.MaxLocations))
	}
	return warnings
}
