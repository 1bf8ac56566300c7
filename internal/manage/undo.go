package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

const neverRevives = "an undo never revives a grant or a token, but `fedgate grant add` and `fedgate token create` make new ones"

// UndoRequest asks for a change to be taken back.
type UndoRequest struct {
	// Number is 0 for the caller's latest change.
	Number uint64 `json:"number,omitempty"`
}

// PlanUndo answers as Undo would, and changes nothing.
func (m *Manager) PlanUndo(ctx context.Context, r UndoRequest, send func(ApplyEvent) error) error {
	return m.undo(ctx, r, send, func(*namespace.Change, *namespace.Part) error { return nil })
}

// Undo takes a change back, as a change of its own. If it is cut short, the next goes on from there.
func (m *Manager) Undo(ctx context.Context, r UndoRequest, send func(ApplyEvent) error) error {
	return m.undo(ctx, r, send, func(c *namespace.Change, p *namespace.Part) error {
		// A caller who hangs up must not leave it half done.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), changeTimeout)
		defer cancel()
		return c.Update(ctx, func(tx *namespace.Tx) error { return tx.Revert(p) })
	})
}

func (m *Manager) undo(ctx context.Context, r UndoRequest, send func(ApplyEvent) error, revert func(*namespace.Change, *namespace.Part) error) error {
	if err := m.sync(ctx); err != nil {
		return err
	}
	c := m.begin(ctx)
	reversal, err := m.findReversal(ctx, r.Number, c.Author)
	if err != nil {
		return err
	}
	target := entryOf(reversal.Of)
	c.What, c.Exclusive = fmt.Sprint("undo ", target.Number), len(reversal.Parts) > 1
	if err := m.tryReversal(ctx, c, target, reversal.Parts); err != nil {
		return err
	}
	outline, changes := &manifest.Outline{}, make([][]manifest.Change, len(reversal.Parts))
	for i, p := range reversal.Parts {
		if changes[i], err = describe(p, nil); err != nil {
			return err
		}
		for j, change := range changes[i] {
			if changes[i][j] = change.Reversed(); changes[i][j].Revives() {
				outline.Findings = append(outline.Findings, manifest.Finding{Reason: fmt.Sprintf("the %s %q stays revoked (was %s); %s", change.Kind, change.Name, change.Old, neverRevives)})
			}
		}
		changes[i] = slices.DeleteFunc(changes[i], manifest.Change.Revives)
		outline.Changes += len(changes[i])
	}
	if outline.Changes == 0 && len(outline.Findings) > 0 {
		return fmt.Errorf("%s was not taken back: %s", target, neverRevives)
	}
	if len(m.ns.Settings().NSDBs) > 0 {
		outline.Findings = append(outline.Findings, manifest.Finding{Reason: "undo takes back only what the gateway stores: changes made in LDAP stay"})
	}
	gone := cmp.Or(ctx.Err(), send(ApplyEvent{Outline: outline, Undoes: target}))
	for i, p := range reversal.Parts {
		if gone != nil && c.Last == nil {
			break
		} else if err := revert(c, p); errors.Is(err, namespace.ErrOverruled) {
			return cmp.Or(send(ApplyEvent{Overruled: true}), err)
		} else if err != nil {
			return err
		}
		m.forgetNSDBs(changes[i], c)
		gone = cmp.Or(gone, send(ApplyEvent{Changes: changes[i], Number: numberOf(c)}))
	}
	return gone
}

func (m *Manager) findReversal(ctx context.Context, number uint64, by namespace.Author) (namespace.Reversal, error) {
	who := by.Name()
	// The admin RPC without Kerberos knows a uid, but no person.
	own := func(p *namespace.Part) bool { return p.Name() == who || p.Person == "" && p.Who == by.Who }
	r, err := m.ns.Reversal(ctx, func(p *namespace.Part) bool { return p.Change == number || number == 0 && own(p) })
	if err == nil && m.Confined(ctx) {
		err = m.mayUndo(ctx, r)
	}
	inLDAP, _ := m.changedLDAP.Load(who)
	switch when, changed := inLDAP.(time.Time); {
	case number == 0 && changed && (r.Of == nil || when.After(r.Of.Time)):
		return r, errors.New("your latest change was made in LDAP, which is outside the history, so undo cannot take it back; to undo an earlier one, give its number from `fedgate log`")
	case errors.Is(err, namespace.ErrNotFound) && number == 0:
		return r, failure.Newf(failure.NotFound, "the history has no whole change by %s; `fedgate log` shows what it has", who)
	case errors.Is(err, namespace.ErrNotFound):
		return r, failure.Newf(failure.NotFound, "change %d is not in the history, or no longer whole; `fedgate log` shows what is", number)
	case err != nil:
		return r, m.explain(err)
	case r.UndoneBy != 0:
		return r, fmt.Errorf("change %d has been taken back already, by change %d", r.Of.Change, r.UndoneBy)
	case r.Of.Restore && len(r.Of.Kept) == 0:
		return r, fmt.Errorf("%s replaced nothing, so there is nothing to go back to", entryOf(r.Of))
	case r.Of.Restore:
		return r, fmt.Errorf("%s replaced everything; to go back, run `fedgate restore --force %s` on %s", entryOf(r.Of), r.Of.Kept[len(r.Of.Kept)-1], r.Of.Gateway)
	}
	return r, nil
}

// mayUndo refuses a change of which the caller may not read all. One that is out of sight does not exist.
func (m *Manager) mayUndo(ctx context.Context, r namespace.Reversal) error {
	some, all := r.Of.Restore, true
	for _, p := range append([]*namespace.Part{r.Of}, r.Parts...) {
		d, whole, err := m.viewOf(ctx).of(p)
		if err != nil {
			return err
		}
		some, all = some || len(d.Entries)+len(d.Access) > 0, all && whole
	}
	if !some {
		return namespace.ErrNotFound
	} else if !all {
		return fmt.Errorf("change %d was not taken back: %w", r.Of.Change, errBeyond)
	}
	return nil
}

// tryReversal makes sure that all of a change can be taken back, before any of it is.
func (m *Manager) tryReversal(ctx context.Context, c *namespace.Change, target *LogEntry, parts []*namespace.Part) error {
	err := c.Try(func(tx *namespace.Tx) error {
		for _, p := range parts {
			if err := tx.Revert(p); err != nil {
				return err
			}
		}
		return cmp.Or(tx.CheckRevived(), edit.CheckSites(tx.Settings()))
	})
	if err == nil {
		return nil
	}
	match := func(p *namespace.Part) bool {
		d, _ := p.Differences()
		return d.Before != nil && len(d.Before.Sites)+len(d.After.Sites) > 0
	}
	if obstacles, ok := errors.AsType[*namespace.Obstacles](err); ok {
		if slices.ContainsFunc(obstacles.Paths(), func(path pathname.Path) bool { return m.MayRead(ctx, path) != nil }) {
			return fmt.Errorf("%s was not taken back: %w", target, errBeyond)
		}
		view, touches := m.viewOf(ctx), obstacles.Test()
		match = func(p *namespace.Part) bool {
			_, whole, _ := view.of(p)
			return whole && p.Undoes != target.Number && touches(p) // not an undo of it that was cut short
		}
	} else if errors.Is(err, namespace.ErrForbidden) { // its paths are today's, which may be out of sight
		return fmt.Errorf("%s was not taken back: %w", target, errBeyond)
	} else if m.Confined(ctx) {
		return fmt.Errorf("%s was not taken back: %w", target, err)
	}
	if later, _, _ := m.since(ctx, target.Number, match); later != "" {
		return fmt.Errorf("%s was not taken back: %s\nthat was %s; undo those first, in that order", target, err.Error(), later)
	}
	return fmt.Errorf("%s was not taken back: %w", target, err)
}
