package nsdbadmin

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/resolver"
)

// Gateway is the operations of manage.Manager that go with a change in LDAP.
type Gateway struct {
	CheckJunction func(context.Context, manage.CheckJunctionRequest) (manage.Result, error)
	AddJunction   func(context.Context, manage.AddJunctionRequest) (manage.Result, error)
	RefreshFSN    func(context.Context, manage.RefreshRequest) (manage.Result, error)
	// Warn shows the warnings of a result, and passes its error on.
	Warn func(manage.Result, error) error
}

// Refresh shows a change in LDAP to the gateway, if one is running. The change stands
// whatever the gateway says, so a failure is only a warning.
func (s *Session) Refresh(ctx context.Context, id uuid.UUID) {
	request := manage.RefreshRequest{FSN: fedfs.FSN{UUID: id, NSDB: s.name}, Changed: true}
	if s.server != s.name {
		if record, err := s.FSN(ctx, id); err == nil || resolver.IsDenial(err) {
			request.Await = record.Digest()
		}
	}
	result, err := s.gateway.RefreshFSN(ctx, request)
	if err != nil && !errors.Is(err, failure.ErrNotRunning) {
		result.Warnings = []string{"the gateway may keep a cached copy until that expires: " + err.Error()}
	}
	_ = s.gateway.Warn(result, nil)
}

// AddJunction creates an FSN with its FSLs, and then a junction to it.
func (s *Session) AddJunction(ctx context.Context, path pathname.Path, fileset fedfs.Fileset, options mountopt.List) (result manage.Result, _ error) {
	record, err := s.CreateFSN(ctx, uuid.Nil, fileset)
	if err != nil {
		return result, err
	}
	// From here an interrupt would only leave the outcome unknown.
	ctx = context.WithoutCancel(ctx)
	if record.FSN.NSDB = s.name; s.server != s.name {
		s.Refresh(ctx, record.FSN.UUID)
	}
	result, err = s.gateway.AddJunction(ctx, manage.AddJunctionRequest{Path: path, FSN: record.FSN, Options: options})
	if s.gateway.Warn(result, err) == nil {
		return result, nil
	}
	remedy := fmt.Sprintf("`fedgate fsn delete --recursive --nsdb %s %s`", s.server, record.FSN.UUID)
	if !failure.ChangedNothing(err) {
		return result, fmt.Errorf("%w\nthe new FSN was kept, since the junction may exist; if it does not, run %s", err, remedy)
	}
	if undo := s.DeleteFileset(ctx, record.FSN.UUID); undo != nil {
		return result, fmt.Errorf("%w\nthe new FSN could not be removed: %s\nto remove it, run %s", err, undo.Error(), remedy)
	}
	return result, err
}

// AddLocation is Manager.AddLocation for a junction whose FSN is in this NSDB.
func (s *Session) AddLocation(ctx context.Context, fsn uuid.UUID, r manage.LocationRequest) error {
	return s.editLocations(ctx, fsn, r.Path, r.Add, func(fsl fedfs.FSL) error {
		_, err := s.CreateFSL(ctx, fsn, fsl)
		return err
	})
}

// SetLocation is Manager.SetLocation likewise.
func (s *Session) SetLocation(ctx context.Context, fsn uuid.UUID, r manage.LocationRequest) error {
	return s.editLocations(ctx, fsn, r.Path, r.Set, func(fsl fedfs.FSL) error { return s.EditFSL(ctx, fsn, fsl.UUID, r.Edit, fedfs.Location{}) })
}

// RemoveLocation is Manager.RemoveLocation likewise.
func (s *Session) RemoveLocation(ctx context.Context, fsn uuid.UUID, r manage.LocationRequest) error {
	return s.editLocations(ctx, fsn, r.Path, r.Remove, func(fsl fedfs.FSL) error { return s.DeleteFSL(ctx, fsn, fsl.UUID) })
}

// editLocations has the gateway check what plan makes of the FSLs, and then writes the one that differs.
func (s *Session) editLocations(ctx context.Context, fsn uuid.UUID, path pathname.Path, plan func([]fedfs.FSL) ([]fedfs.FSL, fedfs.FSL, error), write func(fedfs.FSL) error) error {
	record, err := s.FSN(ctx, fsn)
	if err != nil {
		return err
	}
	after, fsl, err := plan(record.FSLs)
	if err != nil {
		return err
	}
	check := manage.CheckJunctionRequest{Path: path}
	for _, fsl := range after {
		check.Locations = append(check.Locations, fsl.Location)
	}
	result, err := s.gateway.CheckJunction(ctx, check)
	if err == nil {
		err = write(fsl)
	}
	if err != nil {
		return err
	}
	s.Refresh(ctx, fsn)
	result.Warnings = append(result.Warnings, fedfs.LostWrites(after, fsl)...)
	return s.gateway.Warn(result, nil)
}

// Move moves the locations of junctions whose FSNs are in this NSDB, unless dryRun. It reads them
// all before it writes, and returns the changes that were made, also when it fails.
func (s *Session) Move(ctx context.Context, move fedfs.Move, junctions []manage.Found, dryRun bool) (changes []manifest.Change, _ error) {
	type pending struct {
		of        manage.Found
		old, next fedfs.FSL
	}
	var todo []pending
	seen := map[fedfs.FSN]bool{}
	for _, j := range junctions {
		if seen[j.FSN] {
			continue
		}
		seen[j.FSN] = true
		record, err := s.FSN(ctx, j.FSN.UUID)
		fsls, _, refusal := move.Apply(record.FSLs)
		if err = cmp.Or(err, refusal); err != nil {
			return nil, fmt.Errorf("%q: %w", j.Path, err)
		}
		for i, fsl := range fsls {
			if fsl.Location != record.FSLs[i].Location {
				todo = append(todo, pending{j, record.FSLs[i], fsl})
			}
		}
	}
	for _, p := range todo {
		if !dryRun {
			if err := s.EditFSL(ctx, p.of.FSN.UUID, p.old.UUID, fedfs.FSLEdit{}, p.next.Location); err != nil {
				return changes, fmt.Errorf("%q: %w", p.of.Path, err)
			}
			s.Refresh(ctx, p.of.FSN.UUID)
		}
		changes = append(changes, manifest.Change{
			Action: manifest.Changed, Kind: manifest.JunctionObject, Name: p.of.Path.String(), Old: p.old.Location.String(), New: p.next.Location.String(),
		})
	}
	return changes, nil
}
