package manage

import (
	"context"
	"errors"
	"fmt"
	"io"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/statedir"
)

// Offline is the operations on a state directory that no gateway is serving. It must be closed.
type Offline struct {
	*statedir.Dir
	by namespace.Author
	// stored is nil if the directory has no namespace that can be read.
	stored  *namespace.Namespace
	inGroup bool
}

// OpenOffline locks a state directory, and reads what it has.
func OpenOffline(ctx context.Context, path string, by namespace.Author) (o *Offline, err error) {
	o = &Offline{by: by}
	if o.Dir, err = statedir.Lock(path, zap.NewNop()); err != nil {
		return nil, err
	}
	if o.stored, o.inGroup, err = o.Stored(ctx); err != nil {
		return nil, errors.Join(err, o.Close())
	}
	return o, nil
}

// Restore makes a backup the directory's store, unless only to check it.
func (o *Offline) Restore(ctx context.Context, body io.Reader, check, force bool) (info BackupInfo, result Result, err error) {
	u, err := readBackup(o.Dir, body)
	if err != nil {
		return info, result, err
	}
	defer func() { _ = u.file.Close() }()
	if own, s, found := o.LatestBackup(); found && o.stored == nil && s.ID == u.image.ID && s.Head > u.image.Head {
		result.warn("the gateway's own backup %s is newer: it has %v", own.File, s)
	}
	if info, err = u.describe(o.stored, check); err != nil || check {
		return info, result, err
	}
	var (
		live namespace.Summary
		part *namespace.Part
	)
	if o.stored != nil {
		live = o.stored.Summary()
	}
	const forGroup = "when the gateway next starts, the backup replaces the whole group's namespace, unless that has changes which this gateway lacks"
	switch held, known := o.Held(); {
	case o.inGroup && !live.Unused && force:
		result.warn(forGroup)
	case force:
	case o.inGroup && !live.Unused:
		err = fmt.Errorf("%s belongs to a gateway of a group, whose namespace is in etcd: start the gateway, and restore through it\n"+
			"with --force, its local copy is kept, and %s", o.Path, forGroup)
	case o.stored != nil:
		err = u.image.Fits(live)
	case known && held != u.image.ID:
		err = fmt.Errorf("%s has served namespace %s, and the backup is of %s, so every mount would go stale; if that is meant, give --force", o.Path, held, u.image.ID)
	}
	if err == nil {
		part, err = o.Replace(ctx, u.image, live, o.by)
	}
	done, err := restored(part, err)
	done.Warnings = result.Warnings
	return info, done, err
}

// Reset lets the gateway start with a new, empty namespace.
func (o *Offline) Reset(ctx context.Context, force bool) (Result, error) {
	if o.stored != nil && !o.stored.Summary().Empty && !force {
		return Result{}, failure.Newf(failure.Exists, "%s holds %v; --force sets that aside, and every mount of it goes stale", o.Path, o.stored.Summary())
	}
	kept, err := o.Clear(ctx, "before-reset", true)
	return Result{Changed: true, Kept: kept}, err
}

// Pull has the gateway take its group's namespace when it starts.
func (o *Offline) Pull(ctx context.Context, r SettleRequest) (s Settlement, err error) {
	if o.stored == nil {
		return s, fmt.Errorf("%s holds no namespace, so the gateway takes etcd's when it starts", o.Path)
	}
	if s.Ours = o.stored.Summary(); !r.DryRun {
		s.Changed = true
		s.Kept, err = o.Clear(ctx, "before-pull", false)
	}
	return s, err
}
