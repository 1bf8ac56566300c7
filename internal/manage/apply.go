package manage

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
)

// ApplyRequest asks for the gateway to match a manifest.
type ApplyRequest struct {
	Mode     manifest.Mode     `json:"mode"`
	Manifest manifest.Manifest `json:"manifest"`
}

// AuditSummary stands for the request in the audit log, where each change has a
// record of its own.
func (r ApplyRequest) AuditSummary() string {
	return fmt.Sprintf("%s of a manifest with %d junctions", r.Mode, len(r.Manifest.Junctions))
}

// ApplyEvent is a part of the answer. The first has the Outline, and each of the
// others has the changes of one commit, once that is durable.
type ApplyEvent struct {
	Outline *manifest.Outline `json:"outline,omitempty"`
	Changes []manifest.Change `json:"changes,omitempty"`
}

// batchChanges is how many changes share a time limit and a report of progress. So
// many new junctions fit one commit.
const batchChanges = 240

// AuditItems describes each change for the audit log.
func (e ApplyEvent) AuditItems() (items []string) {
	for _, c := range e.Changes {
		items = append(items, c.String())
	}
	return items
}

// Export describes the namespace as a manifest.
func (m *Manager) Export(context.Context) (manifest.Manifest, error) { return manifest.Export(m.ns) }

// Plan answers as Apply would, and changes nothing.
func (m *Manager) Plan(ctx context.Context, r ApplyRequest, send func(ApplyEvent) error) error {
	return m.eachBatch(ctx, &r, send, func(_ context.Context, batch []manifest.Step) (changes []manifest.Change, _ error) {
		for _, s := range batch {
			changes = append(changes, s.Changes...)
		}
		return changes, nil
	})
}

// Apply makes the namespace match a manifest.
func (m *Manager) Apply(ctx context.Context, r ApplyRequest, send func(ApplyEvent) error) error {
	return m.eachBatch(ctx, &r, send, m.applyBatch)
}

// eachBatch checks a whole request and sends the outline. It then sends what run makes
// of each batch of steps.
func (m *Manager) eachBatch(ctx context.Context, r *ApplyRequest, send func(ApplyEvent) error, run func(context.Context, []manifest.Step) ([]manifest.Change, error)) error {
	if !slices.Contains([]manifest.Mode{manifest.Import, manifest.Merge, manifest.Prune}, r.Mode) {
		return fmt.Errorf("there is no mode %q", r.Mode)
	}
	if err := r.Manifest.Check(); err != nil {
		return err
	}
	// An empty change brings memory up to date with what other gateways have done.
	if _, err := m.update(ctx, func(*namespace.Tx) error { return nil }); err != nil {
		return err
	}
	steps, outline, err := r.Manifest.Plan(m.ns, r.Mode)
	if err != nil {
		// As text, since the remedies for single commands do not fit a list of faults.
		return fmt.Errorf("%s\nnothing was changed", err.Error())
	}
	for err = send(ApplyEvent{Outline: &outline}); err == nil && len(steps) > 0; {
		n := 0
		for planned := 0; n < len(steps) && planned < batchChanges; n++ {
			planned += len(steps[n].Changes)
		}
		changes, failed := run(ctx, steps[:n])
		steps, err = steps[n:], cmp.Or(failed, send(ApplyEvent{Changes: changes}))
	}
	return err
}

// applyBatch returns the changes that were made, also when it fails.
func (m *Manager) applyBatch(ctx context.Context, batch []manifest.Step) ([]manifest.Change, error) {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	made := make([][]manifest.Change, len(batch))
	done, err := m.ns.UpdateEach(ctx, len(batch), func(tx *namespace.Tx, i int) (err error) {
		made[i], err = batch[i].Run(tx)
		return err
	})
	changes := slices.Concat(made[:done]...)
	for _, c := range changes {
		if c.Kind == manifest.NSDBObject && c.Action == manifest.Removed {
			name, _ := fedfs.ParseNSDBName(c.Name) // it was on record
			m.referrals.Resolver.Forget(name)
		}
	}
	return changes, err
}
