package manage

import (
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
)

// SettleRequest asks for one side of a divergence to be taken.
type SettleRequest struct {
	DryRun bool `json:"dry_run,omitempty"`
	// Force goes ahead where that replaces a namespace with another or an empty one, or etcd's cannot be read.
	Force bool `json:"force,omitempty"`
}

// Settlement is the two sides of a divergence, and what was done about it.
type Settlement struct {
	Result
	Ours namespace.Summary `json:"ours"`
	// Theirs is missing if etcd holds no namespace, or was not asked.
	Theirs *namespace.Summary `json:"theirs,omitempty"`
	// Differences is what would change on the side that is replaced, but for Omitted more. Only a
	// dry run has them, and only with Theirs.
	Differences []manifest.Change `json:"differences,omitempty"`
	Omitted     int               `json:"omitted,omitempty"`
}

// ForgetRequest names a gateway of the group.
type ForgetRequest struct {
	Name string `json:"name"`
}

var errAlone = errors.New("this gateway is in no group")

// PushNeedsForce reports whether a push would replace a namespace with another, or with an empty one.
func (s Settlement) PushNeedsForce() bool {
	return s.Theirs != nil && !s.Theirs.Unused && (s.Theirs.ID != s.Ours.ID || s.Ours.Empty)
}

// PullNeedsForce is the same for a pull.
func (s Settlement) PullNeedsForce() bool {
	return s.Theirs != nil && (s.Theirs.ID != s.Ours.ID || s.Theirs.Empty)
}

func (m *Manager) mustHaveDiverged() error {
	if standing, ok := m.state.Standing(); !ok {
		return errAlone
	} else if standing.State != etcdstore.Diverged {
		return fmt.Errorf("this gateway has not diverged from etcd: it is %s", standing.State)
	}
	return nil
}

func (m *Manager) sides(ctx context.Context) (s Settlement, _ etcdstore.Version, _ error) {
	theirs, version, err := m.state.Theirs(ctx)
	if s.Ours = m.ns.Summary(); theirs.ID != uuid.Nil {
		s.Theirs = &theirs
	}
	return s, version, err
}

// unreadable has the damage as text, since it is not the gateway's own store that has it.
func unreadable(damage error) error {
	return failure.Newf(failure.Exists, "what etcd holds cannot be read (%v); `fedgate group push --force` replaces it, and keeps it in a file", damage)
}

// Push gives the group the namespace of this gateway, which has diverged.
func (m *Manager) Push(ctx context.Context, r SettleRequest) (Settlement, error) {
	if err := m.mustHaveDiverged(); err != nil {
		return Settlement{}, err
	}
	s, _, err := m.sides(ctx)
	switch damaged := errors.Is(err, store.ErrDamaged); {
	case damaged && (!r.Force || r.DryRun):
		return s, unreadable(err)
	case err == nil && r.DryRun && s.Theirs != nil:
		theirs, err := m.state.ReadTheirs(ctx)
		if errors.Is(err, store.ErrDamaged) {
			return s, unreadable(err)
		} else if err == nil {
			s.Differences, s.Omitted = firstDifferences(theirs, m.ns)
		}
		return s, err
	case err != nil && !damaged, r.DryRun:
		return s, err
	case s.PushNeedsForce() && !r.Force:
		return s, failure.Newf(failure.Exists, "that would replace the group's %v with this gateway's %v; check etcd-prefix, and if that is meant, give --force", s.Theirs, s.Ours)
	}
	s.Result, err = restored(m.state.Push(ctx, m.begin(ctx).Author))
	return s, err
}

// Pull gives this gateway, which has diverged, the namespace that etcd holds.
func (m *Manager) Pull(ctx context.Context, r SettleRequest) (Settlement, error) {
	if err := m.mustHaveDiverged(); err != nil {
		return Settlement{}, err
	}
	s, version, err := m.sides(ctx)
	if err == nil && r.DryRun && s.Theirs != nil {
		var theirs *namespace.Namespace
		if theirs, err = m.state.ReadTheirs(ctx); err == nil {
			s.Differences, s.Omitted = firstDifferences(m.ns, theirs)
		}
	}
	switch {
	case errors.Is(err, store.ErrDamaged):
		return s, unreadable(err)
	case err != nil || r.DryRun:
		return s, err
	case s.Theirs == nil:
		return s, errors.New("etcd has no namespace to take; check etcd-prefix, or give it this gateway's with `fedgate group push`")
	case s.PullNeedsForce() && !r.Force:
		return s, failure.Newf(failure.Exists, "that would replace this gateway's %v with the group's %v; check etcd-prefix, and if that is meant, give --force", s.Ours, s.Theirs)
	}
	kept, err := m.state.Pull(ctx, version)
	if s.Changed = true; kept != "" {
		s.Kept = []string{kept}
	}
	return s, err
}

// Forget takes a gateway that is gone off the group's list.
func (m *Manager) Forget(ctx context.Context, r ForgetRequest) (Result, error) {
	if m.state.Group == nil {
		return Result{}, errAlone
	}
	found, err := m.state.Group.Forget(ctx, r.Name)
	if err == nil && !found {
		err = failure.Newf(failure.NotFound, "the group has no gateway %q; `fedgate status` lists them", r.Name)
	}
	return Result{Changed: true}, err
}
