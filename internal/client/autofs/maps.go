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
	"regexp"
	"slices"
	"strings"
	"time"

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

var (
	plainKey = regexp.MustCompile(`^[\w.-]+$`)
	// Quotes do not help with these, and backslashes are read wrongly.
	unreadable = regexp.MustCompile(`^\*$|["\\\p{Cc}]`)
	mapLine    = regexp.MustCompile(`(?m)^([\w.-]+|"[^"]+") -fstype=(autofs)?`)
)

// mapKey quotes a name. It reports false for one that automount cannot read from a map.
func mapKey(name string) (string, bool) {
	key := name
	if !plainKey.MatchString(name) {
		key = `"` + name + `"`
	}
	return key, len(key) <= maxMapKey && !unreadable.MatchString(name)
}

func mapFile(dir string) string { return mapDir + "/" + statefile.Name(dir) }

// dirMap is the names of a directory, and for each whether it is a submount.
type dirMap map[string]bool

func readMap(dir string) dirMap {
	text, _ := os.ReadFile(mapFile(dir)) // none is an empty one
	m := dirMap{}
	for _, line := range mapLine.FindAllStringSubmatch(string(text), -1) {
		m[strings.Trim(line[1], `"`)] = line[2] != ""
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

// write needs statefile's lock. It does not make automount read the map again.
func (m dirMap) write(dir string) error {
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
	file := mapFile(dir)
	if old, _ := os.ReadFile(file); string(old) == text.String() {
		return nil
	}
	modified := time.Unix(0, 0)
	if info, err := os.Stat(file); err == nil {
		modified = info.ModTime()
	}
	return statefile.WriteDated(file, []byte(text.String()), modified)
}
