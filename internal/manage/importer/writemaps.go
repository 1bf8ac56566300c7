package importer

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

const (
	// maxDirect is how many of one directory's junctions go into the direct map. An indirect map hides
	// what a client has in that directory, but each key of a direct map costs it a mount.
	maxDirect = 100

	masterFile = "auto.master"
	directFile = "auto.direct"
	mapHeading = "# Written by fedgate export.\n"
)

// MapSet is a namespace as autofs maps.
type MapSet struct {
	dir string
	// files holds each map's lines, by its name.
	files map[string][]string
	// indirect holds the name of each directory's map.
	indirect           map[pathname.Path]string
	Junctions, LeftOut int
	// Findings have a path of the namespace in place of a file.
	Findings []manifest.Finding
}

var (
	plainText  = regexp.MustCompile(`^[\w./+@=~-]+$`)
	plainDir   = regexp.MustCompile(`^[\w./+@~-]+$`)
	notInNames = regexp.MustCompile(`[^\w.-]+`)
)

// Maps turns the junctions at and below top into maps, which name one another by their paths in dir.
func Maps(m *manifest.Manifest, top pathname.Path, dir string) (*MapSet, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if !plainDir.MatchString(dir) {
		return nil, fmt.Errorf("a master map cannot name files in %q; choose a directory whose path has only letters, digits and . _ - +", dir)
	}
	s := &MapSet{dir: dir, files: map[string][]string{masterFile: nil, directFile: nil}, indirect: map[pathname.Path]string{}}
	shared, weight := map[string]manifest.Contents{}, map[pathname.Path]int{}
	for _, f := range m.Filesets {
		shared[f.Name] = f.Contents
	}
	inherited := map[pathname.Path]mountopt.List{}
	for _, d := range m.DirectoryOptions {
		inherited[*d.Path] = d.Options
	}
	junctions := slices.DeleteFunc(slices.Clone(m.Junctions), func(e manifest.Entry) bool { return !e.Path.Within(top) })
	if len(junctions) == 0 {
		return nil, fmt.Errorf("there is no junction at or below %q", top)
	}
	for _, e := range junctions {
		parent, name := e.Path.Split()
		if weight[parent]++; name == namespace.WildcardName {
			weight[parent] += maxDirect
		}
	}
	for _, e := range junctions {
		if e.Fileset != "" {
			e.Contents = shared[e.Fileset]
		}
		for dir := e.Path; !dir.IsRoot(); {
			dir, _ = dir.Split()
			e.Options = inherited[dir].With(e.Options)
		}
		value, err := s.value(&e, e.Options)
		if err == nil {
			err = s.put(e.Path, value, weight)
		}
		if err != nil {
			s.LeftOut++
			s.note(e.Path, true, err.Error())
		} else {
			s.Junctions++
		}
	}
	for _, path := range m.Directories {
		if path.Within(top) {
			s.note(path, false, "maps have no empty directories")
		}
	}
	for _, l := range m.Links {
		if l.Path.Within(top) {
			s.LeftOut++
			s.note(l.Path, true, "it is a symbolic link, which maps cannot hold")
		}
	}
	if len(s.files[directFile]) == 0 {
		delete(s.files, directFile)
	} else {
		s.files[masterFile] = append(s.files[masterFile], directMaps+" "+filepath.Join(dir, directFile))
	}
	return s, nil
}

func (s *MapSet) note(path pathname.Path, leftOut bool, reason string) {
	s.Findings = append(s.Findings, manifest.Finding{Source: manifest.Source{File: path.String()}, Reason: reason, LeftOut: leftOut})
}

// isIndirect reports whether dir has a map of its own. All that is below such a directory has.
func isIndirect(dir pathname.Path, weight map[pathname.Path]int) bool {
	for ; !dir.IsRoot(); dir, _ = dir.Split() {
		if weight[dir] > maxDirect {
			return true
		}
	}
	return false
}

// put adds the entry for path, and those for the maps on the way to it.
func (s *MapSet) put(path pathname.Path, value string, weight map[pathname.Path]int) error {
	dir, key := path.Split()
	file := directFile
	switch indirect := isIndirect(dir, weight); {
	case strings.ContainsFunc(path.String(), isUnquotable):
		return errors.New("a map cannot hold a name with a double quote or a control character")
	case path.Components()[0] == pathname.DomainRoots:
		return errors.New("clients find a domain through DNS, and not through maps")
	case key == namespace.WildcardName && !indirect:
		return errors.New("a wildcard in the root would need an indirect map on /")
	case !indirect && len(path.String()) > pathname.MaxName:
		return fmt.Errorf("automount ignores a key of over %d bytes", pathname.MaxName)
	case !indirect:
		key = path.String()
	default:
		var err error
		if file, err = s.mapOf(dir, weight); err != nil {
			return err
		}
	}
	if key != namespace.WildcardName && (!plainText.MatchString(key) || key[0] == '+') {
		key = `"` + key + `"`
	}
	s.files[file] = append(s.files[file], key+" "+value)
	return nil
}

// mapOf returns the name of a directory's map, which it starts if need be.
func (s *MapSet) mapOf(dir pathname.Path, weight map[pathname.Path]int) (string, error) {
	if file, ok := s.indirect[dir]; ok {
		return file, nil
	}
	base := fmt.Sprintf("auto.%.100s", notInNames.ReplaceAllString(dir.String()[1:], "_"))
	file := base
	for n := 2; ; n++ {
		if _, taken := s.files[file]; !taken {
			break
		}
		file = fmt.Sprint(base, ".", n)
	}
	s.files[file] = nil
	path := filepath.Join(s.dir, file)
	if parent, _ := dir.Split(); !isIndirect(parent, weight) {
		mountPoint := strings.NewReplacer(`\`, `\\`, " ", `\ `).Replace(dir.String())
		if strings.ContainsFunc(mountPoint, isNotASCII) || escapeThenQuote.MatchString(mountPoint) || mountPoint == directMaps {
			delete(s.files, file)
			return "", fmt.Errorf("a master map cannot have the mount point %q", dir)
		}
		s.files[masterFile] = append(s.files[masterFile], mountPoint+" "+path)
	} else if err := s.put(dir, "-fstype=autofs file:"+path, weight); err != nil {
		delete(s.files, file)
		return "", err
	}
	s.indirect[dir] = file
	return file, nil
}

func isUnquotable(r rune) bool { return r == '"' || unicode.IsControl(r) }

// value returns the options and the locations of a junction's entry.
func (s *MapSet) value(e *manifest.Entry, options mountopt.List) (string, error) {
	if e.UUID != nil {
		return "", fmt.Errorf("its locations are in the NSDB %s, and not in the gateway", e.NSDB)
	}
	fileset, err := e.Build()
	if err != nil {
		return "", err
	}
	fsls := slices.Clone(fileset.FSLs)
	readOnly := func(l fedfs.FSL) bool { return !l.Writable }
	if !slices.ContainsFunc(fsls, func(l fedfs.FSL) bool { return l.Writable }) {
		options = options.With(mountopt.MustParse("ro"))
	} else if !options.Has("ro") && slices.ContainsFunc(fsls, readOnly) {
		fsls = slices.DeleteFunc(fsls, readOnly)
		s.note(e.Path, false, "its read-only locations are not written, since automount would mount them for writing")
	}
	order := func(a, b fedfs.FSL) int {
		return cmp.Or(cmp.Compare(a.ReadRank, b.ReadRank), cmp.Compare(a.ReadOrder, b.ReadOrder))
	}
	slices.SortStableFunc(fsls, order)

	words, port := slices.Collect(options.All()), fsls[0].Location.Server.Port()
	if port != fedfs.NFSPort {
		words = append(slices.DeleteFunc(words, func(w string) bool { return strings.HasPrefix(w, "port=") }), fmt.Sprint("port=", port))
	}
	if order(fsls[0], fsls[len(fsls)-1]) != 0 {
		words = append(words, "use-weight-only") // or else a near server would beat a better one
	}
	value, weight := "", 0
	if len(words) > 0 {
		value = "-" + strings.Join(words, ",") + " "
	}
	_, name := e.Path.Split()
	for i, l := range fsls {
		path, err := quotePath(l.Location.Path, name == namespace.WildcardName)
		switch {
		case err != nil:
			return "", err
		case l.Location.Server.Port() != port:
			return "", errors.New("its locations have different ports, and an entry has one")
		case l.VarSub:
			return "", errors.New("a location has variables for the client to fill in")
		case i > 0 && order(l, fsls[i-1]) != 0:
			weight++
		}
		host := l.Location.Server.Host()
		switch ipv6 := strings.Contains(host, ":"); {
		case ipv6 && weight > 0:
			return "", fmt.Errorf("automount cannot read a weight after the IPv6 address %s; give that location a host name", host)
		case ipv6:
			host = "[" + host + "]"
		case weight > 0:
			host += fmt.Sprintf("(%d)", weight)
		}
		value += host + ":" + path + " "
	}
	if len(value) > maxAutomountEntry {
		return "", fmt.Errorf("automount ignores an entry of over %d bytes", maxAutomountEntry)
	}
	return strings.TrimSuffix(value, " "), nil
}

// quotePath leaves the first slash outside the quotes, where automount looks for it.
func quotePath(path pathname.Path, wildcard bool) (string, error) {
	text := path.String()[1:]
	if strings.ContainsFunc(text, isUnquotable) || strings.Contains(text, ":/") {
		return "", fmt.Errorf("a map cannot hold the path %q, for its double quote, control character or colon before a slash", path)
	}
	parts := []string{text}
	if wildcard {
		parts = strings.Split(text, "&")
	}
	for i, part := range parts {
		if part != "" && !plainText.MatchString(part) {
			parts[i] = `"` + part + `"`
		}
	}
	return "/" + strings.Join(parts, "&"), nil
}

// names returns the maps' names, with the master's last.
func (s *MapSet) names() []string {
	return append(slices.DeleteFunc(slices.Sorted(maps.Keys(s.files)), func(name string) bool { return name == masterFile }), masterFile)
}
