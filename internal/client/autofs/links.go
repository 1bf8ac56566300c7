package autofs

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

// makeLink puts a symbolic link in the place of a mount point. automount removes it when it is idle.
// Only the helper for that very name may do so, or another's mount could follow the link.
func makeLink(dir, target string) error {
	removeName(dir)
	return os.Symlink(target, dir)
}

// removeOldLinks removes the links that a directory's listing contradicts. One in use would never expire.
func removeOldLinks(dir string, listing pathinfo.Answer) {
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if e.Type() != fs.ModeSymlink {
			continue
		}
		link := filepath.Join(dir, e.Name())
		target, _ := os.Readlink(link)
		i := slices.IndexFunc(listing.Entries, func(listed pathinfo.Entry) bool { return listed.Name == e.Name() })
		if i < 0 && !listing.Partial || i >= 0 && listing.Entries[i].Target != target {
			_ = os.Remove(link) // unless it has just expired
		}
	}
}
