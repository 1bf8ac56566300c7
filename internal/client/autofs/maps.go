// Package autofs has automount(8) mount a namespace.
//
// Each directory is a file map that lists its names and ends in a wildcard. Every entry
// runs our mount helper, which is told only the mount point, so that no name has to
// survive automount's parser as part of an entry. If the name proves to be a directory,
// the helper writes a map for it, makes its entry a submount, and returns without a mount.
// The kernel then asks automount again. A program map could not list anything.
package autofs

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/fedgate/fedgate/internal/client/statefile"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

// Device stands where the helper would get a source, if automount runs it.
const Device = "autofs"

const (
	mapDir    = statefile.Dir + "/maps"
	banner    = "# Written by `fedgate client`, which overwrites any change.\n"
	byHelper  = " -fstype=fedgate :" + Device
	submount  = " -fstype=autofs,browse file:"
	maxMapKey = 255
)

// mapKey quotes a name. It reports false for one that automount cannot read from a map.
func mapKey(name string) (string, bool) {
	key := name
	if name == "" || strings.ContainsFunc(name, needsQuotes) {
		key = `"` + name + `"`
	}
	return key, len(key) <= maxMapKey && name != "*" && !strings.ContainsFunc(name, unreadable)
}

func needsQuotes(r rune) bool {
	return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '_' && r != '.' && r != '-'
}

// unreadable is true where quotes do not help. Backslashes are read wrongly.
func unreadable(r rune) bool { return r == '"' || r == '\\' || unicode.IsControl(r) }

func mapFile(dir string) string { return mapDir + "/" + statefile.Name(dir) }

// dirMap is the names of a directory, and for each whether it is a submount.
type dirMap map[string]bool

func readMap(dir string) dirMap {
	text, _ := os.ReadFile(mapFile(dir)) // none is an empty one
	return parseMap(string(text))
}

func parseMap(text string) dirMap {
	m := dirMap{}
	for line := range strings.Lines(text) {
		end := " "
		if rest, quoted := strings.CutPrefix(line, `"`); quoted {
			line, end = rest, `" `
		}
		if name, entry, _ := strings.Cut(line, end); name != "*" && strings.HasPrefix(entry, "-fstype=") {
			m[name] = strings.HasPrefix(entry, "-fstype=autofs")
		}
	}
	return m
}

// listing returns the map for a new answer. Submounts stay such while they are directories.
func (m dirMap) listing(a pathinfo.Answer) dirMap {
	next := dirMap{}
	for name, isSubmount := range m {
		if isSubmount && a.Partial {
			next[name] = true
		}
	}
	for _, entry := range a.Entries {
		if _, ok := mapKey(entry.Name); ok {
			next[entry.Name] = m[entry.Name] && entry.Kind == pathinfo.Directory
		}
	}
	return next
}

func (m dirMap) text(dir string) string {
	var text strings.Builder
	text.WriteString(banner)
	for _, name := range slices.Sorted(maps.Keys(m)) {
		key, _ := mapKey(name)
		entry := byHelper
		if m[name] {
			entry = submount + mapFile(filepath.Join(dir, name))
		}
		fmt.Fprintln(&text, key+entry)
	}
	fmt.Fprintln(&text, "*"+byHelper)
	return text.String()
}

// write needs statefile's lock. It does not make automount read the map again.
func (m dirMap) write(dir string) error {
	file, text := mapFile(dir), m.text(dir)
	if old, _ := os.ReadFile(file); string(old) == text {
		return nil
	}
	modified := time.Unix(0, 0)
	if info, err := os.Stat(file); err == nil {
		modified = info.ModTime()
	}
	return statefile.WriteDated(file, []byte(text), modified)
}
