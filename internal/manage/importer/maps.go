package importer

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/textfile"
)

// mapFinder finds maps by name among local files and dumps.
type mapFinder struct {
	*collector
	// home is the first source's directory, which stands for /etc.
	home  string
	stat  func(string) (os.FileInfo, error)
	files map[string]*autofsMap
	// noFiles says that the first source holds every map.
	noFiles bool
	// dumped holds the maps of the dumps. byName has each under its DN, and under the looseName of its name.
	dumped []*autofsMap
	byName map[string][]*autofsMap
	// near is the DN below which LDAP maps are looked for first.
	near []string
	// global holds the options of automount -O, and replaceOptions is append_options = no.
	global         optionText
	replaceOptions bool
	// err is set by a map that is there but cannot be read. That stops the import,
	// since its keys would fall to a wildcard or to a later map.
	err error
}

func newMapFinder(c *collector) *mapFinder {
	return &mapFinder{collector: c, stat: os.Stat, files: map[string]*autofsMap{}, byName: map[string][]*autofsMap{}}
}

func (f *mapFinder) addDumped(maps ...*autofsMap) {
	for _, m := range maps {
		f.dumped = append(f.dumped, m)
		for _, key := range slices.Compact([]string{strings.Join(m.dn, ","), looseName(m.name)}) {
			f.byName[key] = append(f.byName[key], m)
		}
	}
}

// open reads the sources, and returns the map to start from.
func (f *mapFinder) open(sources []string, master string) (first *autofsMap, err error) {
	f.home = filepath.Dir(sources[0])
	f.readSettings()
	for i, source := range sources {
		text, err := textfile.Read(source)
		if err == nil && isLDIF(text) {
			f.addDumped(f.parseLDAPMaps(source, text)...)
			continue
		}
		if err == nil {
			err = checkEntries(source, text)
		}
		switch {
		case err != nil:
			return nil, err
		case i > 0:
			f.addDumped(f.parseNISDump(source, text))
		default:
			if first, err = f.parseFirst(source, text); err != nil {
				return nil, fmt.Errorf("%s: %w", source, err)
			}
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

func (f *mapFinder) parseFirst(file, text string) (*autofsMap, error) {
	switch {
	case isScript(text):
		return nil, errProgram
	case isAutomountDump(text):
		return f.parseAutomountDump(file, text), nil
	case isIPADump(text):
		return f.parseIPADump(file, text), nil
	case isFstab(text):
		return nil, errors.New("it is an fstab, which `fedgate import fstab` reads")
	case isExports(text):
		return nil, errors.New("it is a list of exports, which `fedgate import exports` reads")
	}
	m := f.parseMap(file, text)
	f.files[identity(file)] = m
	return m, nil
}

var appendOptions = regexp.MustCompile(`(?im)^[ \t]*append_options[ \t]*=[ \t]*"?(\w+)`)

// readSettings looks for the one setting of autofs.conf(5) that changes what an entry means.
func (f *mapFinder) readSettings() {
	for _, name := range []string{"autofs.conf", "default/autofs", "sysconfig/autofs"} {
		path := filepath.Join(f.home, name)
		if info, err := f.stat(path); err != nil || !info.Mode().IsRegular() {
			continue
		}
		text, err := textfile.Read(path)
		if err != nil {
			f.warn(manifest.Source{File: path}, "append_options is taken to be yes: %v", err)
		}
		for _, match := range appendOptions.FindAllStringSubmatch(text, -1) {
			f.replaceOptions = strings.EqualFold(match[1], "no") || match[1] == "0"
		}
	}
}

func (f *mapFinder) ldapMaster(dn string) (*autofsMap, error) {
	found := f.inDumps("auto.master")
	if dn != "" {
		found = f.inDumps(dn)
	} else if len(f.dumped) == 1 {
		found = f.dumped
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
	errIncludesItself = errors.New("the map includes itself, which automount takes to mean NIS or LDAP; add an LDIF dump, or what `ypcat -k MAP` prints in a file named ypcat.MAP")
	errProgram        = errors.New("it is a program map, and those are never run; save its entries as a plain map that is not executable")
)

var mapTypes = strings.Fields("file files program exec yp nis nisplus hesiod ldap ldaps sss multi dir userdir")

// splitMapName reads [type[,format]:]name.
func splitMapName(text string) (kind, format, name string) {
	prefix, name, ok := strings.Cut(text, ":")
	kind, format, _ = strings.Cut(prefix, ",")
	if ok && slices.Contains(mapTypes, kind) {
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
	} else if path, ok := f.locate(name, at); ok && (!isNameService(kind) || len(f.inDumps(name)) == 0) {
		if kind == "" && isProgram(path) {
			return nil, errProgram
		}
		m, err := f.file(path)
		if err != nil || !slices.Contains(reading, m) {
			return m, err
		}
		missing = errIncludesItself
	}
	if !f.noFiles && (strings.HasPrefix(name, "/") || strings.HasPrefix(kind, "file")) {
		return nil, missing
	}
	found := f.inDumps(name)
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

func isNameService(kind string) bool { return kind != "" && !strings.HasPrefix(kind, "file") }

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
		if _, err := f.stat(path); f.noFiles || errors.Is(err, os.ErrNotExist) {
			continue
		}
		switch _, err := f.stat(name); {
		case !filepath.IsAbs(name) || err != nil:
		case identity(path) != identity(name):
			f.warn(at, "%.200q is read in place of this machine's %.200q", path, name)
		case identity(f.home) != identity("/etc") && !strings.HasPrefix(identity(filepath.Dir(name))+"/", identity(f.home)+"/"):
			f.warn(at, "this machine's own %.200q is read, which is not among the maps in %.200q", name, f.home)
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
	if err == nil {
		err = checkEntries(path, text)
	}
	if isScript(text) {
		return nil, errProgram
	}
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

// isScript tells a program map that lost its mode in a copy.
func isScript(text string) bool {
	return strings.HasPrefix(text, "#!/") || strings.HasPrefix(text, "#! /")
}

func isProgram(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular() && info.Mode()&0o100 != 0
}

func looseName(name string) string { return strings.ToLower(strings.ReplaceAll(name, "_", ".")) }

// inDumps returns the maps with a DN or a name. Sites write auto.home and auto_home
// for one map, so the other spelling counts if nothing has the exact one.
func (f *mapFinder) inDumps(name string) []*autofsMap {
	alike := f.byName[looseName(name)]
	exact := slices.Concat(f.byName[strings.Join(splitDN(name), ",")],
		slices.DeleteFunc(slices.Clone(alike), func(m *autofsMap) bool { return !strings.EqualFold(m.name, name) }))
	for _, anywhere := range []bool{false, true} {
		for _, maps := range [][]*autofsMap{exact, alike} {
			found := slices.DeleteFunc(slices.Clone(maps), func(m *autofsMap) bool { return !anywhere && !slices.Equal(m.dn[1:], f.near) })
			if len(found) > 0 {
				return found
			}
		}
	}
	return nil
}

func (f *mapFinder) reportUnused() {
	for _, m := range f.dumped {
		switch {
		case m.used:
		case m.at.Line == 0: // a whole file
			f.err = errors.Join(f.err, fmt.Errorf("%s is not LDIF, and no entry asks NIS for a map %q; name a dump of `ypcat -k MAP` ypcat.MAP, and give other maps only through the first source", m.at.File, m.name))
		case len(m.entries) > 0:
			f.warn(m.at, "the map %.200q is not imported, since no entry names it", strings.Join(m.dn, ","))
		}
	}
}
