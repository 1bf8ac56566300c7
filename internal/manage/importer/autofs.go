package importer

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"path"
	"slices"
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
	// Sources holds a master map or a single sun map, then any dumps from LDAP or NIS that hold
	// maps which it names. The first may be a dump itself: LDIF, or from automount -m or FreeIPA.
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
	result, err := r.convert(first, cfg.Variables)
	if err == nil && len(result.Junctions) > 0 && cfg.Under.IsRoot() && !first.isMaster() && !first.isDirect() {
		result.NoMountPoint = true
	}
	return result, err
}

type autofsReader struct {
	*collector
	maps *mapFinder
	// mountPoints holds the indirect mount points that are taken, and nulled those
	// whose next entry is to be ignored.
	mountPoints, nulled map[string]manifest.Source
	// keys holds where each key was first seen, by mount point. An entry that is left
	// out still keeps a later one from counting.
	keys map[mapKey]manifest.Source
	// missed holds the keys that were left out, each with the index of its finding.
	missed map[mapKey]int
	// reading holds the maps that led to the one being read.
	reading []*autofsMap
	entries int
	err     error
}

type mapKey struct{ mountPoint, key string }

func newAutofsReader(under pathname.Path) *autofsReader {
	c := newCollector(under)
	return &autofsReader{
		collector: c, maps: newMapFinder(c), mountPoints: map[string]manifest.Source{}, nulled: map[string]manifest.Source{},
		keys: map[mapKey]manifest.Source{}, missed: map[mapKey]int{},
	}
}

// scope is what a map's entries get from the entry that names the map.
type scope struct {
	mountPoint string
	options    optionText
	variables  map[string]string
	// keepColons is --no-slashify-colons.
	keepColons bool
	// defined names the variables that have a -D in a map on the way here. A nested map cannot change them.
	defined []string
	// laterPart says that this is a part of a multi map, with other options than the first.
	laterPart bool
}

func (r *autofsReader) convert(first *autofsMap, variables map[string]string) (*Result, error) {
	s := scope{variables: map[string]string{}}
	maps.Copy(s.variables, variables)
	if first.isMaster() {
		r.readMaster(first, s)
	} else {
		if first.isDirect() {
			s.mountPoint = directMaps
		}
		s.options = r.maps.global
		r.readMap(first, s)
	}
	r.maps.reportUnused()
	if err := errors.Join(r.err, r.maps.err); err != nil {
		return nil, err
	}
	r.explainMissed()
	return r.finishMounts(), nil
}

func (m *autofsMap) isDirect() bool { return strings.HasPrefix(m.firstEntry().key, "/") }

// each calls read for m's entries, within the limits.
func (r *autofsReader) each(m *autofsMap, read func(mapEntry) error) {
	m.used = true
	r.reading = append(r.reading, m)
	defer func() { r.reading = r.reading[:len(r.reading)-1] }()
	// A map's wildcard comes after its other keys, and after the maps that it includes.
	for e := range wildcardsLast(m.entries) {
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

func wildcardsLast(entries []mapEntry) iter.Seq[mapEntry] {
	return func(yield func(mapEntry) bool) {
		for _, wildcards := range []bool{false, true} {
			for _, e := range entries {
				if (e.key == namespace.WildcardName) == wildcards && !yield(e) {
					return
				}
			}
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
	if s.mountPoint != directMaps {
		r.markMountPoint(s.mountPoint)
	}
	r.Junctions = slices.Grow(r.Junctions, len(m.entries))
	r.each(m, func(e mapEntry) error {
		if name, ok := e.include(); ok && e.fault == nil {
			r.warnOfQuirk(e, includeQuirk(e))
			return r.readNamed(name, e.at, s)
		}
		key := mapKey{s.mountPoint, e.key}
		if s.mountPoint == directMaps {
			key.key = path.Clean(e.key)
		}
		first, repeated := r.keys[key]
		if repeated {
			return fmt.Errorf("the key is already defined at %s, and the first definition counts", first)
		}
		if len(e.words) > 0 && e.fault == nil && e.quirk == "" { // automount does not see the others
			r.keys[key] = e.at
		}
		junctions := len(r.Junctions)
		if err := r.readEntry(e, s); err != nil {
			r.leaveOut(e.at, "%.100q: %v", e.key, err)
		}
		wildcard, masked := r.keys[mapKey{s.mountPoint, namespace.WildcardName}]
		switch last := len(r.Findings) - 1; {
		case len(r.Junctions) == junctions && last >= 0 && r.Findings[last].Source == e.at:
			r.missed[key] = last
		case masked && e.key != namespace.WildcardName && s.mountPoint != directMaps:
			r.warn(e.at, "%.100q: automount tries the * at %s first, and this entry only if that mount fails; the gateway uses this entry", e.key, wildcard)
		}
		return nil
	})
}

// explainMissed says where the names lead that were left out beside a wildcard.
func (r *autofsReader) explainMissed() {
	wildcards := map[string]manifest.Entry{}
	for _, e := range r.Junctions {
		if dir, name := e.Path.Split(); name == namespace.WildcardName {
			wildcards[dir.String()] = e
		}
	}
	for k, i := range r.missed {
		dir := path.Join(r.under.String(), k.mountPoint)
		own, err := pathname.Parse(dir + "/" + k.key)
		_, taken := r.paths[own]
		if e, ok := wildcards[dir]; ok && err == nil && !taken && pathname.CheckName(k.key) == nil {
			r.Findings[i].Reason += fmt.Sprintf("; through the wildcard, the name now leads to %.300s", strings.ReplaceAll(e.Describe(), "&", k.key))
		}
	}
}

func (r *autofsReader) warnOfQuirk(e mapEntry, quirk string) {
	if quirk = cmp.Or(e.quirk, quirk); quirk != "" {
		r.warn(e.at, "%.100q is imported as it was meant, but %s", e.key, quirk)
	}
}

func (r *autofsReader) readEntry(e mapEntry, s scope) error {
	wildcard, direct := e.key == namespace.WildcardName, s.mountPoint == directMaps
	dir, key := s.mountPoint+"/"+e.key, e.key
	switch {
	case e.fault != nil:
		return e.fault
	case direct && !strings.HasPrefix(e.key, "/"):
		return errors.New("the keys of a direct map are absolute paths")
	case direct:
		dir = e.key
		r.markMountPoint(dir)
	case strings.Contains(e.key, "/") || e.key == "":
		return errors.New("the keys of an indirect map are single names")
	case wildcard:
		key = keyMark
	case e.key[0] == '*' && !e.quoted:
		return errors.New("autofs has no patterns, only the key * alone")
	}
	words, err := expand(e.words, key, s)
	if err != nil {
		return err
	}
	mounts, err := parseMounts(words, func(own optionText) optionText { return r.combine(s.options, own) })
	if err != nil {
		return err
	}
	junctions, quirk := len(r.Junctions), ""
	for _, m := range mounts {
		if err := r.addMount(e, dir, m, s); err != nil && m.offset != "" {
			r.leaveOut(e.at, "%.100q, offset %.100q: %v", e.key, "/"+m.offset, err)
		} else if err != nil {
			r.leaveOut(e.at, "%.100q: %v", e.key, err)
		}
		quirk = cmp.Or(quirk, mountQuirk(e, m, s))
	}
	if len(r.Junctions) > junctions {
		r.warnOfQuirk(e, quirk)
	}
	return nil
}

// combine adds an entry's options to its map's, or a map's to the global ones.
func (r *autofsReader) combine(outer, own optionText) optionText {
	if r.maps.replaceOptions && own.written != "" {
		return own
	}
	return outer.with(own)
}

func (r *autofsReader) addMount(e mapEntry, dir string, m mount, s scope) error {
	wildcard, nested := e.key == namespace.WildcardName, r.options(m.options.used).fstype == "autofs"
	switch {
	case len(m.locations) == 0:
		return errors.New("it has no location")
	case wildcard && (m.offset != "" || nested):
		return errors.New("a wildcard junction has no mounts below it; list the keys")
	case nested:
		s.mountPoint = path.Clean(dir + "/" + m.offset)
		options := slices.DeleteFunc(splitOptions(m.options.used), func(o string) bool { return strings.HasPrefix(o, "fstype=") })
		if len(options) == 0 && len(s.defined) > 0 {
			r.warnOfQuirk(e, "automount passes no variable on to a nested map that has no other option than fstype")
		}
		return r.readNamed(strings.TrimPrefix(joinType(m.locations)[0], ":"), e.at, r.below(s, options))
	}
	return r.addNFS(e.at, dir+"/"+m.offset, m.locations, m.options, wildcard)
}

// below returns the scope of a map that is named with options.
func (r *autofsReader) below(s scope, options []string) scope {
	var others []string
	outer := s.defined
	s.defined = slices.Clip(outer)
	s.variables, s.keepColons, s.laterPart = maps.Clone(s.variables), false, false
	for _, option := range options {
		option = strings.TrimPrefix(option, "-")
		if name, value, ok := strings.Cut(option, "="); ok && strings.HasPrefix(name, "D") {
			if !slices.Contains(outer, name[1:]) {
				s.variables[name[1:]], s.defined = value, append(s.defined, name[1:])
			}
		} else if strings.HasSuffix(option, "-slashify-colons") {
			s.keepColons = strings.HasPrefix(option, "-no-")
		} else if !slices.Contains(forAutomounter, name) || name == "defaults" || name == "bg" {
			others = append(others, option)
		}
	}
	s.options = r.combine(r.maps.global, optionsIn(strings.Join(others, ",")))
	return s
}
