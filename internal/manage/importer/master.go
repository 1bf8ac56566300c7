package importer

import (
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
)

// firstEntry returns the first entry that is not an include, or else the zero one.
func (m *autofsMap) firstEntry() mapEntry {
	for _, e := range m.entries {
		if !strings.HasPrefix(e.key, "+") {
			return e
		}
	}
	return mapEntry{}
}

// isMaster tells a master map from a sun map by its first entry. That of a direct
// map starts with a slash too, but has a location.
func (m *autofsMap) isMaster() bool {
	e := m.firstEntry()
	return e.key == "" || e.key[0] == '/' && !slices.ContainsFunc(e.words, func(word string) bool {
		kind, _, _ := splitMapName(word)
		return kind == "" && strings.Contains(word, ":/")
	})
}

func (r *autofsReader) readMaster(m *autofsMap, s scope) {
	r.each(m, func(e mapEntry) error {
		if name, ok := strings.CutPrefix(e.key, "+"); ok {
			return r.includeMaster(e, name, s)
		}
		return r.readMountPoint(e, s)
	})
}

func (r *autofsReader) includeMaster(e mapEntry, name string, s scope) error {
	names := []string{name}
	if kind, _, dir := splitMapName(name); kind == "dir" {
		var err error
		if names, err = r.maps.dropIns(dir, e.at); errors.Is(err, os.ErrNotExist) {
			r.warn(e.at, "the directory %.200q does not exist", dir)
		} else if err != nil {
			return err
		}
	}
	for _, name := range names {
		switch m, err := r.maps.find(name, e.at, r.reading); {
		case errors.Is(err, errIncludesItself):
			// Stock master maps end so, whether or not a name service has more.
			r.warn(e.at, "%.100q is not looked up in NIS or LDAP; if they hold a master map, add a dump of it", e.key)
		case err != nil:
			return err
		default:
			r.readMaster(m, s)
		}
	}
	return nil
}

// readMountPoint reads: mount-point map [options] {-- map [options]}.
func (r *autofsReader) readMountPoint(e mapEntry, s scope) error {
	words, err := expand(e.words, "&", nil)
	switch {
	case err != nil:
		return err
	case !strings.HasPrefix(e.key, "/") || len(words) == 0:
		return errors.New("an entry of a master map has an absolute mount point and a map")
	}
	s.mountPoint = path.Clean(e.key)
	if words[0] == "-null" {
		r.nulled[s.mountPoint] = e.at
		return nil
	}
	if at, ok := r.nulled[s.mountPoint]; ok {
		delete(r.nulled, s.mountPoint)
		r.warn(e.at, "%.100q is not imported, since the -null at %s turns it off", e.key, at)
		return nil
	}
	if first, ok := r.mountPoints[s.mountPoint]; ok && s.mountPoint != directMaps {
		return fmt.Errorf("the mount point is already defined at %s, and the first definition counts", first)
	}
	r.mountPoints[s.mountPoint] = e.at
	if kind, _, name := splitMapName(words[0]); kind == "multi" {
		words[0] = name
	}
	for len(words) > 0 {
		end := slices.Index(words[1:], "--") + 1
		if end == 0 {
			end = len(words)
		}
		inner := s
		inner.options = inner.define(masterOptions(words[1:end]))
		if err := r.readNamed(words[0], e.at, inner); err != nil {
			r.leaveOut(e.at, "%.100q: %v", e.key, err)
		} else {
			r.warnOfOptions(e.at, inner.options)
		}
		words = words[min(end+1, len(words)):]
	}
	return nil
}

// masterOptions drops the automounter's short options, and those whose value is a
// word of its own.
func masterOptions(words []string) (options []string) {
	for i := 0; i < len(words); i++ {
		switch word := words[i]; word {
		case "-t", "--timeout", "-n", "--negative-timeout", "-P", "--positive-timeout", "--mode":
			i++
		case "-g", "-r", "-w", "-d", "-v":
		case "-D":
			if i++; i < len(words) {
				options = append(options, "D"+words[i])
			}
		default:
			if flag := strings.TrimRight(word, "=0123456789"); flag != "-t" && flag != "-n" {
				options = append(options, splitOptions(word)...)
			}
		}
	}
	return options
}
