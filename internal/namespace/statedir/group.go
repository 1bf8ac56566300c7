package statedir

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
)

// Standing says, without waiting, how the gateway stands to etcd. A single
// gateway has ok false.
func (d *Dir) Standing() (standing etcdstore.Standing, ok bool) {
	if d.Group == nil {
		return standing, false
	}
	return d.Group.Standing(), true
}

func (d *Dir) joinGroup(ctx context.Context, cfg etcdstore.Config) error {
	cfg.Copy, cfg.Identify = d.File(copyFile), namespace.Identify
	moving, hadCopy := isPresent(d.File(storeFile)), isPresent(cfg.Copy)
	cfg.MustCatchUp = cfg.MustCatchUp || moving
	st, err := etcdstore.Open(ctx, cfg)
	if err != nil {
		return err
	}
	d.store, d.Group = st, st
	if d.Namespace, err = namespace.Open(ctx, namespace.Config{Store: st}); err == nil && moving {
		err = d.moveIntoEtcd(ctx)
	}
	if err != nil && !hadCopy {
		_ = os.Remove(cfg.Copy) // a start that failed must not tie the directory to this group
	}
	return err
}

// moveIntoEtcd restores the store that this gateway had when it was alone, unless
// that would lose something, and then sets its file aside.
func (d *Dir) moveIntoEtcd(ctx context.Context) error {
	path := d.File(storeFile)
	single, err := boltstore.Open(path)
	if err != nil {
		return err
	}
	moved := false
	err = single.Snapshot(ctx, func(records store.Records) error {
		image, err := namespace.Check(records)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		switch shared := d.Namespace.Summary(); {
		case shared.ID == image.ID && shared.Head >= image.Head:
			return nil
		case image.Unused:
			return nil
		}
		moved = true
		return d.Namespace.Restore(ctx, image, false)
	})
	if err = errors.Join(err, single.Close()); errors.Is(err, namespace.ErrOccupied) {
		return fmt.Errorf("%s was not moved into etcd: %w; choose another etcd-prefix, or move that file away to join the group as it is", path, err)
	} else if err != nil {
		return err
	}
	aside := path + ".before-etcd." + time.Now().UTC().Format("20060102T150405Z")
	if err := os.Rename(path, aside); err != nil {
		return err
	}
	if moved {
		d.log.Info("moved the namespace into etcd", zap.Stringer("namespace", d.Namespace.ID()), zap.String("old store", aside))
	} else {
		d.log.Warn("set the gateway's own store aside: it was never used, or etcd has a later state of it", zap.String("old store", aside))
	}
	return nil
}
