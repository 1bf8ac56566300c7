package manage

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/pathname"
)

// listedChanges is how many objects of one change are listed where not all were asked for.
const listedChanges = 20

// LogRequest asks for the history, the latest change first.
type LogRequest struct {
	// Path leaves out what is not at or below it.
	Path pathname.Path `json:"path,omitzero"`
	// Number asks for one change, with all its objects.
	Number uint64 `json:"number,omitempty"`
	// Before leaves out the change with this number, and the later ones.
	Before uint64 `json:"before,omitempty"`
	// Limit is the most changes to send. 0 means all.
	Limit int `json:"limit,omitempty"`
}

// LogEntry is a change in the history.
type LogEntry struct {
	Number uint64    `json:"number"`
	Time   time.Time `json:"time"`
	namespace.Author
	// Undoes is the change that it took back.
	Undoes uint64 `json:"undoes,omitempty"`
	// Restore says that it replaced everything. Kept names the files, on its gateway, with what was there.
	Restore bool     `json:"restore,omitempty"`
	Kept    []string `json:"kept,omitempty"`
	// Changes lacks Omitted objects.
	Changes []manifest.Change `json:"changes"`
	Omitted int               `json:"omitted,omitempty"`
}

func entryOf(p *namespace.Part) *LogEntry {
	return &LogEntry{Number: p.Change, Time: p.Time, Author: p.Author, Undoes: p.Undoes, Restore: p.Restore, Kept: p.Kept, Changes: []manifest.Change{}}
}

func (e *LogEntry) String() string {
	return fmt.Sprintf("change %d (%s, by %s at %s)", e.Number, e.What, e.Name(), e.Time.Format(time.RFC3339))
}

// Log sends changes from the history.
func (m *Manager) Log(ctx context.Context, r LogRequest, send func(LogEntry) error) error {
	if standing, _ := m.state.Standing(); standing.State == etcdstore.Current {
		_ = m.sync(ctx) // the log is there without etcd too
	}
	if err := m.MayRead(ctx, r.Path); err != nil && !r.Path.IsRoot() {
		return err
	}
	keep, sent, view, confined := m.within(r.Path), 0, m.viewOf(ctx), m.Confined(ctx)
	open := map[uint64]*LogEntry{} // changes whose first part is yet to come
	for p, err := range m.ns.History(ctx) {
		if err != nil {
			return m.explain(err)
		}
		skip := r.Number != 0 && p.Change != r.Number || r.Before != 0 && p.Change >= r.Before
		if skip && !confined { // or else the view must see its moves
			continue
		}
		d, _, err := view.of(p)
		if err != nil {
			return err
		} else if skip {
			continue
		}
		changes, e := append([]manifest.Change{}, manifest.Describe(d, keep)...), cmp.Or(open[p.Change], entryOf(p))
		if confined {
			e.Kept = nil
		}
		if e.Time, e.Changes = p.Time, append(changes, e.Changes...); r.Number == 0 && len(e.Changes) > listedChanges {
			e.Changes, e.Omitted = e.Changes[:listedChanges], e.Omitted+len(e.Changes)-listedChanges
		}
		if open[p.Change] = e; p.Index > 0 {
			continue
		}
		if delete(open, p.Change); len(e.Changes) == 0 && !e.Restore && (confined || keep != nil && r.Number == 0) {
			continue
		}
		if sent++; sent == r.Limit || r.Number != 0 {
			return send(*e)
		} else if err := send(*e); err != nil {
			return err
		}
	}
	if r.Number != 0 {
		return fmt.Errorf("change %d %w in the history", r.Number, namespace.ErrNotFound)
	}
	return nil
}

func describe(p *namespace.Part, keep func(namespace.Difference) bool) ([]manifest.Change, error) {
	d, err := p.Differences()
	return append([]manifest.Change{}, manifest.Describe(d, keep)...), err
}

// within returns a filter for the differences at or below a path, or nil for the root. It must be shown
// them the latest first, since it follows what is at the path back through its moves.
func (m *Manager) within(path pathname.Path) func(namespace.Difference) bool {
	if path.IsRoot() {
		return nil
	}
	// A fileset that is shared may have been changed by way of a junction elsewhere.
	used := sync.OnceValue(func() map[fedfs.FSN]int { return m.ns.Targets(path) })
	earlier := path
	return func(d namespace.Difference) bool {
		if d.From != nil && earlier.Within(d.Path) {
			if was, err := pathname.Rebase(earlier, d.Path, *d.From); err == nil {
				earlier = was
			}
			return true
		} else if d.From != nil && (d.From.Within(path) || d.From.Within(earlier) || path.Within(*d.From)) {
			return true
		}
		return d.Path.Within(path) || d.Path.Within(earlier) || d.After != nil && d.After.Shared && used()[d.After.FSN] > 0
	}
}

// since names the changes after a revision that match accepts, the latest first. whole reports
// that the history goes back so far.
func (m *Manager) since(ctx context.Context, revision uint64, match func(*namespace.Part) bool) (names string, whole bool, _ error) {
	const most = 5
	var found []string
	seen, whole := map[uint64]bool{}, m.ns.Summary().Revision == revision
	for p, err := range m.ns.History(ctx) {
		if err != nil {
			return "", false, m.explain(err)
		}
		if p.Change > revision && !seen[p.Change] && match(p) {
			if seen[p.Change] = true; len(found) < most {
				found = append(found, entryOf(p).String())
			}
		}
		if p.Index == 0 && p.Change <= revision+1 {
			whole = true
			break
		}
	}
	if len(seen) > most {
		found = append(found, fmt.Sprintf("%d more", len(seen)-most))
	}
	return strings.Join(found, ", "), whole, nil
}
