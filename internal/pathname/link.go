package pathname

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"unicode/utf8"
)

// CheckTarget says why text cannot be the target of a symbolic link, if it cannot.
func CheckTarget(text string) error {
	switch {
	case text == "":
		return fmt.Errorf("%w: a link's target is empty", ErrBadName)
	case len(text) > MaxBytes:
		return fmt.Errorf("%w: a link's target has %d bytes, and the limit is %d", ErrTooLong, len(text), MaxBytes)
	case !utf8.ValidString(text) || strings.Contains(text, "\x00"):
		return fmt.Errorf("%w: the target %.80q is not UTF-8, or holds a NUL", ErrBadChar, text)
	}
	return nil
}

// TargetFor returns the shortest relative target that leads from a link to another path.
func TargetFor(link, to Path) string {
	dir, _ := link.Split()
	up, down := dir.Components(), to.Components()
	for len(up) > 0 && len(down) > 0 && up[0] == down[0] {
		up, down = up[1:], down[1:]
	}
	return path.Clean(strings.Join(append(slices.Repeat([]string{".."}, len(up)), down...), "/"))
}

// Follow returns where a link's target leads, judging by the text alone.
func Follow(link Path, target string) (Path, error) {
	if !path.IsAbs(target) {
		dir, _ := link.Split()
		target = dir.String() + "/" + target
	}
	return Parse(path.Clean(target))
}

// Rebase returns the path that p, which is within from, has once that is named to.
func Rebase(p, from, to Path) (Path, error) { return to.Join(p.Components()[from.Len():]...) }
