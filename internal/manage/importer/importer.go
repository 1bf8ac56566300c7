// Package importer reads junctions from what other software keeps them in: exports
// files, autofs maps and their dumps, fstabs, and extended attributes. It also writes autofs maps.
//
// It only reads local files. It asks no name service and runs no program. An entry
// that cannot be a junction becomes a finding; an error means that a source could
// not be read at all.
package importer

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Result is what an import found. No junction is listed twice or lies below another.
type Result struct {
	Junctions []manifest.Entry
	Findings  []manifest.Finding
	// Mounts and Needs are set if the sources describe what clients mount.
	Mounts []ClientMount
	Needs  []Need
	// NoMountPoint says that the keys of a single indirect map became names in the root.
	NoMountPoint bool
}

// collector builds a Result.
type collector struct {
	Result
	// under is the directory that every path is put below.
	under pathname.Path
	paths map[pathname.Path]manifest.Source
	// unnormal holds the paths that are not in Unicode's NFC, by that form.
	unnormal map[string]pathname.Path
	// clientDirs holds where clients mount paths of the namespace.
	clientDirs map[pathname.Path]pathname.Path
	parsed     map[string]mountOptions
}

func newCollector(under pathname.Path) *collector {
	return &collector{
		under: under, paths: map[pathname.Path]manifest.Source{}, unnormal: map[string]pathname.Path{},
		clientDirs: map[pathname.Path]pathname.Path{}, parsed: map[string]mountOptions{},
	}
}

func (c *collector) leaveOut(at manifest.Source, format string, args ...any) {
	c.Findings = append(c.Findings, manifest.Finding{Source: at, Reason: fmt.Sprintf(format, args...), LeftOut: true})
}

func (c *collector) warn(at manifest.Source, format string, args ...any) {
	c.Findings = append(c.Findings, manifest.Finding{Source: at, Reason: fmt.Sprintf(format, args...)})
}

// add records a junction at path, which is relative to c.under, and reports whether
// it did. A path that ends in * makes a wildcard only if wildcard says so.
func (c *collector) add(e manifest.Entry, path string, wildcard bool) bool {
	var err error
	if e.Path, err = pathname.Parse(c.under.String() + "/" + path); err != nil {
		c.leaveOut(e.Source, "%v", err)
		return false
	}
	if _, name := e.Path.Split(); name == namespace.WildcardName && !wildcard {
		c.leaveOut(e.Source, "the name of %q is reserved for wildcard junctions", e.Path)
		return false
	}
	if e.Path.IsRoot() {
		c.leaveOut(e.Source, "the root cannot be a junction; give it a path with --under")
		return false
	}
	if first, ok := c.paths[e.Path]; ok {
		c.leaveOut(e.Source, "%q is already defined at %s, and the first definition counts", e.Path, first)
		return false
	}
	c.warnOfHidden(e.Source, e.Path)
	c.warnOfLookAlike(e.Source, e.Path)
	for _, l := range e.Locations {
		c.warnOfHidden(e.Source, l.Path)
	}
	for _, l := range e.FSLs {
		c.warnOfHidden(e.Source, l.At.Path)
	}
	c.paths[e.Path] = e.Source
	c.Junctions = append(c.Junctions, e)
	return true
}

// warnOfHidden looks for what comes from pasting text out of a document.
func (c *collector) warnOfHidden(at manifest.Source, path pathname.Path) {
	for name := range path.All() {
		if strings.TrimSpace(name) != name || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) || r == '“' || r == '”' }) {
			c.warn(at, "the name %+q is taken as it stands, with its unusual space, quote or invisible character", name)
		}
	}
}

func (c *collector) warnOfLookAlike(at manifest.Source, path pathname.Path) {
	text := path.String()
	normal := norm.NFC.String(text)
	other, ok := c.unnormal[normal]
	if normal != text && !ok {
		c.unnormal[normal] = path
		other, _ = pathname.Parse(normal)
		_, ok = c.paths[other]
	}
	if ok {
		c.warn(at, "%+q looks the same as %+q at %s, and differs only in Unicode normalisation; both are kept", path, other, c.paths[other])
	}
}

// finishMounts is finish for sources that describe what clients mount.
func (c *collector) finishMounts() *Result {
	r := c.finish()
	r.Mounts, r.Needs = c.clientMounts(), needs(r.Junctions)
	return r
}

func (c *collector) finish() *Result {
	c.Junctions = slices.DeleteFunc(c.Junctions, func(e manifest.Entry) bool {
		above, ok := manifest.JunctionAbove(c.paths, e.Path)
		if ok {
			c.leaveOut(e.Source, "%q is a mount under the mount %q, where clients have left the gateway; make the referral on that file server", e.Path, above)
		}
		return ok
	})
	return &c.Result
}

// newLocation takes a host with no port, and with or without brackets.
func newLocation(host string, port uint16, path string) (l fedfs.Location, err error) {
	if inner, ok := strings.CutPrefix(host, "["); ok && strings.HasSuffix(inner, "]") {
		host = inner[:len(inner)-1]
	}
	if l.Server, err = fedfs.NewServer(host, port); err == nil {
		l.Path, err = pathname.Parse(path)
	}
	return l, err
}

// filesIn returns the files of a drop-in directory in order, without dot files.
func filesIn(dir, suffix string) (paths []string, err error) {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if name := e.Name(); strings.HasSuffix(name, suffix) && name[0] != '.' && !e.IsDir() {
			paths = append(paths, filepath.Join(dir, name))
		}
	}
	return paths, err
}

func isDirectory(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}
