package importer

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

const (
	// maxMapDepth bounds includes and nested maps.
	maxMapDepth = 16
	// maxMapEntries bounds the work for maps that name one another many times over.
	maxMapEntries = 4_000_000
	// directMaps is the mount point of maps whose keys are whole paths.
	directMaps = "/-"
)

// AutofsConfig says which maps to read.
type AutofsConfig struct {
	// Sources holds a master map or a single sun map, then any LDIF dumps that hold
	// maps which it names. The first may be such a dump itself.
	Sources []string
	// Master is the DN of the master map, for dumps that hold several.
	Master string
	// Variables holds the values of $NAME, as automount -D gives them.
	Variables map[string]string
	Under     pathname.Path
}

// Autofs reads automounter maps (auto.master(5), autofs(5)).
func Autofs(cfg AutofsConfig) (*Result, error) {
	r := newAutofsReader(cfg.Under)
	first, err := r.maps.open(cfg.Sources, cfg.Master)
	if err != nil {
		return nil, err
	}
	return r.convert(first, cfg.Variables)
}

type autofsReader struct {
	*collector
	maps *mapFinder
	// mountPoints holds the indirect mount points that are taken, and nulled those
	// whose next entry is to be ignored.
	mountPoints, nulled map[string]manifest.Source
	// reading holds the maps that led to the one being read.
	reading []*autofsMap
	entries int
	err     error
}

func newAutofsReader(under pathname.Path) *autofsReader {
	c := newCollector(under)
	return &autofsReader{collector: c, maps: newMapFinder(c), mountPoints: map[string]manifest.Source{}, nulled: map[string]manifest.Source{}}
}

// scope is what a map's entries get from the entry that names the map.
type scope struct {
	mountPoint string
	options    []string
	variables  map[string]string
}

func (r *autofsReader) convert(first *autofsMap, variables map[string]string) (*Result, error) {
	s := scope{variables: map[string]string{}}
	maps.Copy(s.variables, variables)
	if first.isMaster() {
		r.readMaster(first, s)
	} else {
		if strings.HasPrefix(first.firstEntry().key, "/") {
			s.mountPoint = directMaps
		}
		r.readMap(first, s)
	}
	r.maps.reportUnused()
	if err := errors.Join(r.err, r.maps.err); err != nil {
		return nil, err
	}
	return r.finish(), nil
}

// each calls read for m's entries, within the limits.
func (r *autofsReader) each(m *autofsMap, read func(mapEntry) error) {
	m.used = true
	r.reading = append(r.reading, m)
	defer func() { r.reading = r.reading[:len(r.reading)-1] }()
	for _, e := range m.entries {
		if r.entries++; r.err == nil && (r.entries > maxMapEntries || len(r.reading) > maxMapDepth) {
			r.err = fmt.Errorf("%s: the maps are over the limit of %d entries, or of %d maps inside one another", e.at, maxMapEntries, maxMapDepth)
		}
		if r.err != nil {
			return
		}
		if err := read(e); err != nil {
			r.leaveOut(e.at, "%.100q: %v", e.key, err)
		}
	}
}

// readNamed reads the sun map that a master entry, an include or a nested mount names.
func (r *autofsReader) readNamed(name string, at manifest.Source, s scope) error {
	m, err := r.maps.find(name, at, r.reading)
	if err == nil {
		r.readMap(m, s)
	}
	return err
}

func (r *autofsReader) readMap(m *autofsMap, s scope) {
	r.each(m, func(e mapEntry) error {
		if name, ok := strings.CutPrefix(e.key, "+"); ok {
			return r.readNamed(name, e.at, s)
		}
		return r.readEntry(e, s)
	})
}

func (r *autofsReader) readEntry(e mapEntry, s scope) error {
	wildcard, direct := e.key == namespace.WildcardName, s.mountPoint == directMaps
	path, key := s.mountPoint+"/"+e.key, e.key
	switch {
	case direct && !strings.HasPrefix(e.key, "/"):
		return errors.New("the keys of a direct map are absolute paths")
	case direct:
		path = e.key
	case strings.Contains(e.key, "/") || e.key == "":
		return errors.New("the keys of an indirect map are single names")
	case wildcard:
		key = keyMark
	case e.key[0] == '*':
		return errors.New("autofs has no patterns, only the key * alone")
	}
	words, err := expand(e.words, key, s.variables)
	if err != nil {
		return err
	}
	mounts, err := parseMounts(words)
	if err != nil {
		return err
	}
	for _, m := range mounts {
		if err := r.addMount(e, path, m, s); err != nil && m.offset != "" {
			r.leaveOut(e.at, "%.100q, offset %.100q: %v", e.key, "/"+m.offset, err)
		} else if err != nil {
			r.leaveOut(e.at, "%.100q: %v", e.key, err)
		}
	}
	return nil
}

func (r *autofsReader) addMount(e mapEntry, path string, m mount, s scope) error {
	wildcard := e.key == namespace.WildcardName
	options := slices.Concat(s.options, m.options)
	switch fstype := lastOption(options, "fstype"); {
	case len(m.locations) == 0:
		return errors.New("it has no location")
	case wildcard && (m.offset != "" || fstype == "autofs"):
		return errors.New("a wildcard junction has no mounts below it; list the keys")
	case fstype == "autofs":
		s.mountPoint, s.options = path+"/"+m.offset, slices.DeleteFunc(options, func(o string) bool { return o == "fstype=autofs" })
		r.warnOfOptions(e.at, s.define(m.options))
		return r.readNamed(strings.TrimPrefix(m.locations[0], ":"), e.at, s)
	case fstype != "" && fstype != "nfs" && fstype != "nfs4":
		return fmt.Errorf("the file system type %.50q is not NFS", fstype)
	}
	var port uint64
	if text := lastOption(options, "port"); text != "" {
		var err error
		if port, err = strconv.ParseUint(text, 10, 16); err != nil {
			return fmt.Errorf("the port %.50q is not a number up to 65535", text)
		}
	}
	contents, err := parseReplicas(m.locations, uint16(port), wildcard)
	if err != nil {
		return err
	}
	if r.add(manifest.Entry{Source: e.at, Contents: contents}, path+"/"+m.offset, wildcard) {
		r.warnOfOptions(e.at, m.options)
	}
	return nil
}

// define takes the variables out of options, and returns the others.
func (s *scope) define(options []string) (others []string) {
	s.variables = maps.Clone(s.variables)
	for _, option := range options {
		if name, value, ok := strings.Cut(strings.TrimPrefix(option, "-"), "="); ok && strings.HasPrefix(name, "D") {
			s.variables[name[1:]] = value
		} else {
			others = append(others, option)
		}
	}
	return others
}

// warnOfOptions reports the mount options that are lost: a referral has none, and
// the client uses those with which it mounted the gateway.
func (r *autofsReader) warnOfOptions(at manifest.Source, options []string) {
	var lost []string
	for _, option := range options {
		switch key, value, _ := strings.Cut(option, "="); key {
		case "fstype", "port": // used
		case "defaults", "rw", "hard", "intr", "nointr": // the default, or ignored by Linux
		case "browse", "nobrowse", "ghost", "nobind", "symlink", "strict", "strictexpire", "slave", "private", "shared",
			"timeout", "negative-timeout", "positive-timeout", "mode", "use-weight-only", "no-use-weight-only",
			"random-multimount-selection", "debug", "verbose": // for the automounter itself
		case "vers", "nfsvers":
			if !strings.HasPrefix(value, "4") {
				r.warn(at, "%.50q asks for an older NFS, but a referral leads to NFSv4; check that the server offers it, at the same path", option)
				continue
			}
			fallthrough
		default:
			lost = append(lost, strings.ReplaceAll(option, keyMark, "&"))
		}
	}
	if len(lost) > 0 {
		r.warn(at, "a referral cannot carry the mount options %.200q; clients use those of their mount of the gateway", strings.Join(lost, ","))
	}
}
