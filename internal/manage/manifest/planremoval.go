package manifest

import (
	"fmt"
	"slices"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// PlanRemoval returns the steps that remove an entry, and if recursive, all below it. Wildcards go
// first, or they would answer for the names that have gone.
func PlanRemoval(ns *namespace.Namespace, path pathname.Path, recursive bool) (steps []Step, _ error) {
	top, err := ns.Find(path)
	switch {
	case err != nil:
		return nil, err
	case path.IsRoot():
		return nil, fmt.Errorf("%q %w: the root cannot be removed", path, namespace.ErrReserved)
	case !recursive && (top.Len() > 0 || top.Child(namespace.WildcardName) != nil):
		return nil, fmt.Errorf("%q is not empty; `fedgate rm -r` removes it with all that it holds", path)
	}
	var wildcards []Step
	for n := range top.AndBelow() {
		at := n.Path()
		if !at.Within(path) || !recursive && n != top {
			return nil, fmt.Errorf("%w (`fedgate log` shows it)", namespace.ErrOvertaken)
		}
		s := Step{run: removalStep(at), Changes: describeEntry(namespace.Difference{Path: at, Before: n.Object()})}
		if s.Changes = append(s.Changes[:1], endedGrants(at, ns.GrantsOn(n))...); n.IsWildcard() {
			wildcards = append(wildcards, s)
		} else {
			steps = append(steps, s)
		}
	}
	steps = append(steps, wildcards...)
	slices.Reverse(steps)
	return steps, nil
}
