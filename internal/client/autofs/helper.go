package autofs

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/fedgate/fedgate/internal/client/lookup"
	"github.com/fedgate/fedgate/internal/client/mounter"
	"github.com/fedgate/fedgate/internal/client/statefile"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

// Serve does the mount helper's work when automount asks for dir. It runs in automount's
// process group, which alone may make and remove the directories of an autofs mount.
func Serve(ctx context.Context, dir string, warn func(error)) error {
	setup, err := setupOf(dir)
	if err != nil {
		return err
	}
	job := mounter.Job{Request: lookup.Request{Source: setup.Source, Options: setup.Options}, Dir: dir, Warn: warn}
	if dir == setup.Dir {
		return job.Run(ctx)
	}
	outlastReread(filepath.Dir(dir))
	if job.WithParent = true; !setup.Options.Has("nosymfollow") {
		job.Top = &setup.Source.Path
	}
	if job.Source.Path, err = setup.Source.Path.Join(strings.Split(strings.TrimPrefix(dir, setup.Dir+"/"), "/")...); err == nil {
		err = enter(ctx, job)
	}
	// After a failure automount refuses the name for a minute, whatever is added meanwhile.
	// If we report success and the mount point is gone, the caller gets ENOENT without that.
	if err != nil {
		if _, listed := readMap(filepath.Dir(dir))[filepath.Base(dir)]; !listed && removeName(dir) {
			warn(err)
			return nil
		}
	}
	return err
}

func removeName(dir string) bool {
	err := syscall.Rmdir(dir) // which fails on a mount without a word to its server
	return err == nil || err == syscall.ENOENT
}

func enter(ctx context.Context, job mounter.Job) error {
	result, err := job.Ask(ctx)
	if err != nil {
		return err
	}
	var (
		ended  []string
		linked bool
	)
	err = statefile.Locked(func() (err error) {
		if ended, err = updateMaps(job.Dir, result); result.Kind == pathinfo.Link && job.Top != nil {
			failed := makeLink(job.Dir, result.Target)
			linked, err = failed == nil, errors.Join(err, failed)
		}
		return err
	})
	for _, dir := range ended {
		err = errors.Join(err, rereadLater(dir))
	}
	switch {
	case result.Kind == pathinfo.Directory && err == nil:
		return reread(filepath.Dir(job.Dir))
	case result.Kind == pathinfo.Directory:
		return err
	case err != nil:
		job.Warn(err) // a full disk need not stop a mount
	}
	if linked {
		return nil
	} else if result.Kind == pathinfo.Junction {
		_ = os.Mkdir(job.Dir, 0o555) // in case the name has just gone from a listing to a wildcard
	}
	return job.Mount(ctx, result)
}

// updateMaps brings the map that dir is in up to date, and gives a directory its own. It
// returns the directories in whose maps a submount has ended.
func updateMaps(dir string, result lookup.Result) (ended []string, err error) {
	parent, name := filepath.Dir(dir), filepath.Base(dir)
	old := readMap(parent)
	next := maps.Clone(old)
	if result.Parent != nil {
		next = old.listing(*result.Parent)
		removeOldLinks(parent, *result.Parent)
		// What is no longer a directory goes back to the helper, once its submount has expired.
		if above := filepath.Dir(parent); result.Parent.Kind != pathinfo.Directory {
			if m := readMap(above); m[filepath.Base(parent)] {
				m[filepath.Base(parent)] = false
				ended, err = append(ended, above), m.write(above)
			}
		}
	}
	if result.Kind == pathinfo.Directory {
		if _, ok := mapKey(name); !ok {
			return nil, fmt.Errorf("automount cannot have a directory named %q in a map; give it a `fedgate client add` of its own", name)
		}
		if err := readMap(dir).listing(result.Answer).write(dir); err != nil {
			return nil, err
		}
		next[name] = true
	}
	for other, wasSubmount := range old {
		if wasSubmount && !next[other] && !slices.Contains(ended, parent) {
			ended = append(ended, parent)
		}
		if _, kept := next[other]; !kept && other != name {
			removeName(filepath.Join(parent, other))
		}
	}
	if makeNames(parent, next); len(old) > 0 && maps.Equal(old, next) {
		return ended, err
	}
	return ended, errors.Join(err, next.write(parent))
}

// makeNames lists the names of m in dir. Most are there, and no mount on one is touched.
func makeNames(dir string, m dirMap) {
	missing := maps.Clone(m)
	if file, err := os.Open(dir); err == nil {
		names, _ := file.Readdirnames(0) // which, unlike ReadDir, never looks at an entry
		for _, name := range names {
			delete(missing, name)
		}
		_ = file.Close()
	}
	for name := range missing {
		_ = os.Mkdir(filepath.Join(dir, name), 0o555)
	}
}
