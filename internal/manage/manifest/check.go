package manifest

import (
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/pathname"
)

// maxProblems is how many faults one error lists.
const maxProblems = 20

// Problems collects the faults of a manifest, so that one run shows many.
type Problems struct {
	listed []error
	more   int
}

// Add records err, unless it is nil.
func (p *Problems) Add(at Source, err error) {
	switch {
	case err == nil:
	case len(p.listed) < maxProblems:
		p.listed = append(p.listed, at.Wrap(err))
	default:
		p.more++
	}
}

func (p *Problems) addf(at Source, format string, args ...any) {
	p.Add(at, fmt.Errorf(format, args...))
}

// Err returns the faults as one error, or nil.
func (p *Problems) Err() error {
	if p.more > 0 {
		return fmt.Errorf("%w\nand %d more", errors.Join(p.listed...), p.more)
	}
	return errors.Join(p.listed...)
}

// Check finds what is wrong with m whatever namespace it is applied to.
func (m *Manifest) Check() error {
	if err := checkVersion(m.Version); err != nil {
		return err
	}
	var p Problems
	m.checkScope(&p)
	m.checkOptions(&p)
	m.checkGrants(&p)
	nsdbs, sites, filesets := map[fedfs.NSDBName]Source{}, map[string]Source{}, map[fedfs.FSN]Source{}
	for _, n := range m.NSDBs {
		if n.Name.IsZero() {
			p.addf(n.Source, "an NSDB needs a name")
		}
		once(&p, nsdbs, n.Name.NSDBName, n.Source, "NSDB")
	}
	for _, s := range m.Sites {
		once(&p, sites, s.Name, s.Source, "site")
	}
	for _, f := range m.Filesets {
		_, err := f.Build()
		p.Add(f.Source, err)
		once(&p, filesets, FilesetFSN(f.Name), f.Source, "fileset")
	}
	used := map[fedfs.FSN]bool{}
	checkEntries := func(entries []Entry, what string) map[pathname.Path]Source {
		paths := make(map[pathname.Path]Source, len(entries))
		for i := range entries {
			e := &entries[i]
			p.Add(e.Source, e.check())
			once(&p, paths, e.Path, e.Source, what)
			fsn, _ := e.FSN()
			if _, ok := filesets[fsn]; !ok && e.Fileset != "" {
				p.addf(e.Source, "there is no [[fileset]] named %q", e.Fileset)
			}
			used[fsn] = true
		}
		return paths
	}
	checkEntries(m.Replications, "the replication of")
	junctions := checkEntries(m.Junctions, "junction")
	m.checkTree(&p, junctions)
	m.checkLinks(&p, junctions)
	for _, f := range m.Filesets {
		if !used[FilesetFSN(f.Name)] {
			p.addf(f.Source, "nothing uses the fileset %q, and the gateway keeps only those in use", f.Name)
		}
	}
	return p.Err()
}

func checkVersion(version int) error {
	switch {
	case version > LatestVersion:
		return fmt.Errorf("the format has version %d, and this fedgate reads up to %d", version, LatestVersion)
	case version < 1:
		return fmt.Errorf("a namespace file starts with `version = %d`", Version)
	}
	return nil
}

func once[K comparable](p *Problems, seen map[K]Source, key K, at Source, what string) {
	switch first, ok := seen[key]; {
	case !ok:
		seen[key] = at
	case first.Line > 0:
		p.addf(at, "%s %q is already on line %d", what, fmt.Sprint(key), first.Line)
	default:
		p.addf(at, "%s %q is listed twice", what, fmt.Sprint(key))
	}
}

func (e *Entry) check() error {
	_, named := e.FSN()
	switch {
	case (e.UUID == nil) != (e.NSDB == nil):
		return fmt.Errorf("%q needs both fsn and nsdb, or neither", e.Path)
	case named && !e.isZero(), e.Fileset != "" && e.UUID != nil:
		return fmt.Errorf("%q can have only one of: locations with their settings, fileset, and fsn with nsdb", e.Path)
	case named:
		return nil
	}
	if _, err := e.Build(); err != nil {
		return fmt.Errorf("%q: %w", e.Path, err)
	}
	return nil
}

func (m *Manifest) checkTree(p *Problems, junctions map[pathname.Path]Source) {
	for _, j := range m.Junctions {
		if j.Path.IsRoot() {
			p.addf(j.Source, "a junction needs a path, other than /")
		} else if above, ok := JunctionAbove(junctions, j.Path); ok {
			p.addf(j.Source, "%q is below the junction %q, where clients have left for another server", j.Path, above)
		}
	}
	for _, dir := range m.allDirectories() {
		if at, ok := junctions[dir]; ok {
			p.addf(at, "%q is listed as a directory too", dir)
		} else if above, ok := JunctionAbove(junctions, dir); ok {
			p.addf(junctions[above], "the directory %q is below the junction %q", dir, above)
		}
	}
}

// JunctionAbove returns the nearest of junctions that path lies below.
func JunctionAbove(junctions map[pathname.Path]Source, path pathname.Path) (pathname.Path, bool) {
	for path, _ = path.Split(); !path.IsRoot(); path, _ = path.Split() {
		if _, ok := junctions[path]; ok {
			return path, true
		}
	}
	return path, false
}

// checkScope finds what a manifest of a subtree has outside it.
func (m *Manifest) checkScope(p *Problems) {
	top := m.Top()
	if top.IsRoot() {
		return
	}
	if len(m.NSDBs)+len(m.Sites)+len(m.Drained) > 0 {
		p.addf(Source{}, "NSDBs, sites and drains are not under %q; `fedgate export %s` writes a file without them", top, top)
	}
	check := func(at Source, path pathname.Path) {
		if !path.Within(top) {
			p.addf(at, "%q is not under %q", path, top)
		}
	}
	for _, name := range m.Domains {
		if path, err := domainRootPath(name); err == nil { // its own step reports a bad one
			check(Source{}, path)
		}
	}
	for _, path := range m.allDirectories() {
		check(Source{}, path)
	}
	for e := range m.entries {
		check(e.Source, e.Path)
	}
	for _, l := range m.Links {
		check(l.Source, l.Path)
	}
}
