package manifest

import (
	"fmt"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// linksVersion is the first version of the format that has symbolic links. An earlier one leaves them alone.
const linksVersion = 2

// Link is a symbolic link.
type Link struct {
	Source Source        `toml:"-" json:"source,omitzero"`
	Path   pathname.Path `toml:"path" json:"path"`
	Target string        `toml:"target" json:"target"`
}

func (m *Manifest) checkLinks(p *Problems, junctions map[pathname.Path]Source) {
	if len(m.Links) == 0 {
		return
	} else if m.Version < linksVersion {
		p.addf(m.Links[0].Source, "there are links, so the file must start with `version = %d`", linksVersion)
	}
	links := map[pathname.Path]Source{}
	for _, l := range m.Links {
		once(p, links, l.Path, l.Source, "link")
		if p.Add(l.Source, pathname.CheckTarget(l.Target)); l.Path.IsRoot() {
			p.addf(l.Source, "a link needs a path, other than /")
		} else if above, ok := JunctionAbove(junctions, l.Path); ok {
			p.addf(l.Source, "the link %q is below the junction %q", l.Path, above)
		}
	}
	check := func(path pathname.Path, isLink bool) {
		if at, ok := links[path]; ok && !isLink {
			p.addf(at, "%q is listed as a link, and as something else", path)
		} else if above, ok := JunctionAbove(links, path); ok {
			p.addf(links[above], "%q is below the link %q", path, above)
		}
	}
	for _, l := range m.Links {
		check(l.Path, true)
	}
	for i := range m.Junctions {
		check(m.Junctions[i].Path, false)
	}
	for _, dir := range m.allDirectories() {
		check(dir, false)
	}
}

func (p *planner) linkStep(l Link) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		stat, err := tx.Stat(l.Path)
		var changes []Change
		switch {
		case err != nil:
			stat = namespace.Stat{}
			changes, err = p.clearWay(tx, l.Path)
		case stat.Link == l.Target:
			return nil, nil
		case stat.Link != "":
			err = tx.RemoveLink(l.Path)
		case p.mode != Prune:
			err = fmt.Errorf("the gateway has a %s at %q; --prune removes that, so that it can become a link", kindOf(stat), l.Path)
		default:
			changes, err = removalStep(l.Path)(tx)
		}
		if err == nil {
			err = withDomainHint(tx.AddLink(l.Path, l.Target), l.Path)
		}
		return append(changes, changeOf(LinkObject, l.Path.String(), stat.Link, l.Target)...), err
	}
}

// clearLink removes the link at path, which stands where the manifest has something else.
func (p *planner) clearLink(tx *namespace.Tx, path pathname.Path) ([]Change, error) {
	if p.mode != Prune || p.want.Version < linksVersion || !path.Within(p.want.Top()) {
		return nil, fmt.Errorf("the gateway has a link at %q; `fedgate rm` removes it", path)
	}
	return removalStep(path)(tx)
}
