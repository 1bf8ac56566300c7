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
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
)

// backupShare is how many times as long as its last backup took the gateway rests before the next.
const backupShare = 100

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

// backUp makes a backup if the newest is of another state, and then thins them out.
func (d *Dir) backUp(ctx context.Context, now namespace.Summary) error {
	all := d.ownBackups()
	if len(all) > 0 {
		if newest, err := glanceAt(all[len(all)-1].File); err == nil && newest.ID == now.ID && newest.Head == now.Head {
			return nil
		}
	}
	// The backup must not take the room that changes need.
	if info, err := os.Stat(d.File(d.localFile())); err == nil && d.freeBytes() < uint64(info.Size())*3/2+minFreeBytes {
		return errors.New("the state directory has too little room")
	}
	path, err := d.newFile(backupDir, ".backup")
	if err == nil {
		err = backup.WriteFile(path, func(f *os.File) error {
			return d.Namespace.Save(ctx, func(records store.Records) error {
				_, err := f.Seek(0, io.SeekStart)
				return cmp.Or(err, f.Truncate(0), backup.Write(f, until(ctx, records)))
			})
		})
	}
	if n := len(all); err == nil && n > 1 && all[n-1].Time.Sub(all[n-2].Time) < d.cfg.BackupInterval {
		err, all = d.retire(all[n-1].File, now), all[:n-1]
	}
	for ; err == nil && len(all) >= d.cfg.Backups; all = all[1:] {
		err = d.retire(all[0].File, now)
	}
	return err
}

// retire deletes a backup, unless it may have changes that the namespace has lost.
func (d *Dir) retire(path string, now namespace.Summary) error {
	if old, err := glanceAt(path); err == nil && (now.Lineage.Covers(old.Lineage) || old.Format == 1 && old.ID == now.ID) {
		return os.Remove(path)
	}
	aside, err := d.setAside(path, "not-continued")
	d.log.Warn("kept a backup of the gateway's own, since the namespace does not continue it", zap.String("file", aside))
	return err
}

func glanceAt(path string) (namespace.Summary, error) {
	file, err := os.Open(path)
	if err != nil {
		return namespace.Summary{}, err
	}
	defer func() { _ = file.Close() }()
	return namespace.Glance(backup.Read(file))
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
