package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral"
)

// OwnOptions is the mount options that are set on one directory or junction.
type OwnOptions struct {
	Path    pathname.Path `json:"path"`
	Options mountopt.List `json:"options"`
}

// AppliedOptions is the mount options that apply at a path.
type AppliedOptions struct {
	Path    pathname.Path `json:"path"`
	Options mountopt.List `json:"options"`
	// From has the entries that give them, from the root down, as far as the caller may read them.
	From []OwnOptions `json:"from"`
}

// SetOptions replaces the options of an entry.
func (m *Manager) SetOptions(ctx context.Context, r OwnOptions) (Result, error) {
	if r.Options.IsZero() { // an empty variable in a script must not lift nosuid
		return Result{}, errors.New("the list of options is empty; `fedgate options rm` removes an entry's options")
	}
	result, err := m.update(ctx, func(tx *namespace.Tx) error { return tx.SetOptions(r.Path, r.Options.String()) })
	if top, gone := m.ns.Find(r.Path); err == nil && gone == nil {
		if first, lost, count := overriding(top, r.Options); count > 0 {
			result.warn("%q overrides %s with options of its own; entries below that override any: %d, which `fedgate ls -R` shows", first.Path(), lost, count)
		}
	}
	return result, err
}

// overriding counts the entries below top whose own options undo some of these, and says which the first undoes.
func overriding(top *namespace.Node, options mountopt.List) (first *namespace.Node, lost mountopt.List, count int) {
	undone := map[string]mountopt.List{"": {}} // imported entries have few different lists
	for n := range top.Walk() {
		own := n.Options()
		if _, ok := undone[own]; !ok {
			applied := options.With(mountopt.Known(own))
			undone[own] = options.Filter(func(option string) bool { return !applied.Has(option) })
		}
		if undone[own].IsZero() {
			continue
		}
		if count++; first == nil {
			first, lost = n, undone[own]
		}
	}
	return first, lost, count
}

// RemoveOptions leaves an entry with only the options that it inherits.
func (m *Manager) RemoveOptions(ctx context.Context, r PathRequest) (Result, error) {
	var had string
	result, err := m.update(ctx, func(tx *namespace.Tx) error {
		stat, _ := tx.Stat(r.Path) // SetOptions fails likewise
		had = stat.Options
		return tx.SetOptions(r.Path, "")
	})
	if err == nil && had == "" {
		result.warn("%q had no options of its own; `fedgate options show --json` says where it inherits any from", r.Path)
	}
	return result, err
}

// ShowOptions says what applies at a path, which may be inside a junction or a name that a wildcard answers.
func (m *Manager) ShowOptions(ctx context.Context, r PathRequest) (AppliedOptions, error) {
	n := m.ns.Root()
	for name := range r.Path.All() {
		if n.IsJunction() {
			break
		}
		if n = cmp.Or(n.Child(name), n.Match([]byte(name))); n == nil {
			return AppliedOptions{}, fmt.Errorf("%q %w", r.Path, namespace.ErrNotFound)
		} else if n.Link() != "" {
			return AppliedOptions{}, namespace.ThroughLink(n.Path(), n.Link())
		}
	}
	applied := AppliedOptions{Path: r.Path, Options: referral.Options(n), From: []OwnOptions{}}
	for ; n != nil; n = n.Parent() {
		if own := mountopt.Known(n.Options()); !own.IsZero() && m.MayRead(ctx, n.Path()) == nil {
			applied.From = slices.Insert(applied.From, 0, OwnOptions{n.Path(), own})
		}
	}
	return applied, nil
}
