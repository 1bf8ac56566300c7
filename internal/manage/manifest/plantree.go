package manifest

import (
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// This file holds the steps for directories, junctions and their filesets.

const wasDirectory = "a directory"

// describeTarget describes what an FSN stands for, and the zero FSN as "".
func describeTarget(tx *namespace.Tx, fsn fedfs.FSN) string {
	if fsn.NSDB.IsZero() {
		return ""
	}
	fileset := tx.Builtin(fsn.UUID)
	switch {
	case !fsn.NSDB.IsBuiltin() || fileset == nil:
		return "FSN " + fsn.String()
	case tx.References(fsn) > 1:
		return fmt.Sprintf("fileset %s: %s", fsn.UUID, ContentsOf(fileset).Describe())
	}
	return ContentsOf(fileset).Describe()
}

func (p *planner) directoryStep(path pathname.Path) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		if stat, err := tx.Stat(path); err == nil && stat.IsDirectory() {
			return nil, nil
		} else if err == nil && stat.Junction {
			return revertJunction(tx, path, stat.FSN)
		}
		changes, err := p.clearWay(tx, path)
		if err == nil {
			err = withDomainHint(tx.Mkdir(path), path)
		}
		return append(changes, bareChange(Added, DirectoryObject, path.String())...), err
	}
}

func revertJunction(tx *namespace.Tx, path pathname.Path, fsn fedfs.FSN) ([]Change, error) {
	changes := changeOf(JunctionObject, path.String(), describeTarget(tx, fsn), wasDirectory)
	if err := tx.RevertJunction(path); err != nil {
		return nil, err
	}
	return changes, tx.Mkdir(path) // which refuses the name of a wildcard
}

// clearWay makes a directory of the junction that path lies below, or removes a link that is in its way.
func (p *planner) clearWay(tx *namespace.Tx, path pathname.Path) ([]Change, error) {
	above := path
	stat, err := tx.Stat(above)
	for errors.Is(err, namespace.ErrNotLocal) || errors.Is(err, namespace.ErrThroughLink) {
		above, _ = above.Split()
		stat, err = tx.Stat(above)
	}
	switch {
	case err == nil && stat.Link != "":
		return p.clearLink(tx, above)
	case above == path:
		return nil, nil
	case p.mode == Import, !above.Within(p.want.Top()):
		return nil, fmt.Errorf("%q is below the junction %q that the gateway has", path, above)
	case p.mode == Merge:
		return nil, fmt.Errorf("%q is below the junction %q that the gateway has; --prune makes that a directory", path, above)
	}
	return revertJunction(tx, above, stat.FSN)
}

func withDomainHint(err error, path pathname.Path) error {
	if errors.Is(err, namespace.ErrReserved) && path.Len() > 2 && path.Components()[0] == pathname.DomainRoots {
		return fmt.Errorf("%w; add the domain %q first", err, path.Components()[1])
	}
	return err
}

// junctionStep returns the step for e. own is its fileset, unless it names an FSN, and gets the UUID
// spare if it needs a new one.
func (p *planner) junctionStep(e *Entry, own *fedfs.Fileset, spare uuid.UUID) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		var (
			changes []Change
			from    string
		)
		stat, err := tx.Stat(e.Path)
		if stat.Link != "" || err != nil && !errors.Is(err, namespace.ErrNotFound) {
			if changes, err = p.clearWay(tx, e.Path); err != nil {
				return nil, err
			}
			stat, err = tx.Stat(e.Path)
		}
		switch {
		case err == nil && !stat.Junction:
			from, stat.FSN = wasDirectory, fedfs.FSN{}
		case err == nil && p.mode == Import:
			return nil, checkImported(tx, e, own, stat.FSN)
		case err == nil && p.isAsWanted(tx, e, own, stat.FSN):
			if shared := p.shared[stat.FSN]; shared != nil {
				err = edit.CheckFit(e.Path, shared.FSLs) // its locations may just have changed
			}
			return nil, err
		case err == nil:
			from = describeTarget(tx, stat.FSN)
		}
		fsn, err := p.storeTarget(tx, e, own, stat.FSN, spare)
		switch {
		case err != nil:
		case from == "" || from == wasDirectory:
			err = p.addJunction(tx, e.Path, fsn)
		case fsn != stat.FSN:
			err = tx.Retarget(e.Path, fsn)
		}
		return append(changes, changeOf(JunctionObject, e.Path.String(), from, describeTarget(tx, fsn))...), err
	}
}

func (p *planner) addJunction(tx *namespace.Tx, path pathname.Path, fsn fedfs.FSN) (err error) {
	if _, known := tx.Settings().NSDBs[fsn.NSDB]; !known && !fsn.NSDB.IsBuiltin() {
		return fmt.Errorf("NSDB %s %w", fsn.NSDB, namespace.ErrUnknownNSDB)
	}
	if fsn.NSDB.IsBuiltin() && tx.Builtin(fsn.UUID) == nil {
		// The admin RPC can make such a junction (RFC 7533 5.2.2), so an export can hold one.
		parent, _ := path.Split()
		if err = tx.Mkdir(parent); err == nil {
			err = tx.AddJunction(path, fsn)
		}
	} else {
		err = edit.Junction(tx, path, fsn)
	}
	if errors.Is(err, namespace.ErrNotEmpty) && p.mode == Merge {
		return fmt.Errorf("the directory %w; --prune removes its entries, so that it can become a junction", err)
	}
	return withDomainHint(err, path)
}

// checkImported accepts an existing junction that sends clients where e would.
func checkImported(tx *namespace.Tx, e *Entry, own *fedfs.Fileset, current fedfs.FSN) error {
	named, _ := e.FSN()
	have := tx.Builtin(current.UUID)
	if current == named || own != nil && current.NSDB.IsBuiltin() && have != nil &&
		slices.EqualFunc(have.FSLs, own.FSLs, func(a, b fedfs.FSL) bool { return a.Location == b.Location && a.Info == b.Info }) {
		return nil
	}
	return fmt.Errorf("%q conflicts with the junction that the gateway has, to %.300s; `fedgate junction rm` makes way for it", e.Path, describeTarget(tx, current))
}

// isOwn reports whether an entry can go on using its FSN for a fileset of its own.
func (p *planner) isOwn(tx *namespace.Tx, fsn fedfs.FSN) bool {
	_, shared := p.shared[fsn]
	return fsn.NSDB.IsBuiltin() && !shared && tx.References(fsn) == 1
}

func (p *planner) isAsWanted(tx *namespace.Tx, e *Entry, own *fedfs.Fileset, current fedfs.FSN) bool {
	if own != nil {
		return p.isOwn(tx, current) && sameContents(tx.Builtin(current.UUID), own)
	}
	named, _ := e.FSN()
	return named == current && (p.shared[named] == nil || tx.Builtin(named.UUID) != nil)
}

// storeTarget returns the FSN that e is to have in place of current, and stores its
// fileset if that is a built-in one.
func (p *planner) storeTarget(tx *namespace.Tx, e *Entry, own *fedfs.Fileset, current fedfs.FSN, spare uuid.UUID) (fedfs.FSN, error) {
	fsn, named := e.FSN()
	fileset := p.shared[fsn]
	if !named {
		if fsn, fileset = current, own; !p.isOwn(tx, current) {
			fsn = fedfs.FSN{UUID: spare, NSDB: fedfs.Builtin()}
		}
	}
	if fileset == nil {
		return fsn, nil
	}
	if err := edit.CheckFit(e.Path, fileset.FSLs); err != nil || named && tx.Builtin(fsn.UUID) != nil {
		return fsn, err
	}
	return fsn, putKeepingIDs(tx, fsn, fileset)
}

// sharedStep changes a shared fileset, if it is there.
func sharedStep(fsn fedfs.FSN, want *fedfs.Fileset) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		have := tx.Builtin(fsn.UUID)
		if have == nil || sameContents(have, want) {
			return nil, nil
		}
		from, to := ContentsOf(have).Describe(), ContentsOf(want).Describe()
		return changeOf(FilesetObject, fsn.UUID.String(), from, to), putKeepingIDs(tx, fsn, want)
	}
}

func sameContents(have, want *fedfs.Fileset) bool {
	return have != nil && have.TTL == want.TTL && reflect.DeepEqual(have.Notes, want.Notes) &&
		slices.EqualFunc(have.FSLs, want.FSLs, func(a, b fedfs.FSL) bool {
			return a.Location == b.Location && a.Info == b.Info && reflect.DeepEqual(a.Notes, b.Notes)
		})
}

// putKeepingIDs stores a fileset, in which the locations that stay keep their UUIDs.
func putKeepingIDs(tx *namespace.Tx, fsn fedfs.FSN, want *fedfs.Fileset) error {
	if have := tx.Builtin(fsn.UUID); have != nil {
		want = &fedfs.Fileset{TTL: want.TTL, Notes: want.Notes, FSLs: slices.Clone(want.FSLs)}
		for i, fsl := range want.FSLs {
			if j := slices.IndexFunc(have.FSLs, func(old fedfs.FSL) bool { return old.Location == fsl.Location }); j >= 0 {
				want.FSLs[i].UUID = have.FSLs[j].UUID
			}
		}
	}
	return tx.PutBuiltin(fsn.UUID, want)
}

func (p *planner) replicationStep(e *Entry) step {
	var own *fedfs.Fileset
	if _, named := e.FSN(); !named {
		own, _ = e.Build() // the manifest has been checked
	}
	return func(tx *namespace.Tx) ([]Change, error) {
		stat, err := tx.Stat(e.Path)
		switch {
		case !e.Path.IsRoot() && !isDomainRoot(e.Path):
			return nil, fmt.Errorf("only / and domain roots have replicas, not %q", e.Path)
		case err != nil || p.isAsWanted(tx, e, own, stat.FSN):
			return nil, err
		}
		from := describeTarget(tx, stat.FSN)
		fsn, err := p.storeTarget(tx, e, own, stat.FSN, uuid.New())
		if err == nil {
			_, err = tx.SetReplication(e.Path, fsn)
		}
		return changeOf(ReplicationObject, e.Path.String(), from, describeTarget(tx, fsn)), err
	}
}

func unreplicateStep(path pathname.Path) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		stat, err := tx.Stat(path)
		if err != nil || stat.FSN.NSDB.IsZero() {
			return nil, nil
		}
		changes := changeOf(ReplicationObject, path.String(), describeTarget(tx, stat.FSN), "")
		_, err = tx.SetReplication(path, fedfs.FSN{})
		return changes, err
	}
}

func isDomainRoot(path pathname.Path) bool {
	return path.Len() == 2 && path.Components()[0] == pathname.DomainRoots
}

func removalStep(path pathname.Path) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		stat, err := tx.Stat(path)
		_, name := path.Split()
		grants := endedGrants(path, tx.GrantsOn(path))
		switch {
		case isGone(err): // /.domainroot goes with its last domain
			return nil, nil
		case stat.Junction:
			changes := changeOf(JunctionObject, path.String(), describeTarget(tx, stat.FSN), "")
			return append(changes, grants...), tx.RemoveJunction(path)
		case stat.Link != "":
			return changeOf(LinkObject, path.String(), stat.Link, ""), tx.RemoveLink(path)
		case isDomainRoot(path):
			return append(bareChange(Removed, DomainObject, name), grants...), tx.RemoveDomain(name)
		}
		return append(bareChange(Removed, DirectoryObject, path.String()), grants...), tx.Rmdir(path)
	}
}
