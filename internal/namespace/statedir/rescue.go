package statedir

import (
	"context"
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// This file saves a single gateway whose store is lost while it runs.

// watchStore reports whether that has happened, and if so, calls rescue.
func (d *Dir) watchStore(ctx context.Context) (lost bool, _ error) {
	if d.Group != nil || !errors.Is(d.store.Problem(), store.ErrDamaged) {
		return false, nil
	}
	d.replacing.Lock()
	defer d.replacing.Unlock()
	return true, d.rescue(ctx)
}

// rescue sets aside the file in a lost store's place, which the next start might serve though it
// is older, and makes sure of a backup for that start to name. The caller holds replacing.
func (d *Dir) rescue(ctx context.Context) error {
	problem := d.store.Problem()
	if !errors.Is(problem, store.ErrDamaged) {
		return nil
	}
	var errAside, errBackup error
	if path := d.File(storeFile); isPresent(path) {
		if path, errAside = d.setAside(path, "damaged"); errAside == nil {
			d.log.Warn("set aside the file in the store's place", zap.String("file", path))
		}
	}
	if now := d.Namespace.Summary(); d.rescued != now.Head {
		path := d.backupOf(now)
		if path == "" { // whatever the setting says, since memory has the only copy
			path, errBackup = d.writeBackup(ctx)
		}
		if errBackup == nil {
			d.rescued = now.Head
			d.log.Error("the store is lost, so changes are refused; `fedgate status` says how to go on, or if it finds no gateway, restart this one", zap.Error(problem), zap.String("backup", path))
		}
	}
	if err := errors.Join(errAside, errBackup); err != nil {
		return fmt.Errorf("saving the namespace from memory: %w", err)
	}
	return nil
}
