package gateway

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
)

// export describes the namespace as it is at one moment. It needs no store, so it
// works while the store cannot be reached.
func (g *Gateway) export(context.Context, control.None) (manifest.Manifest, error) {
	m := manifest.Manifest{Version: manifest.Version}
	err := g.ns.Try(func(tx *namespace.Tx) error {
		exportTree(&m, tx, g.ns.Root())
		return exportSettings(&m, tx.Settings())
	})
	return m, err
}

func exportTree(m *manifest.Manifest, tx *namespace.Tx, root *namespace.Node) {
	shared := map[fedfs.FSN]bool{}
	visit := func(n *namespace.Node) {
		switch isFilesetRoot := !n.IsJunction() && n.FilesetRoot() == n; {
		case n == root, n.IsJunction():
		case isFilesetRoot:
			m.Domains = append(m.Domains, n.Name())
		case n.Len() == 0 && n.Child(namespace.WildcardName) == nil:
			m.Directories = append(m.Directories, n.Path())
		}
		fsn, fileset, ok := n.Target()
		if !ok {
			return
		}
		e := manifest.Entry{Path: n.Path()}
		switch {
		case fileset == nil:
			e.UUID, e.NSDB = new(fsn.UUID), new(fsn.NSDB)
		case tx.References(fsn) == 1:
			e.Contents = manifest.ContentsOf(fileset)
		default:
			if e.Fileset = fsn.UUID.String(); !shared[fsn] {
				shared[fsn] = true
				m.Filesets = append(m.Filesets, manifest.Fileset{Name: e.Fileset, Contents: manifest.ContentsOf(fileset)})
			}
		}
		if n.IsJunction() {
			m.Junctions = append(m.Junctions, e)
		} else {
			m.Replications = append(m.Replications, e)
		}
	}
	visit(root)
	for n := range root.Walk() {
		visit(n)
	}
	slices.SortFunc(m.Filesets, func(a, b manifest.Fileset) int { return cmp.Compare(a.Name, b.Name) })
}

func exportSettings(m *manifest.Manifest, s *namespace.Settings) error {
	for _, name := range sortedNSDBs(s) {
		nsdb, err := manifest.NSDBOf(name, s.NSDBs[name])
		if err != nil {
			return err
		}
		m.NSDBs = append(m.NSDBs, nsdb)
	}
	for _, name := range slices.Sorted(maps.Keys(s.Sites)) {
		m.Sites = append(m.Sites, manifest.Site{Name: name, Networks: s.Sites[name].Prefixes, Costs: s.Sites[name].Costs})
	}
	m.Drained = slices.Sorted(maps.Keys(s.Drained))
	return nil
}

func sortedNSDBs(s *namespace.Settings) []fedfs.NSDBName {
	return slices.SortedFunc(maps.Keys(s.NSDBs), func(a, b fedfs.NSDBName) int { return strings.Compare(a.String(), b.String()) })
}
