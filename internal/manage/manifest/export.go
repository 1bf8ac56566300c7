package manifest

import (
	"cmp"
	"maps"
	"slices"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Export describes what is at and below a path, as it is at one moment. It needs no store, so it
// works while the store cannot be reached.
func Export(ns *namespace.Namespace, path pathname.Path) (Manifest, error) {
	m := Manifest{Version: Version}
	err := ns.Try(func(tx *namespace.Tx) error {
		top, err := ns.Find(path)
		if err != nil {
			return err
		}
		m.exportGrants(tx, path)
		if exportTree(&m, tx, top); path.IsRoot() {
			return exportSettings(&m, tx.Settings())
		}
		m.Version, m.Under = LatestVersion, &path
		return nil
	})
	return m, err
}

func exportTree(m *Manifest, tx *namespace.Tx, top *namespace.Node) {
	shared := map[fedfs.FSN]bool{}
	visit := func(n *namespace.Node) {
		switch isFilesetRoot := !n.IsJunction() && n.FilesetRoot() == n; {
		case n.Parent() == nil, n.IsJunction():
		case n.Link() != "":
			m.Version, m.Links = max(m.Version, linksVersion), append(m.Links, Link{Path: n.Path(), Target: n.Link()})
		case isFilesetRoot:
			m.Domains = append(m.Domains, n.Name())
		case n.Len() == 0 && n.Child(namespace.WildcardName) == nil:
			m.Directories = append(m.Directories, n.Path())
		}
		options := m.exportOptions(n)
		fsn, fileset, ok := n.Target()
		if !ok {
			return
		}
		e := Entry{Path: n.Path(), Options: options}
		switch {
		case fileset == nil:
			e.UUID, e.NSDB = new(fsn.UUID), new(fsn.NSDB)
		case tx.References(fsn) == 1:
			e.Contents = ContentsOf(fileset)
		default:
			if e.Fileset = fsn.UUID.String(); !shared[fsn] {
				shared[fsn] = true
				m.Filesets = append(m.Filesets, Fileset{Name: e.Fileset, Contents: ContentsOf(fileset)})
			}
		}
		if n.IsJunction() {
			m.Junctions = append(m.Junctions, e)
		} else {
			m.Replications = append(m.Replications, e)
		}
	}
	visit(top)
	for n := range top.Walk() {
		visit(n)
	}
	slices.SortFunc(m.Filesets, func(a, b Fileset) int { return cmp.Compare(a.Name, b.Name) })
}

func exportSettings(m *Manifest, s *namespace.Settings) error {
	for _, name := range s.NSDBNames() {
		nsdb, err := NSDBOf(name, s.NSDBs[name])
		if err != nil {
			return err
		}
		if nsdb.LDAPS || nsdb.SystemCA {
			m.Version = LatestVersion
		}
		m.NSDBs = append(m.NSDBs, nsdb)
	}
	for _, name := range slices.Sorted(maps.Keys(s.Sites)) {
		m.Sites = append(m.Sites, Site{Name: name, Networks: s.Sites[name].Prefixes, Costs: s.Sites[name].Costs})
	}
	m.Drained = slices.Sorted(maps.Keys(s.Drained))
	return nil
}
