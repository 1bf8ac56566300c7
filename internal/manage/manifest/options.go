package manifest

import (
	"fmt"
	"slices"

	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// optionsVersion is the first version of the format that has mount options.
const optionsVersion = 2

// Directory is a directory with its mount options.
type Directory struct {
	Source Source `toml:"-" json:"source,omitzero"`
	// Path is a pointer so that a forgotten one is not taken for the root.
	Path    *pathname.Path `toml:"path" json:"path"`
	Options mountopt.List  `toml:"options,omitzero" json:"options,omitzero"`
}

// allDirectories returns the directories that m lists, with options or without.
func (m *Manifest) allDirectories() []pathname.Path {
	paths := slices.Clone(m.Directories)
	for _, d := range m.DirectoryOptions {
		if d.Path != nil {
			paths = append(paths, *d.Path)
		}
	}
	return paths
}

func (m *Manifest) checkOptions(p *Problems) {
	seen := map[pathname.Path]Source{}
	for _, d := range m.DirectoryOptions {
		if d.Path == nil {
			p.addf(d.Source, "a [[directory]] needs a path")
		} else {
			once(p, seen, *d.Path, d.Source, "directory")
		}
	}
	for _, e := range m.Replications {
		if !e.Options.IsZero() {
			p.addf(e.Source, "a [[replication]] has no options; give them in a [[directory]] with the path %q", e.Path)
		}
	}
}

// exportOptions returns n's own options, and lists those of a directory.
func (m *Manifest) exportOptions(n *namespace.Node) mountopt.List {
	options := mountopt.Known(n.Options())
	if !options.IsZero() {
		m.Version = max(m.Version, optionsVersion)
		if !n.IsJunction() {
			m.DirectoryOptions = append(m.DirectoryOptions, Directory{Path: new(n.Path()), Options: options})
			return mountopt.List{}
		}
	}
	return options
}

// withOptions returns s, which makes the entry at path, followed by giving it its options.
// They are one step, so that no client mounts the entry without them.
func (p *planner) withOptions(s step, at Source, path pathname.Path, options mountopt.List) step {
	switch {
	case p.mode == Import && options.IsZero(): // it takes none away
	case p.mode == Import:
		return func(tx *namespace.Tx) ([]Change, error) {
			changes, err := together([]step{s, p.optionsStep(path, options)})(tx)
			if len(changes) == 2 && changes[1].Kind == OptionsObject { // scripts count one change for each new junction
				changes[0].New += "; options " + changes[1].New
				changes = changes[:1]
			}
			return changes, err
		}
	case p.want.Version >= optionsVersion:
		return together([]step{s, p.optionsStep(path, options)})
	case !options.IsZero():
		p.problems.addf(at, "%q has options, so the file must start with `version = %d`", path, optionsVersion)
	}
	return s
}

func (p *planner) optionsStep(path pathname.Path, options mountopt.List) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		stat, err := tx.Stat(path)
		have, want := mountopt.Known(stat.Options), options
		if p.mode == Import {
			want = options.With(have)
		}
		if isGone(err) || have == want {
			return nil, nil
		}
		return changeOf(OptionsObject, path.String(), stat.Options, want.String()), tx.SetOptions(path, want.String())
	}
}

// warnOfKeptOptions says which of e's options an import did not give to its junction.
func (p *planner) warnOfKeptOptions(tx *namespace.Tx, e *Entry) {
	stat, _ := tx.Stat(e.Path)
	have := mountopt.Known(stat.Options)
	if all := have.With(e.Options); e.Options.With(have) != all {
		p.warn(e.Source, fmt.Sprintf("%q keeps the options %s that the gateway has; `fedgate options set` can make them %s", e.Path, have, all))
	}
}

// unlistedOptions returns the steps that take the options off the directories that have no table.
func (p *planner) unlistedOptions(top *namespace.Node) (steps []step) {
	if top == nil || p.want.Version < optionsVersion {
		return nil
	}
	listed := map[pathname.Path]bool{}
	for _, d := range p.want.DirectoryOptions {
		listed[*d.Path] = true
	}
	for i := range p.want.Junctions {
		listed[p.want.Junctions[i].Path] = true
	}
	visit := func(n *namespace.Node) {
		if n.Options() != "" && !listed[n.Path()] {
			steps = append(steps, p.optionsStep(n.Path(), mountopt.List{}))
		}
	}
	visit(top)
	for n := range top.Walk() {
		visit(n)
	}
	return steps
}
