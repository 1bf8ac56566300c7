package manage

import (
	"context"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// LocationRequest names one location of a junction.
type LocationRequest struct {
	Path pathname.Path `json:"path"`
	fedfs.LocationEdit
}

// AddLocation adds a location to a built-in fileset.
func (m *Manager) AddLocation(ctx context.Context, r LocationRequest) (Result, error) {
	return m.editLocations(ctx, r.Path, r.Add)
}

// SetLocation changes fields of a location in a built-in fileset.
func (m *Manager) SetLocation(ctx context.Context, r LocationRequest) (Result, error) {
	return m.editLocations(ctx, r.Path, r.Set)
}

// RemoveLocation removes a location from a built-in fileset.
func (m *Manager) RemoveLocation(ctx context.Context, r LocationRequest) (Result, error) {
	return m.editLocations(ctx, r.Path, r.Remove)
}

// editLocations replaces the FSLs of a junction in the built-in NSDB with what change
// makes of them.
func (m *Manager) editLocations(ctx context.Context, path pathname.Path, change func([]fedfs.FSL) ([]fedfs.FSL, fedfs.FSL, error)) (Result, error) {
	var warnings []string
	result, err := m.update(ctx, func(tx *namespace.Tx) error {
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
		var concerned fedfs.FSL
		if fileset.FSLs, concerned, err = change(fileset.FSLs); errors.Is(err, fedfs.ErrNoLocation) {
			return failure.Newf(failure.NotFound, "%v; `fedgate junction show` lists its locations", err)
		} else if err != nil {
			return err
		}
		if err := edit.CheckFit(path, fileset.FSLs); err != nil {
			return err
		}
		warnings = append(edit.Warnings(path, fileset.FSLs), fedfs.LostWrites(fileset.FSLs, concerned)...)
		return tx.PutBuiltin(fsn.UUID, &fileset)
	})
	result.Warnings = warnings
	return result, err
}

// MoveRequest asks for the built-in locations of the junctions at or below Under to be moved.
type MoveRequest struct {
	fedfs.Move
	Under pathname.Path `json:"under,omitzero"`
}

// PlanMove answers as Move would, and changes nothing.
func (m *Manager) PlanMove(ctx context.Context, r MoveRequest, send func(ApplyEvent) error) error {
	return m.move(ctx, r, send, planBatch)
}

// Move moves locations, as one change.
func (m *Manager) Move(ctx context.Context, r MoveRequest, send func(ApplyEvent) error) error {
	return m.move(ctx, r, send, m.applyBatch)
}

func (m *Manager) move(ctx context.Context, r MoveRequest, send func(ApplyEvent) error, run batchRunner) error {
	if r.From.Server.IsZero() || r.To.Server.IsZero() {
		return errors.New("a move needs an old and a new location")
	} else if err := m.sync(ctx); err != nil {
		return err
	}
	steps, outline, err := manifest.PlanMove(m.ns, r.Move, r.Under)
	c := m.begin(ctx)
	if refusal := m.permit(c, steps); refusal != nil {
		return refusal
	} else if err != nil {
		return unplanned(err)
	}
	return run.all(ctx, c, steps, outline, send)
}
