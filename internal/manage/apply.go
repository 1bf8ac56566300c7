package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// ApplyRequest asks for the gateway to match a manifest.
type ApplyRequest struct {
	Mode     manifest.Mode     `json:"mode"`
	Manifest manifest.Manifest `json:"manifest"`
	// IfRevision refuses the manifest if what it covers has changed since that revision.
	IfRevision *uint64 `json:"if_revision,omitempty"`
	// MaxRemovals refuses it if it would remove more objects.
	MaxRemovals *uint `json:"max_removals,omitempty"`
}

// AuditSummary stands for the request in the audit log, where each change has a
// record of its own.
func (r ApplyRequest) AuditSummary() string {
	return fmt.Sprintf("%s of a manifest with %d junctions", r.Mode, len(r.Manifest.Junctions))
}

// Paths returns where the caller needs rights. An import of entries says nothing of what is around them.
func (r ApplyRequest) Paths() (paths []pathname.Path) {
	m := &r.Manifest
	if r.Mode != manifest.Import || len(m.Junctions) == 0 ||
		len(m.NSDBs)+len(m.Sites)+len(m.Drained)+len(m.Domains)+len(m.Replications)+len(m.Links)+len(m.Grants) > 0 {
		return []pathname.Path{m.Top()}
	}
	for i := range m.Junctions {
		paths = append(paths, m.Junctions[i].Path)
	}
	for _, d := range m.DirectoryOptions {
		paths = append(paths, *cmp.Or(d.Path, &pathname.Path{}))
	}
	return append(paths, m.Directories...)
}

// ApplyEvent is a part of the answer. The first has the Outline, and each of the
// others has the changes of one commit, once that is durable.
type ApplyEvent struct {
	Outline *manifest.Outline `json:"outline,omitempty"`
	Changes []manifest.Change `json:"changes,omitempty"`
	// Number is that of the whole change in the history, once a commit has been made.
	Number uint64 `json:"number,omitempty"`
	// Undoes comes with the Outline of an undo.
	Undoes *LogEntry `json:"undoes,omitempty"`
	// Overruled says that an undo or a restore has ended the change, so the commits so far may not stand.
	Overruled bool `json:"overruled,omitempty"`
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

// ExportRequest names the part of the namespace to describe.
type ExportRequest struct {
	Path pathname.Path `json:"path,omitzero"`
}

// Export describes the namespace as a manifest.
func (m *Manager) Export(_ context.Context, r ExportRequest) (manifest.Manifest, error) {
	return manifest.Export(m.ns, r.Path)
}

// Plan answers as Apply would, and changes nothing.
func (m *Manager) Plan(ctx context.Context, r ApplyRequest, send func(ApplyEvent) error) error {
	return m.eachBatch(ctx, &r, send, planBatch)
}

// Apply makes the namespace match a manifest.
func (m *Manager) Apply(ctx context.Context, r ApplyRequest, send func(ApplyEvent) error) error {
	return m.eachBatch(ctx, &r, send, m.applyBatch)
}

// eachBatch checks a whole request, and then has run take its steps.
func (m *Manager) eachBatch(ctx context.Context, r *ApplyRequest, send func(ApplyEvent) error, run batchRunner) error {
	if !slices.Contains([]manifest.Mode{manifest.Import, manifest.Merge, manifest.Prune}, r.Mode) {
		return fmt.Errorf("there is no mode %q", r.Mode)
	}
	if err := r.Manifest.Check(); err != nil {
		return err
	}
	if err := m.sync(ctx); err != nil {
		return err
	}
	c := m.begin(ctx)
	c.What = map[manifest.Mode]string{manifest.Import: "import", manifest.Merge: "apply", manifest.Prune: "apply --prune"}[r.Mode]
	if c.Exclusive, c.Guarded = r.Mode == manifest.Prune, r.IfRevision != nil; c.Guarded {
		if err := m.checkRevision(ctx, *r.IfRevision, r.Manifest.Top()); err != nil {
			return err
		}
	}
	steps, outline, err := r.Manifest.Plan(m.ns, r.Mode)
	if refusal := m.permit(c, steps); refusal != nil {
		return refusal
	}
	if err == nil && r.MaxRemovals != nil {
		err = checkRemovals(steps, *r.MaxRemovals)
	}
	if err != nil {
		return unplanned(m.explain(err))
	}
	return run.all(ctx, c, steps, outline, send)
}

// unplanned gives the faults as text, since the remedies for single commands do not fit a list of them.
func unplanned(faults error) error { return fmt.Errorf("%s\nnothing was changed", faults.Error()) }

// batchRunner takes steps, or pretends to, and returns the changes that were made, also when it fails.
type batchRunner func(context.Context, *namespace.Change, []manifest.Step) ([]manifest.Change, error)

// all sends the outline, and then what becomes of each batch of steps.
func (run batchRunner) all(ctx context.Context, c *namespace.Change, steps []manifest.Step, outline manifest.Outline, send func(ApplyEvent) error) (err error) {
	for err = send(ApplyEvent{Outline: &outline}); err == nil && len(steps) > 0; {
		n := 0
		for planned := 0; n < len(steps) && planned < batchChanges; n++ {
			planned += len(steps[n].Changes)
		}
		changes, failed := run(ctx, c, steps[:n])
		steps, err = steps[n:], cmp.Or(failed, send(ApplyEvent{Changes: changes, Number: numberOf(c), Overruled: errors.Is(failed, namespace.ErrOverruled)}))
	}
	return err
}

func planBatch(_ context.Context, _ *namespace.Change, batch []manifest.Step) (changes []manifest.Change, _ error) {
	for _, s := range batch {
		changes = append(changes, s.Changes...)
	}
	return changes, nil
}

func (m *Manager) applyBatch(ctx context.Context, c *namespace.Change, batch []manifest.Step) ([]manifest.Change, error) {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	made := make([][]manifest.Change, len(batch))
	done, err := c.UpdateEach(ctx, len(batch), func(tx *namespace.Tx, i int) (err error) {
		made[i], err = batch[i].Run(tx)
		return err
	})
	changes := slices.Concat(made[:done]...)
	m.forgetNSDBs(changes, c)
	return changes, err
}

// checkRevision fails unless the history shows that nothing at or below top has changed since a revision.
func (m *Manager) checkRevision(ctx context.Context, revision uint64, top pathname.Path) error {
	keep := m.within(top)
	later, whole, err := m.since(ctx, revision, func(p *namespace.Part) bool {
		changes, err := describe(p, keep)
		return keep == nil || p.Restore || err != nil || len(changes) > 0
	})
	switch now := m.ns.Summary().Revision; {
	case err != nil:
		return err
	case revision > now:
		return fmt.Errorf("there is no revision %d yet: the namespace is at %d; nothing was changed", revision, now)
	case later != "":
		return fmt.Errorf("%q has changed since revision %d, by %s\nnothing was changed; export it again, and make your edits there", top, revision, later)
	case !whole:
		return fmt.Errorf("the history no longer goes back to revision %d\nnothing was changed; export it again, and make your edits there", revision)
	}
	return nil
}

func checkRemovals(steps []manifest.Step, most uint) error {
	var removals []manifest.Change
	for _, s := range steps {
		for _, c := range s.Changes {
			if c.Removes() {
				removals = append(removals, c)
			}
		}
	}
	if uint(len(removals)) <= most {
		return nil
	}
	return fmt.Errorf("%d objects would be removed, such as the %s %q, and --max-removals allows %d; without that flag, --dry-run lists them",
		len(removals), removals[0].Kind, removals[0].Name, most)
}
