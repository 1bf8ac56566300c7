package gateway

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
)

// batchChanges is how many changes share a time limit and a report of progress. So
// many new junctions fit one commit.
const batchChanges = 240

func (g *Gateway) routeManifest() {
	control.Handle(g.control, control.Export, g.export)
	control.HandleStream(g.control, control.Plan, g.showPlan)
	control.HandleStream(g.control, control.Apply, g.apply)
}

// step brings one object to its wanted state from whatever state the Tx shows, and
// says what that took. It runs once for the plan and again for real, since others
// may change the namespace in between.
type step func(*namespace.Tx) ([]control.Change, error)

// plannedStep is a step that had something to do when it was planned.
type plannedStep struct {
	source  manifest.Source
	run     step
	changes []control.Change
}

// planManifest checks a whole request, and sends the outline.
func (g *Gateway) planManifest(ctx context.Context, r *control.ApplyRequest, send func(control.ApplyEvent) error) ([]plannedStep, error) {
	if !slices.Contains([]control.ApplyMode{control.Import, control.Merge, control.Prune}, r.Mode) {
		return nil, fmt.Errorf("there is no mode %q", r.Mode)
	}
	if err := r.Manifest.Check(); err != nil {
		return nil, err
	}
	// An empty change brings memory up to date with what other gateways have done.
	if err := g.update(ctx, func(*namespace.Tx) error { return nil }); err != nil {
		return nil, err
	}
	p := &planner{mode: r.Mode, want: &r.Manifest}
	if err := g.ns.Try(func(tx *namespace.Tx) error { return p.plan(tx, g.ns.Root()) }); err != nil {
		// As text, since the remedies for single commands do not fit a list of faults.
		return nil, fmt.Errorf("%s\nnothing was changed", err.Error())
	}
	return p.steps, send(control.ApplyEvent{Outline: &p.outline})
}

// nextBatch splits steps after about batchChanges changes.
func nextBatch(steps []plannedStep) (batch, rest []plannedStep) {
	n := 0
	for changes := 0; n < len(steps) && changes < batchChanges; n++ {
		changes += len(steps[n].changes)
	}
	return steps[:n], steps[n:]
}

func (g *Gateway) showPlan(ctx context.Context, r control.ApplyRequest, send func(control.ApplyEvent) error) error {
	steps, err := g.planManifest(ctx, &r, send)
	for err == nil && len(steps) > 0 {
		var (
			batch []plannedStep
			event control.ApplyEvent
		)
		batch, steps = nextBatch(steps)
		for _, s := range batch {
			event.Changes = append(event.Changes, s.changes...)
		}
		err = send(event)
	}
	return err
}

func (g *Gateway) apply(ctx context.Context, r control.ApplyRequest, send func(control.ApplyEvent) error) error {
	steps, err := g.planManifest(ctx, &r, send)
	for err == nil && len(steps) > 0 {
		var batch []plannedStep
		batch, steps = nextBatch(steps)
		changes, failure := g.applyBatch(ctx, batch)
		err = cmp.Or(failure, g.afterChanges(ctx, changes), send(control.ApplyEvent{Changes: changes}))
	}
	return err
}

// applyBatch returns the changes that were made, also when it fails.
func (g *Gateway) applyBatch(ctx context.Context, batch []plannedStep) ([]control.Change, error) {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	made := make([][]control.Change, len(batch))
	done, err := g.ns.UpdateEach(ctx, len(batch), func(tx *namespace.Tx, i int) (err error) {
		made[i], err = batch[i].run(tx)
		return batch[i].source.Wrap(err)
	})
	return slices.Concat(made[:done]...), err
}

// afterChanges records changes that were made, and has the resolver follow them.
func (g *Gateway) afterChanges(ctx context.Context, changes []control.Change) error {
	items := make([]string, len(changes))
	for i, c := range changes {
		items[i] = c.String()
		if c.Kind == control.NSDBObject && c.Action == control.Removed {
			if name, err := fedfs.ParseNSDBName(c.Name); err == nil {
				g.resolver.Forget(name)
			}
		}
	}
	return g.auditItems(ctx, items...)
}
