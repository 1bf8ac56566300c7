package manifest

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// PlanMove returns the steps that move the built-in locations of the junctions at or below a path.
func PlanMove(ns *namespace.Namespace, move fedfs.Move, under pathname.Path) ([]Step, Outline, error) {
	p := &planner{mode: Merge}
	err := ns.Try(func(tx *namespace.Tx) error {
		top, err := ns.Find(under)
		if err != nil {
			return err
		}
		inside := sync.OnceValue(func() map[fedfs.FSN]int { return ns.Targets(under) })
		for n := range top.AndBelow() {
			fsn, fileset, _ := n.Target()
			if !n.IsJunction() || fileset == nil || !slices.ContainsFunc(fileset.FSLs, func(fsl fedfs.FSL) bool { return move.Covers(fsl.Location) }) {
				continue
			}
			if refs := tx.References(fsn); p.try(tx, Source{}, moveStep(n.Path(), move)) && refs > 1 && inside()[fsn] < refs {
				p.problems.addf(Source{}, "%q shares its fileset with a junction outside %q", n.Path(), under)
			}
		}
		return p.problems.Err()
	})
	return p.steps, p.outline, err
}

func moveStep(path pathname.Path, move fedfs.Move) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		fsn, _ := tx.Junction(path) // one that has gone meanwhile needs no move
		have := tx.Builtin(fsn.UUID)
		if have == nil || !fsn.NSDB.IsBuiltin() {
			return nil, nil
		}
		fsls, moved, err := move.Apply(have.FSLs)
		if err == nil && len(moved) == 0 {
			return nil, nil
		} else if err = cmp.Or(err, edit.CheckFit(path, fsls)); err != nil {
			return nil, fmt.Errorf("%q: %w", path, err)
		}
		want := &fedfs.Fileset{TTL: have.TTL, Notes: have.Notes, FSLs: fsls}
		return changeOf(JunctionObject, path.String(), ContentsOf(have).Describe(), ContentsOf(want).Describe()), tx.PutBuiltin(fsn.UUID, want)
	}
}
