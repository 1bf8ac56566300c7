package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// This file holds the operations on entries of any kind: mv, ln and rm.

// RenameRequest asks for an entry to get another path.
type RenameRequest struct {
	From pathname.Path `json:"from"`
	To   pathname.Path `json:"to"`
	// LeaveLink puts a symbolic link to the new path in the place of the old.
	LeaveLink bool `json:"leave_link,omitempty"`
}

// LinkRequest asks for a symbolic link.
type LinkRequest struct {
	Path   pathname.Path `json:"path"`
	Target string        `json:"target"`
	// Force replaces a link that is there.
	Force bool `json:"force,omitempty"`
}

// RemoveRequest asks for an entry to be removed, and if Recursive, all below it.
type RemoveRequest struct {
	Path      pathname.Path `json:"path"`
	Recursive bool          `json:"recursive,omitempty"`
}

// Rename moves an entry, with all below it, in one commit.
func (m *Manager) Rename(ctx context.Context, r RenameRequest) (Result, error) {
	target := pathname.TargetFor(r.From, r.To)
	return m.update(ctx, func(tx *namespace.Tx) error {
		old, missing := tx.Stat(r.From)
		there, vacant := tx.Stat(r.To)
		if missing == nil && vacant == nil && old.Link == target {
			return failure.Newf(failure.NotFound, "%q is only a link to %q, so there is nothing to move there", r.From, r.To)
		}
		err := tx.Move(r.From, r.To, edit.CheckFit)
		if _, name := r.From.Split(); errors.Is(err, namespace.ErrExists) && there.IsDirectory() && r.From != r.To {
			return fmt.Errorf("%w; to move into it, give the whole new path, such as %q", err, r.To.String()+"/"+name)
		} else if err != nil || !r.LeaveLink {
			return err
		}
		return tx.AddLink(r.From, target)
	})
}

// Link makes a symbolic link and its parents.
func (m *Manager) Link(ctx context.Context, r LinkRequest) (Result, error) {
	var warnings []string
	if to, err := pathname.Follow(r.Path, r.Target); err == nil && strings.HasPrefix(r.Target, "/") {
		warnings = append(warnings, fmt.Sprintf("clients follow an absolute target from their own root; for that path of the namespace, wherever it is mounted, use %q",
			pathname.TargetFor(r.Path, to)))
	}
	return m.update(ctx, func(tx *namespace.Tx) error {
		if old, err := tx.Stat(r.Path); err == nil && old.Link != "" {
			if !r.Force {
				return fmt.Errorf("%q %w, as a link to %q; --force replaces it", r.Path, namespace.ErrExists, old.Link)
			} else if old.Link == r.Target {
				return nil
			} else if err := tx.RemoveLink(r.Path); err != nil {
				return err
			}
		}
		return tx.AddLink(r.Path, r.Target)
	}, warnings...)
}

// PlanRemove answers as Remove would, and changes nothing.
func (m *Manager) PlanRemove(ctx context.Context, r RemoveRequest, send func(ApplyEvent) error) error {
	return m.remove(ctx, r, send, planBatch)
}

// Remove removes entries, each directory after what it holds, as one change.
func (m *Manager) Remove(ctx context.Context, r RemoveRequest, send func(ApplyEvent) error) error {
	return m.remove(ctx, r, send, m.applyBatch)
}

func (m *Manager) remove(ctx context.Context, r RemoveRequest, send func(ApplyEvent) error, run batchRunner) error {
	if err := m.sync(ctx); err != nil {
		return err
	}
	c := m.begin(ctx)
	if r.Recursive {
		c.What = "rm -r"
	}
	steps, err := manifest.PlanRemoval(m.ns, r.Path, r.Recursive)
	if err = cmp.Or(err, m.permit(c, steps)); err != nil {
		return err
	}
	return run.all(ctx, c, steps, manifest.Outline{Changes: len(steps)}, send)
}
