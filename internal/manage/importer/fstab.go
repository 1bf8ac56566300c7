package importer

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/textfile"
)

// Fstab reads the NFS lines of an fstab(5) file.
func Fstab(file string, under pathname.Path) (*Result, error) {
	text, err := textfile.Read(file)
	if err == nil {
		err = checkEntries(file, text)
	}
	if err != nil {
		return nil, err
	}
	return newCollector(under).readFstab(file, text), nil
}

func (c *collector) readFstab(file, text string) *Result {
	at := manifest.Source{File: file}
	for line := range strings.Lines(text) {
		at.Line++
		if fields := fstabFields(line); len(fields) > 0 {
			if err := c.addFstabLine(at, fields); err != nil {
				c.leaveOut(at, "%.100q: %v", fields[0], err)
			}
		}
	}
	return c.finishMounts()
}

func fstabFields(line string) []string {
	fields := strings.FieldsFunc(line, func(r rune) bool { return r == '\n' || strings.ContainsRune(blanks, r) })
	if i := slices.IndexFunc(fields, func(field string) bool { return field[0] == '#' }); i >= 0 {
		return fields[:i]
	}
	return fields
}

func isNFSType(fstype string) bool { return fstype == "nfs" || fstype == "nfs4" }

// isFstab reports whether a line of text mounts NFS as those of an fstab do.
func isFstab(text string) bool {
	for line := range strings.Lines(text) {
		if strings.Contains(line, "nfs") {
			if f := fstabFields(line); len(f) > 2 && strings.Contains(f[0], ":/") && f[1][0] == '/' && isNFSType(f[2]) {
				return true
			}
		}
	}
	return false
}

// forBoot matches the options that say whether and when a line of an fstab is mounted, or how a desktop shows it.
var forBoot = regexp.MustCompile(`^((no)?auto|nofail|_netdev|nouser|(x-systemd\.|x-gvfs-|comment=).*)$`)

// addFstabLine reads: source mount-point type [options [dump [pass]]].
func (c *collector) addFstabLine(at manifest.Source, fields []string) error {
	remote := strings.Contains(fields[0], ":/")
	switch {
	case !remote && !slices.ContainsFunc(fields, isNFSType):
		return nil // a local file system, which stays in the fstab
	case len(fields) < 3 || fields[1][0] != '/' || !isNFSType(fields[2]) && slices.ContainsFunc(fields, isNFSType),
		len(fields) > 4 && strings.Trim(strings.Join(fields[4:], ""), "0123456789") != "":
		return errors.New(`the line is not of the form host:/path /directory nfs options 0 0; write a blank in a path as \040, and none among the options`)
	case !isNFSType(fields[2]) && fields[2] != "auto":
		c.warn(at, "%.100q is not imported, since its type is %.50q", fields[0], fields[2])
		return nil
	}
	options := "fstype=" + strings.Replace(fields[2], "auto", "nfs", 1)
	if len(fields) > 3 {
		options += "," + strings.Join(slices.DeleteFunc(splitOptions(fields[3]), forBoot.MatchString), ",")
	}
	source, dir := decodeOctal(fields[0]), decodeOctal(fields[1])
	if strings.Contains(source, keyMark) {
		return fmt.Errorf("%w: a path holds a NUL", pathname.ErrBadChar)
	}
	c.markMountPoint(dir)
	return c.addNFS(at, dir, []string{source}, optionsIn(options), false)
}
