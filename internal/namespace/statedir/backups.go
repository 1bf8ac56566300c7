package statedir

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
)

// restPerByte has the gateway's own backups write about a megabyte a second at most.
const restPerByte = time.Microsecond

// Spool returns a file in the directory that is gone once it is closed.
func (d *Dir) Spool() (*os.File, error) {
	file, err := os.CreateTemp(d.Path, "spool")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(file.Name()); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// Backup returns everything that is stored, and what is wrong with that. It is written out first,
// so that a slow reader cannot hold up changes: to a file or, if the disk is full, to memory.
func (d *Dir) Backup(ctx context.Context) (_ io.ReadCloser, warnings []string, _ error) {
	if standing, ok := d.Standing(); ok && standing.State != etcdstore.Current {
		warnings = append(warnings, fmt.Sprintf("the gateway is not following etcd (%s), so the backup has its own copy, which may be out of date", standing.State))
	}
	if file, err := d.Spool(); err == nil {
		if err = d.Namespace.Snapshot(ctx, func(records store.Records) error { return backup.Write(file, records) }); err == nil {
			_, err = file.Seek(0, io.SeekStart)
			return file, warnings, err
		}
		_ = file.Close()
	}
	var buffer bytes.Buffer
	write := func(records store.Records) error {
		buffer.Reset()
		return backup.Write(&buffer, records)
	}
	err := d.Namespace.Snapshot(ctx, write)
	if err != nil && ctx.Err() == nil {
		if own, openErr := os.Open(d.backupOf(d.Namespace.Summary())); openErr == nil { // unlike memory, it has the history
			return own, append(warnings, fmt.Sprintf("%v; so this is the gateway's own backup, which has every change", err)), nil
		}
		warnings = append(warnings, fmt.Sprintf("%v; so the backup was made from memory, and has the whole namespace but no history", err))
		err = d.Namespace.Dump(write)
	}
	return io.NopCloser(&buffer), warnings, err
}

// OwnBackup is a backup that the gateway made by itself.
type OwnBackup struct {
	File string    `json:"file"`
	Time time.Time `json:"time"`
}

// ownBackups returns them, the oldest first.
func (d *Dir) ownBackups() (all []OwnBackup) {
	entries, _ := os.ReadDir(d.File(backupDir)) // without the directory there are none
	for _, e := range entries {
		if made, err := time.Parse(timeLayout+".backup", e.Name()); err == nil {
			all = append(all, OwnBackup{d.File(filepath.Join(backupDir, e.Name())), made})
		}
	}
	return all
}

// newestBackup has the zero value if there is none.
func (d *Dir) newestBackup() OwnBackup {
	if all := d.ownBackups(); len(all) > 0 {
		return all[len(all)-1]
	}
	return OwnBackup{}
}

// LatestBackup returns the newest of the gateway's own backups that is whole, and of the namespace
// that the directory has served.
func (d *Dir) LatestBackup() (_ OwnBackup, _ namespace.Summary, found bool) {
	id, known := d.Held()
	for _, own := range slices.Backward(d.ownBackups()) {
		if s, err := examine(own.File, namespace.Survey); err == nil && (!known || s.ID == id) {
			return own, s, true
		}
	}
	return OwnBackup{}, namespace.Summary{}, false
}

// backupOf returns the newest of the gateway's own backups if that is whole and of the given state, or "".
func (d *Dir) backupOf(now namespace.Summary) string {
	path := d.newestBackup().File
	if s, err := examine(path, namespace.Glance); err != nil || s.ID != now.ID || s.Head != now.Head {
		return ""
	} else if _, err = examine(path, namespace.Survey); err != nil {
		return ""
	}
	return path
}

// rest returns how long to wait before the next backup.
func (d *Dir) rest() time.Duration {
	info, err := os.Stat(d.newestBackup().File)
	if err != nil {
		return 0
	}
	return min(time.Duration(info.Size())*restPerByte, d.cfg.BackupInterval)
}

// backUp makes a backup unless there is one of this state, and then thins them out.
func (d *Dir) backUp(ctx context.Context, now namespace.Summary) error {
	if err := d.roomForCopy(); err != nil {
		return err
	} else if d.backupOf(now) != "" {
		return nil
	}
	all := d.ownBackups()
	_, err := d.writeBackup(ctx)
	// So a state that has stood for an interval outlasts the next change.
	if n := len(all); err == nil && n > 1 && time.Since(all[n-2].Time) < d.cfg.BackupInterval {
		err, all = d.retire(all[n-1].File, now), all[:n-1]
	}
	for ; err == nil && len(all) >= d.cfg.Backups; all = all[1:] {
		err = d.retire(all[0].File, now)
	}
	return err
}

// backUpAtStop saves the last changes of a single gateway, which nothing but its store has.
func (d *Dir) backUpAtStop() {
	now := d.Namespace.Summary()
	if d.upkeep.stop == nil || d.Group != nil || d.cfg.Backups == 0 || now.Unused || now.Head == d.upkeep.backedUp || d.store.Problem() != nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), stopTime)
	defer cancel()
	if err := d.backUp(ctx, now); err != nil {
		d.log.Warn("the gateway's own backups lack its last changes", zap.Error(err))
	}
}

// noticeOlderStore finds out whether a single gateway's store is behind its newest backup, as a
// copy is that was put in its place. That backup then stays the newest until the next change.
func (d *Dir) noticeOlderStore() {
	now, path := d.Namespace.Summary(), d.newestBackup().File
	if s, err := examine(path, namespace.Glance); d.Group != nil || err != nil || s.ID != now.ID || s.Head <= now.Head {
		return
	} else if _, err = examine(path, namespace.Survey); err != nil {
		return
	}
	d.upkeep.later, d.upkeep.behind, d.upkeep.backedUp = path, now.Head, now.Head
	d.log.Warn("the store is older than the gateway's own backup; `fedgate status` says how to go on", zap.String("backup", path))
}

func (d *Dir) writeBackup(ctx context.Context) (path string, err error) {
	if path, err = d.newFile(backupDir, ".backup"); err != nil {
		return "", err
	}
	return path, backup.WriteFile(path, func(f *os.File) error {
		return d.Namespace.Save(ctx, func(records store.Records) error {
			_, err := f.Seek(0, io.SeekStart)
			return cmp.Or(err, f.Truncate(0), backup.Write(f, until(ctx, records)))
		})
	})
}

// retire deletes a backup, unless it may have changes that the namespace has lost.
func (d *Dir) retire(path string, now namespace.Summary) error {
	if old, err := examine(path, namespace.Glance); err == nil && (now.Lineage.Covers(old.Lineage) || old.Format == 1 && old.ID == now.ID) {
		return os.Remove(path)
	}
	aside, err := d.setAside(path, "not-continued")
	d.log.Warn("kept a backup of the gateway's own, since the namespace does not continue it", zap.String("file", aside))
	return err
}

func examine(path string, sumUp func(store.Records) (namespace.Summary, error)) (namespace.Summary, error) {
	file, err := os.Open(path)
	if err != nil {
		return namespace.Summary{}, err
	}
	defer func() { _ = file.Close() }()
	return sumUp(backup.Read(file))
}

// until ends records with an error when ctx ends.
func until(ctx context.Context, records store.Records) store.Records {
	return func(yield func(store.Record, error) bool) {
		for r, err := range records {
			if err = cmp.Or(err, ctx.Err()); !yield(r, err) || err != nil {
				return
			}
		}
	}
}
