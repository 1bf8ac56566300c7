package manage

import (
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
)

// SettleRequest asks for one side of a divergence to be taken.
type SettleRequest struct {
	DryRun bool `json:"dry_run,omitempty"`
	// Force goes ahead where that replaces a namespace with another, or with an empty one.
	Force bool `json:"force,omitempty"`
}

// Settlement is the two sides of a divergence, and what was done about it.
type Settlement struct {
	Result
	Ours namespace.Summary `json:"ours"`
	// Theirs is missing if etcd holds no namespace, or was not asked.
	Theirs *namespace.Summary `json:"theirs,omitempty"`
}

// ForgetRequest names a gateway of the group.
type ForgetRequest struct {
	Name string `json:"name"`
}

var errAlone = errors.New("this gateway is in no group")

// sides returns a token for statedir's Pull too.
func (m *Manager) sides(ctx context.Context) (s Settlement, token string, err error) {
	if standing, ok := m.state.Standing(); !ok {
		return s, "", errAlone
	} else if standing.State != etcdstore.Diverged {
		return s, "", fmt.Errorf("this gateway has not diverged from etcd: it is %s", standing.State)
	}
	theirs, token, err := m.state.Theirs(ctx)
	if s.Ours = m.ns.Summary(); theirs.ID != uuid.Nil {
		s.Theirs = &theirs
	}
	return s, token, err
}

// Push gives the group the namespace of this gateway, which has diverged.
func (m *Manager) Push(ctx context.Context, r SettleRequest) (Settlement, error) {
	s, _, err := m.sides(ctx)
	switch {
	case err != nil || r.DryRun:
		return s, err
	case s.Theirs != nil && !s.Theirs.Unused && (s.Theirs.ID != s.Ours.ID || s.Ours.Empty) && !r.Force:
		return s, failure.Newf(failure.Exists, "that would replace the group's %v with this gateway's %v; check etcd-prefix, and if that is meant, give --force", s.Theirs, s.Ours)
	}
	s.Result, err = restored(m.state.Push(ctx, m.begin(ctx).Author))
	return s, err
}

// Pull gives this gateway, which has diverged, the namespace that etcd holds.
func (m *Manager) Pull(ctx context.Context, r SettleRequest) (Settlement, error) {
	s, token, err := m.sides(ctx)
	switch {
	case err != nil || r.DryRun:
		return s, err
	case s.Theirs == nil:
		return s, errors.New("etcd has no namespace to take; check etcd-prefix, or give it this gateway's with `fedgate group push`")
	case (s.Theirs.ID != s.Ours.ID || s.Theirs.Empty) && !r.Force:
		return s, failure.Newf(failure.Exists, "that would replace this gateway's %v with the group's %v; check etcd-prefix, and if that is meant, give --force", s.Ours, s.Theirs)
	}
	kept, err := m.state.Pull(ctx, token)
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
