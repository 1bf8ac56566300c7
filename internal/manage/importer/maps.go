package importer

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/textfile"
)

// autofsMap is a master map or a sun map, from a file or from LDAP.
type autofsMap struct {
	at      manifest.Source
	entries []mapEntry
	used    bool

	// For a map from LDAP: its DN in the form of splitDN, and its name.
	dn   []string
	name string
}

type mapEntry struct {
	at    manifest.Source
	key   string
	words []string
}

// parseMap reads a map file. automount joins continued lines with no space.
func (c *collector) parseMap(file, text string) *autofsMap {
	m := &autofsMap{at: manifest.Source{File: file}}
	lines := c.splitLines(file, text, continuation{ofComments: true})
	for len(lines) > 0 {
		l, n := lines[0], 1
		for n < len(lines) && lines[n].indent() > l.indent() {
			c.leaveOut(lines[n].at, "the line is indented, but no backslash leads to it from the entry on line %d", l.at.Line)
			n++
		}
		lines = lines[n:]
		words, _, err := splitWords(l.text)
		var key string
		if err == nil {
			key, err = unquote(words[0])
		}
		switch {
		case err != nil:
			c.leaveOut(l.at, "%v", err)
		case n > 1:
			c.leaveOut(l.at, "%.100q: the next line is indented with no backslash before it, which makes automount drop the entry too", key)
		default:
			m.entries = append(m.entries, mapEntry{l.at, key, words[1:]})
		}
	}
	return m
}

// mapFinder finds maps by name among local files and LDIF dumps.
type mapFinder struct {
	*collector
	// home is the first source's directory, which stands for /etc.
	home  string
	stat  func(string) (os.FileInfo, error)
	files map[string]*autofsMap
	ldap  []*autofsMap
	// near is the DN below which LDAP maps are looked for first.
	near []string
	// err is set by a map that is there but cannot be read. That stops the import,
	// since its keys would fall to a wildcard or to a later map.
	err error
}

func newMapFinder(c *collector) *mapFinder {
	return &mapFinder{collector: c, stat: os.Stat, files: map[string]*autofsMap{}}
}

// open reads the sources, and returns the map to start from.
func (f *mapFinder) open(sources []string, master string) (first *autofsMap, err error) {
	f.home = filepath.Dir(sources[0])
	for i, source := range sources {
		text, err := textfile.Read(source)
		switch {
		case err != nil:
			return nil, err
		case isLDIF(text):
			f.ldap = append(f.ldap, f.parseLDAPMaps(source, text)...)
		case i > 0:
			return nil, fmt.Errorf("%s is not LDIF; only the first source can be a map, and the maps that it names are found from there", source)
		case strings.HasPrefix(text, "#!") && isProgram(source):
			return nil, fmt.Errorf("%s: %w", source, errProgram)
		default:
			first = f.parseMap(source, text)
			f.files[identity(source)] = first
		}
	}
	if first != nil && master == "" {
		return first, nil
	}
	top, err := f.ldapMaster(master)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", sources[0], err)
	}
	if f.near = top.dn[1:]; first == nil {
		first = top
	}
	return first, nil
}

func (f *mapFinder) ldapMaster(dn string) (*autofsMap, error) {
	found := f.inLDAP("auto.master")
	if dn != "" {
		found = f.inLDAP(dn)
	} else if len(f.ldap) == 1 {
		found = f.ldap
	}
	switch {
	case len(found) > 1:
		return nil, fmt.Errorf("there are several master maps; choose one with --master:\n%s", listMaps(found, "\n"))
	case len(found) == 1:
		return found[0], nil
	case dn != "":
		return nil, fmt.Errorf("there is no map %q", dn)
	}
	return nil, errors.New("there is no map named auto.master or auto_master; name the master map's file first, or its DN with --master")
}

func listMaps(maps []*autofsMap, separator string) string {
	var dns []string
	for _, m := range maps {
		dns = append(dns, strings.Join(m.dn, ","))
	}
	return strings.Join(dns, separator)
}

var (
	errIncludesItself = errors.New("the map includes itself, which automount takes to mean NIS or LDAP; add a dump of that map")
	errProgram        = errors.New("it is a program map, and those are never run; save its entries as a map that is not executable")
)

// splitMapName reads [type[,format]:]name.
func splitMapName(text string) (kind, format, name string) {
	prefix, name, ok := strings.Cut(text, ":")
	kind, format, _ = strings.Cut(prefix, ",")
	if ok && slices.Contains([]string{"file", "files", "program", "exec", "yp", "nis", "nisplus", "hesiod", "ldap", "ldaps", "sss", "multi", "dir", "userdir"}, kind) {
		return kind, format, name
	}
	return "", "", text
}

// find returns the map that the entry at a place names, other than those being read.
func (f *mapFinder) find(text string, at manifest.Source, reading []*autofsMap) (*autofsMap, error) {
	kind, format, name := splitMapName(text)
	switch {
	case text == "-hosts":
		return nil, errors.New("-hosts asks each server for its exports, which a junction cannot do")
	case format != "" && format != "sun":
		return nil, fmt.Errorf("maps of the format %.50q are not read", format)
	case kind == "program" || kind == "exec":
		return nil, errProgram
	case kind == "hesiod" || kind == "multi" || kind == "dir" || kind == "userdir":
		return nil, fmt.Errorf("maps of the type %q are not read here", kind)
	}
	missing := fmt.Errorf("the map %.200q is not here, and NIS and LDAP are never asked; put a copy in %s, or add an LDIF dump", text, f.home)
	if strings.HasPrefix(kind, "ldap") {
		// ldap:[//server/]dn or ldap:[server:]name
		if rest, ok := strings.CutPrefix(name, "//"); ok {
			_, name, _ = strings.Cut(rest, "/")
		} else if server, rest, ok := strings.Cut(name, ":"); ok && !strings.Contains(server, "=") {
			name = rest
		}
	} else if path, ok := f.locate(name, at); ok {
		if kind == "" && isProgram(path) {
			return nil, errProgram
		}
		m, err := f.file(path)
		if err != nil || !slices.Contains(reading, m) {
			return m, err
		}
		missing = errIncludesItself
	}
	if strings.HasPrefix(name, "/") || strings.HasPrefix(kind, "file") {
		return nil, missing
	}
	found := f.inLDAP(name)
	switch {
	case len(found) == 0:
		return nil, missing
	case len(found) > 1:
		return nil, fmt.Errorf("several maps are named %.100q (%s); choose their master map with --master", name, listMaps(found, "; "))
	case slices.Contains(reading, found[0]):
		return nil, errIncludesItself
	}
	return found[0], nil
}

// locate finds a file or a directory. Maps are often copied from another machine,
// so what lies beside the first source comes before this machine's own /etc.
func (f *mapFinder) locate(name string, at manifest.Source) (string, bool) {
	candidates := []string{filepath.Join(f.home, name)}
	if filepath.IsAbs(name) {
		candidates = []string{name, filepath.Join(f.home, filepath.Base(name))}
		if rest, ok := strings.CutPrefix(name, "/etc/"); ok {
			candidates = slices.Insert(candidates, 0, filepath.Join(f.home, rest))
		}
	}
	for _, path := range candidates {
		if _, err := f.stat(path); errors.Is(err, os.ErrNotExist) {
			continue
		}
		if _, err := f.stat(name); filepath.IsAbs(name) && identity(path) != identity(name) && err == nil {
			f.warn(at, "%.200q is read in place of this machine's %.200q", path, name)
		}
		return path, true
	}
	return name, false
}

// dropIns returns the names of the master maps that +dir: includes.
func (f *mapFinder) dropIns(dir string, at manifest.Source) ([]string, error) {
	dir, ok := f.locate(dir, at)
	if !ok {
		return nil, os.ErrNotExist
	}
	paths, err := filesIn(dir, ".autofs")
	for i, path := range paths {
		if relative, err := filepath.Rel(f.home, path); err == nil && filepath.IsLocal(relative) {
			path = relative
		}
		paths[i] = "file:" + path
	}
	return paths, err
}

func (f *mapFinder) file(path string) (*autofsMap, error) {
	id := identity(path)
	if m := f.files[id]; m != nil {
		return m, nil
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%.200q is not a regular file", path)
	}
	text, err := textfile.Read(path)
	if err != nil {
		if f.err == nil {
			f.err = err
		}
		return nil, err
	}
	f.files[id] = f.parseMap(path, text)
	return f.files[id], nil
}

// identity is the same for every path to one file.
func identity(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	if absolute, err := filepath.Abs(path); err == nil {
		return absolute
	}
	return path
}

func isProgram(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular() && info.Mode()&0o100 != 0
}

// inLDAP returns the maps with a DN or a name. Sites write auto.home and auto_home
// for one map, so the other spelling counts if nothing has the exact one.
func (f *mapFinder) inLDAP(name string) []*autofsMap {
	dn, dotted := splitDN(name), strings.ReplaceAll(name, "_", ".")
	exact := func(m *autofsMap) bool { return slices.Equal(m.dn, dn) || strings.EqualFold(m.name, name) }
	alike := func(m *autofsMap) bool { return strings.EqualFold(strings.ReplaceAll(m.name, "_", "."), dotted) }
	for _, anywhere := range []bool{false, true} {
		for _, matches := range []func(*autofsMap) bool{exact, alike} {
			var found []*autofsMap
			for _, m := range f.ldap {
				if matches(m) && (anywhere || slices.Equal(m.dn[1:], f.near)) {
					found = append(found, m)
				}
			}
			if found != nil {
				return found
			}
		}
	}
	return nil
}

func (f *mapFinder) reportUnused() {
	for _, m := range f.ldap {
		if !m.used && len(m.entries) > 0 {
			f.warn(m.at, "the map %.200q is not imported, since no entry names it", strings.Join(m.dn, ","))
		}
	}
}
