package manage

import (
	"context"
	"fmt"

	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Rule says who may ask for an operation. Its zero value admits only admins of the root.
// Whatever it admits, each commit is checked too, record by record, by package namespace.
type Rule struct {
	Role  namespace.Role
	Where Scope
}

// Scope says where a Rule's role is needed.
type Scope int

// The scopes.
const (
	OnRoot Scope = iota + 1
	// AtPaths is at each path of the request.
	AtPaths
	// Anywhere is for an operation that leaves out by itself what the caller may not read.
	Anywhere
)

// Allow is the check that every call passes, whichever way it came in. Before the request has
// been read, and so without paths, it refuses those who could not be allowed any.
func (m *Manager) Allow(ctx context.Context, rule Rule, paths ...pathname.Path) error {
	switch caller := author(ctx).Caller; {
	case caller == nil:
	case rule.Where == 0:
		return m.ns.Require(caller, namespace.Admin, pathname.Path{})
	case rule.Where == OnRoot:
		return m.ns.Require(caller, rule.Role, pathname.Path{})
	case len(paths) == 0 && m.ns.BestRole(caller) < rule.Role:
		name := author(ctx).Name()
		return fmt.Errorf("%w: that takes the role %s, which %s has nowhere%s",
			namespace.ErrForbidden, rule.Role, name, m.CaselessRealms().Advice(name, m.ns.Spellings(name)))
	case rule.Where == AtPaths:
		for _, path := range paths {
			if err := m.ns.Require(caller, rule.Role, path); err != nil {
				return err
			}
		}
	}
	return nil
}

// MayRead is Allow for one more path that an operation has come upon.
func (m *Manager) MayRead(ctx context.Context, path pathname.Path) error {
	return m.Allow(ctx, Rule{namespace.Reader, AtPaths}, path)
}

// Confined reports whether there is anything that the caller may not read.
func (m *Manager) Confined(ctx context.Context) bool { return m.MayRead(ctx, pathname.Path{}) != nil }

// permit refuses a plan whole, and before any of it is shown, if a step is beyond the caller's rights.
func (m *Manager) permit(c *namespace.Change, steps []manifest.Step) error {
	if m.ns.Role(c.Caller, pathname.Path{}) == namespace.Admin {
		return nil
	}
	err := c.Try(func(tx *namespace.Tx) error {
		for _, s := range steps {
			_, _ = s.Run(tx) // the plan, or else the commit, reports a fault
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	return nil
}

// view cuts the history down to what one caller may read. It must be shown the commits the latest first.
type view struct {
	readable func(pathname.Path) bool // nil if all is
	// left has the paths from which entries have moved out of sight. Their earlier history went with them.
	left map[pathname.Path]bool
}

func (m *Manager) viewOf(ctx context.Context) view {
	if !m.Confined(ctx) {
		return view{}
	}
	return view{func(path pathname.Path) bool { return m.MayRead(ctx, path) == nil }, map[pathname.Path]bool{}}
}

func (v view) shows(path pathname.Path) bool {
	for above := path; !above.IsRoot(); above, _ = above.Split() {
		if v.left[above] {
			return false
		}
	}
	return v.readable(path)
}

// of returns what may be seen of a commit, and whether that is all of it.
func (v view) of(p *namespace.Part) (_ namespace.Differences, whole bool, _ error) {
	all, err := p.Differences()
	if v.readable == nil || err != nil {
		return all, true, err
	}
	seen := namespace.Differences{Before: &namespace.Settings{}, After: &namespace.Settings{}}
	whole = !p.Restore && all.Before.IsEmpty() && all.After.IsEmpty()
	for _, a := range all.Access {
		if a.Token || !v.shows(a.Path) {
			whole = false
		} else {
			seen.Access = append(seen.Access, a)
		}
	}
	var left []pathname.Path
	for _, e := range all.Entries {
		here, there := v.shows(e.Path), e.From == nil || v.shows(*e.From)
		if whole = whole && here && there; !here && e.From != nil {
			left = append(left, *e.From)
		}
		switch {
		case here && there:
			seen.Entries = append(seen.Entries, e)
		case here:
			seen.Entries = append(seen.Entries, namespace.Difference{Path: e.Path, After: e.After})
		case there && e.From != nil:
			seen.Entries = append(seen.Entries, namespace.Difference{Path: *e.From, Before: e.Before})
		}
	}
	for _, path := range left {
		v.left[path] = true
	}
	return seen, whole, nil
}

// errBeyond stands for any reason that could name what the caller may not read.
var errBeyond = fmt.Errorf("%w: it reaches beyond your grants, or takes a higher role", namespace.ErrForbidden)
