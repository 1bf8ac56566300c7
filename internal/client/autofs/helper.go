package autofs

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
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
	job.WithParent = true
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
	err = statefile.Locked(func() error { return updateMaps(job.Dir, result) })
	if result.Kind == pathinfo.Directory {
		// The map may have had the submount already, and automount missed that.
		return cmp.Or(err, touchMap(filepath.Dir(job.Dir)))
	} else if err != nil {
		job.Warn(err) // a full disk need not stop a mount
	}
	if result.Kind == pathinfo.Junction {
		_ = os.Mkdir(job.Dir, 0o555) // in case the name has just gone from a listing to a wildcard
	}
	return job.Mount(ctx, result)
}

// updateMaps brings the map that dir is in up to date, and gives a directory its own.
func updateMaps(dir string, result lookup.Result) error {
	parent, name := filepath.Dir(dir), filepath.Base(dir)
	old := readMap(parent)
	next := maps.Clone(old)
	if result.Parent != nil {
		next = old.listing(*result.Parent)
		if result.Parent.Kind != pathinfo.Directory {
			if err := endSubmount(parent); err != nil {
				return err
			}
		}
	}
	if result.Kind == pathinfo.Directory {
		if _, ok := mapKey(name); !ok {
			return fmt.Errorf("automount cannot have a directory named %q in a map; rename it, or give it a `fedgate client add` of its own", name)
		}
		if err := readMap(dir).listing(result.Answer).write(dir); err != nil {
			return err
		}
		next[name] = true
	}
	// automount would catch up only after the next look-up.
	for other := range old {
		if _, kept := next[other]; !kept && other != name {
			removeName(filepath.Join(parent, other))
		}
	}
	for other := range next {
		if _, had := old[other]; !had {
			_ = os.Mkdir(filepath.Join(parent, other), 0o555)
		}
	}
	return next.write(parent)
}

// endSubmount has the helper asked again for what is no longer a directory, once its
// submount has expired.
func endSubmount(dir string) error {
	m := readMap(filepath.Dir(dir))
	if !m[filepath.Base(dir)] {
		return nil
	}
	m[filepath.Base(dir)] = false
	return m.write(filepath.Dir(dir))
}
