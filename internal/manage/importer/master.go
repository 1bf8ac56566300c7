package importer

import (
	"errors"
	"fmt"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
)

// firstEntry returns the first entry that is not an include, or else the zero one.
func (m *autofsMap) firstEntry() mapEntry {
	for _, e := range m.entries {
		if _, ok := e.include(); !ok {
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
		return kind == "" && strings.Contains(strings.ReplaceAll(word, `"`, ""), ":/")
	})
}

func (r *autofsReader) readMaster(m *autofsMap, s scope) {
	r.each(m, func(e mapEntry) error {
		if e.fault != nil {
			return e.fault
		}
		if name, ok := e.include(); ok {
			r.warnOfQuirk(e, includeQuirk(e))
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
	words, err := expand(e.words, "&", scope{keepColons: true})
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
	words = joinType(words)
	if kind, _, name := splitMapName(words[0]); kind == "multi" {
		words[0] = name
	}
	var first []string
	for part := 0; len(words) > 0; part++ {
		words = joinType(words)
		end := slices.Index(words[1:], "--") + 1
		if end == 0 {
			end = len(words)
		}
		options := masterOptions(words[1:end])
		if part == 0 {
			first = options
		}
		below := r.below(s, options)
		below.laterPart = !slices.Equal(options, first)
		if err := r.readNamed(words[0], e.at, below); err != nil {
			r.leaveOut(e.at, "%.100q: %v", e.key, err)
		} else if e.inFile {
			r.warnOfQuirk(e, masterQuirk(e, words[1:end]))
		}
		words = words[min(end+1, len(words)):]
	}
	return nil
}

// joinType makes one word of a map's type and name, between which a blank may stand
// in place of the colon or after it. It also joins a DN that has blanks after its commas.
func joinType(words []string) []string {
	for len(words) > 1 && words[1][0] != '-' {
		joint := ""
		if kind, _, name := splitMapName(strings.TrimSuffix(words[0], ":") + ":"); kind != "" && name == "" {
			words[0], joint = strings.TrimSuffix(words[0], ":"), ":"
		} else if !strings.HasSuffix(words[0], ",") || !strings.Contains(words[0], "=") {
			break
		}
		words[1] = words[0] + joint + words[1]
		words = words[1:]
	}
	return words
}

// masterOptions returns the options one by one, without those of the automounter that
// are short or have a number, and with each -D in one piece.
func masterOptions(words []string) (options []string) {
	text := definitionGap.ReplaceAllString(" "+strings.Join(words, " ")+" ", "$1-D")
	for _, option := range strings.FieldsFunc(timeouts.ReplaceAllString(text, " "), func(r rune) bool { return r == ',' || r == ' ' }) {
		name, long := strings.CutPrefix(option, "--")
		if !slices.Contains([]string{"-g", "-r", "-w", "-d", "-v"}, option) && (!long || !slices.Contains(forAutomounter, name)) {
			options = append(options, option)
		}
	}
	return options
}

var (
	timeouts      = regexp.MustCompile(`[ ,](-[tnP]|--(negative-|positive-)?timeout|--mode) *=? *\d+`)
	definitionGap = regexp.MustCompile(`([ ,])-D +`)
)
