package statedir

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
)

const (
	upkeepEvery = time.Second
	// retryEvery spaces out the attempts at a chore that has failed, and trimEvery the looks at the history's age.
	retryEvery = 30 * time.Second
	trimEvery  = time.Hour
	// settleTime is how long a gateway follows etcd before it trusts the list of the others. After
	// a restore into an empty cluster, they need a moment to put themselves on it.
	settleTime = 5 * time.Second
	// restlessTime is how long a backup waits for a pause between changes.
	restlessTime = time.Minute
	// stopTime is how long a backup may hold up a stop.
	stopTime = 10 * time.Second
)

// upkeep does the chores that no command asks for: it migrates, trims and backs up.
type upkeep struct {
	stop   context.CancelFunc
	worker sync.WaitGroup
	// oldFormat and noBackup say why that is so, if it is.
	oldFormat, noBackup atomic.Pointer[error]
	// backedUp is the last state that needs no backup. It is the worker's while that runs.
	backedUp namespace.Stamp
	// later is a backup that was ahead of the store at the start, when that was at behind.
	later  string
	behind namespace.Stamp
}

func (u *upkeep) close() {
	if u.stop != nil {
		u.stop()
		u.worker.Wait()
	}
}

// startUpkeep does at once what must come before the first change.
func (d *Dir) startUpkeep(ctx context.Context) {
	var (
		held             namespace.Summary
		trimmed          time.Time
		migrate, backups = time.Time{}, time.Now() // when next due
	)
	first := func(ctx context.Context, s namespace.Summary) {
		if s.ID != held.ID && d.hold(s.ID) == nil {
			held = s
		}
		if s.Format < namespace.FormatVersion && time.Now().After(migrate) {
			err := d.migrate(ctx)
			if last := d.upkeep.oldFormat.Swap(&err); err != nil && d.Group == nil {
				if migrate = retryTime(err); last == nil || *last == nil {
					d.log.Error("the store keeps format 1, and so no history", zap.Error(err))
				}
			}
		}
	}
	for _, dir := range []string{"", keptDir, backupDir} {
		entries, _ := os.ReadDir(d.File(dir))
		for _, e := range entries {
			if strings.HasPrefix(e.Name(), backup.TempPrefix) {
				_ = os.Remove(d.File(filepath.Join(dir, e.Name())))
			}
		}
	}
	d.noticeOlderStore()
	first(ctx, d.Namespace.Summary())
	ctx, d.upkeep.stop = context.WithCancel(context.WithoutCancel(ctx))
	d.upkeep.worker.Go(func() {
		for before := d.Namespace.Summary(); ; {
			select {
			case <-ctx.Done():
				return
			case <-time.After(upkeepEvery):
			}
			if lost, err := d.watchStore(ctx); lost {
				d.upkeep.noBackup.Store(&err)
				continue
			}
			s := d.Namespace.Summary()
			first(ctx, s)
			if time.Since(trimmed) > min(trimEvery, d.cfg.HistoryAge) || s.HistoryBytes > d.cfg.HistoryBytes && s.Head != before.Head {
				trimmed = time.Now()
				if err := d.Namespace.Trim(ctx, d.cfg.HistoryAge, d.cfg.HistoryBytes); err != nil {
					d.log.Debug("the history was not trimmed", zap.Error(err)) // what keeps changes from the store shows elsewhere
				}
			}
			switch calm := s.Head == before.Head; {
			case d.cfg.Backups == 0 || s.Unused || s.Head == d.upkeep.backedUp:
				if time.Now().After(backups) {
					backups = time.Now()
				}
			case calm && time.Now().After(backups), time.Since(backups) > restlessTime:
				err := d.backUp(ctx, s)
				backups = time.Now().Add(d.rest())
				if last := d.upkeep.noBackup.Swap(&err); err == nil {
					d.upkeep.backedUp = s.Head
				} else if backups = retryTime(err); ctx.Err() == nil && (last == nil || *last == nil) {
					d.log.Error("the gateway cannot make its own backup", zap.Error(err))
				}
			}
			before = s
		}
	})
}

// retryTime returns when to try a chore again. A look at the disk's room costs nothing.
func retryTime(failure error) time.Time {
	if errors.Is(failure, errNoRoom) {
		return time.Now()
	}
	return time.Now().Add(retryEvery)
}

// migrate keeps the store as it is, and then brings it to the newest format.
func (d *Dir) migrate(ctx context.Context) (err error) {
	var file string
	if single, ok := d.store.(*boltstore.Store); ok {
		if err = d.roomForCopy(); err == nil {
			file, err = d.newFile(keptDir, "-format-1-"+storeFile)
		}
		if err == nil {
			err = backup.WriteFile(file, func(f *os.File) error { return single.CopyTo(f) })
		}
	} else {
		old, listErr := d.oldGateways(ctx)
		switch standing := d.Group.Standing(); {
		case listErr != nil:
			return listErr
		case len(old) > 0:
			return errors.New(waitingFor(old))
		case time.Since(standing.Since) < settleTime || len(standing.Disputes) > 0 || d.Group.Problem() != nil:
			return errors.New("no gateway of an older release is left, and the format changes as soon as etcd has taken changes for a few seconds")
		}
		err = d.Namespace.Snapshot(ctx, func(records store.Records) (err error) {
			file, err = d.keep("format-1", records, namespace.Summary{})
			return err
		})
	}
	if err != nil {
		return fmt.Errorf("a copy of the store cannot be kept before it is migrated: %w; make room there", err)
	}
	if err = d.Namespace.Migrate(ctx); err != nil {
		if d.Namespace.Summary().Format < namespace.FormatVersion && d.Group == nil {
			_ = os.Remove(file) // the next attempt makes another
		}
		return err
	}
	d.log.Info("the store has been migrated", zap.Int("format", namespace.FormatVersion), zap.String("kept", file))
	return nil
}

// oldGateways returns the gateways of the group that cannot follow the newest format.
func (d *Dir) oldGateways(ctx context.Context) (names []string, err error) {
	group, err := d.Group.Group(ctx)
	for _, g := range group {
		if g.Format < namespace.FormatVersion {
			names = append(names, g.Name)
		}
	}
	return names, err
}

func waitingFor(gateways []string) string {
	return fmt.Sprintf("the group waits for %s to be upgraded; for a gateway that is gone, run `fedgate group forget NAME`", strings.Join(gateways, ", "))
}
