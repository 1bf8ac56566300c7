package manifest

import (
	"fmt"
	"maps"
	"slices"

	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// grantsVersion is the first version of the format that has grants.
const grantsVersion = 2

// Grant gives a name a role on an entry that the manifest or the namespace has.
type Grant struct {
	Source Source `toml:"-" json:"source,omitzero"`
	Name   string `toml:"name" json:"name"`
	// Path is a pointer so that a forgotten one is not taken for the root.
	Path *pathname.Path `toml:"path" json:"path"`
	Role string         `toml:"role" json:"role"`
}

func (g Grant) parse() (grant namespace.Grant, err error) {
	if g.Path == nil || grant.Role.UnmarshalText([]byte(g.Role)) != nil || grant.Role == namespace.NoRole {
		return grant, fmt.Errorf("the [[grant]] for %q needs a path, and one of the roles read, write and admin", g.Name)
	}
	grant.Path = *g.Path
	grant.Name, err = edit.GrantName(g.Name)
	return grant, err
}

func grantLabel(name string, path pathname.Path) string { return fmt.Sprintf("%s on %s", name, path) }

func (m *Manifest) checkGrants(p *Problems) {
	seen := map[string]Source{}
	for _, g := range m.Grants {
		switch grant, err := g.parse(); {
		case err != nil:
			p.Add(g.Source, err)
		case m.Version < grantsVersion:
			p.addf(g.Source, "a file with a [[grant]] must start with `version = %d`", grantsVersion)
		case !grant.Path.Within(m.Top()):
			p.addf(g.Source, "%q is not under %q", grant.Path, m.Top())
		default:
			once(p, seen, grantLabel(grant.Name, grant.Path), g.Source, "grant")
		}
	}
}

func (m *Manifest) exportGrants(tx *namespace.Tx, top pathname.Path) {
	for _, g := range tx.Grants(top) {
		m.Version, m.Grants = max(m.Version, grantsVersion), append(m.Grants, Grant{Name: g.Name, Path: &g.Path, Role: g.Role.String()})
	}
}

func (p *planner) planGrants(tx *namespace.Tx) {
	for _, g := range p.want.Grants {
		grant, _ := g.parse() // the manifest has been checked
		p.try(tx, g.Source, grantStep(grant))
	}
}

// unlistedGrants returns the steps that revoke what the manifest lacks.
func (p *planner) unlistedGrants(tx *namespace.Tx) (steps []step) {
	if p.want.Version < grantsVersion {
		return nil
	}
	listed := map[namespace.Grant]bool{}
	for _, g := range p.want.Grants {
		grant, _ := g.parse()
		listed[namespace.Grant{Name: grant.Name, Path: grant.Path}] = true
	}
	for _, g := range tx.Grants(p.want.Top()) {
		if g.Role = namespace.NoRole; !listed[g] {
			steps = append(steps, grantStep(g))
		}
	}
	return steps
}

func grantStep(g namespace.Grant) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		have := tx.Granted(g.Path, g.Name)
		if have == g.Role {
			return nil, nil
		}
		return changeOf(GrantObject, grantLabel(g.Name, g.Path), have.OrNothing(), g.Role.OrNothing()), tx.SetGrant(g.Path, g.Name, g.Role)
	}
}

// endedGrants describes the grants that go with the entry at path.
func endedGrants(path pathname.Path, roles map[string]namespace.Role) (changes []Change) {
	for _, name := range slices.Sorted(maps.Keys(roles)) {
		changes = append(changes, changeOf(GrantObject, grantLabel(name, path), roles[name].String(), "")...)
	}
	return changes
}

// Revokes reports whether c takes away a right, which no undo gives back.
func (c Change) Revokes() bool { return c.Reversed().Revives() }

// Revives reports whether c, as a part of an undo, would give back a right that was taken away.
func (c Change) Revives() bool {
	var from, to namespace.Role
	_, _ = from.UnmarshalText([]byte(c.Old)), to.UnmarshalText([]byte(c.New)) // "" is no role
	return c.Kind == GrantObject && to > from || c.Kind == TokenObject && c.Action != Removed
}
