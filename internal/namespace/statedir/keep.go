package statedir

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
)

// This file saves whatever is about to be replaced. Nothing deletes what it has kept.

// timeLayout makes the names of files sort by age.
const timeLayout = "20060102T150405.000000Z"

// newFile returns a name in a subdirectory, which it makes.
func (d *Dir) newFile(dir, suffix string) (string, error) {
	path := d.File(filepath.Join(dir, time.Now().UTC().Format(timeLayout)+suffix))
	return path, os.MkdirAll(filepath.Dir(path), 0o700)
}

// keep writes records as a backup, and names the file. It returns "" in place of one of a
// namespace that was never used, or of the state that is to replace them.
func (d *Dir) keep(reason string, records store.Records, next namespace.Summary) (string, error) {
	s, err := namespace.Glance(records)
	if err == nil && (s.Unused || s.ID == next.ID && s.Head == next.Head) {
		return "", nil
	}
	path, err := d.newFile(keptDir, "-"+reason+".backup")
	if err == nil {
		err = backup.WriteFile(path, func(f *os.File) error { return backup.Write(f, records) })
	}
	if err != nil {
		return "", fmt.Errorf("keeping what would be replaced: %w", err)
	}
	d.log.Warn("kept a state that is being replaced", zap.String("file", path))
	return path, nil
}

// setAside moves a file among those that are kept.
func (d *Dir) setAside(path, reason string) (string, error) {
	aside, err := d.newFile(keptDir, "-"+reason+"-"+filepath.Base(path))
	if err == nil {
		err = os.Rename(path, aside)
	}
	return aside, err
}

// Restore replaces the open namespace with an image, and returns the history's record of that.
func (d *Dir) Restore(ctx context.Context, image namespace.Image, by namespace.Author, force bool) (*namespace.Part, error) {
	if d.Group != nil && image.Format > d.Namespace.Summary().Format {
		if old, _ := d.oldGateways(ctx); len(old) > 0 { // if etcd cannot be asked, the restore says so
			return nil, fmt.Errorf("what would be restored %w: %s", namespace.ErrOldFormat, waitingFor(old))
		}
	}
	if d.Group == nil {
		d.replacing.Lock()
		defer d.replacing.Unlock()
		if err := d.rescue(ctx); err != nil {
			return nil, err
		}
	}
	by.Gateway = d.Name()
	return d.Namespace.Restore(ctx, namespace.Restoration{Image: image, By: by, Force: force, Keep: func(records store.Records) (string, error) {
		return d.keep("before-restore", records, namespace.Summary{})
	}})
}
