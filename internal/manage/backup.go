package manage

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"math"
	"os"
	"time"

	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
)

// RestoreRequest names a backup by the SHA256 of its BackupInfo.
type RestoreRequest struct {
	SHA256 string `json:"sha256"`
	// Force allows a namespace that is in use to be replaced.
	Force bool `json:"force,omitempty"`
}

// BackupInfo describes a backup that has been checked.
type BackupInfo struct {
	// SHA256 is the hash of the whole file, in hexadecimal.
	SHA256    string    `json:"sha256"`
	Namespace uuid.UUID `json:"namespace"`
	// Changed is the time of the last change that it holds.
	Changed     time.Time `json:"changed"`
	Directories int       `json:"directories"`
	Junctions   int       `json:"junctions"`
}

type uploadedBackup struct {
	file  *os.File
	sum   string
	image namespace.Image
}

// Backup returns everything that is stored. It goes through a file, so that a slow reader cannot hold up changes.
func (m *Manager) Backup(ctx context.Context) (_ io.ReadCloser, result Result, err error) {
	file, err := m.state.Spool()
	if err != nil {
		return nil, result, err
	}
	if err = m.ns.Snapshot(ctx, func(records store.Records) error { return backup.Write(file, records) }); err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		return nil, result, errors.Join(err, file.Close())
	}
	if standing, ok := m.state.Standing(); ok && standing.State != etcdstore.Current {
		result.warn("the gateway is not following etcd (%s), so the backup has its own copy, which may be out of date", standing.State)
	}
	return file, result, nil
}

// Upload checks a backup and, unless only to check, keeps it for Restore.
func (m *Manager) Upload(_ context.Context, body io.Reader, check bool) (info BackupInfo, err error) {
	u := &uploadedBackup{}
	if u.file, err = m.state.Spool(); err != nil {
		return info, err
	}
	// The checksum comes first, so that damage is reported as that.
	sum := sha256.New()
	if err = backup.Verify(io.TeeReader(body, io.MultiWriter(u.file, sum))); err == nil {
		u.sum = hex.EncodeToString(sum.Sum(nil))
		u.image, err = namespace.Check(func(yield func(store.Record, error) bool) {
			backup.Read(io.NewSectionReader(u.file, 0, math.MaxInt64))(yield)
		})
	}
	if err != nil || check {
		_ = u.file.Close()
	} else {
		m.keep(u)
	}
	if err != nil {
		// Not wrapped: it is not the gateway's own store that is damaged.
		return info, failure.Newf(failure.Refused, "%v; nothing was changed", err)
	}
	return BackupInfo{
		SHA256: u.sum, Namespace: u.image.ID, Changed: u.image.Head.Time(),
		Directories: u.image.Directories, Junctions: u.image.Junctions,
	}, nil
}

func (m *Manager) keep(u *uploadedBackup) {
	if old := m.uploaded.Swap(u); old != nil {
		_ = old.file.Close()
	}
}

// Restore replaces everything with the backup that was uploaded last.
func (m *Manager) Restore(ctx context.Context, request RestoreRequest) (Result, error) {
	u := m.uploaded.Load()
	if u == nil || u.sum != request.SHA256 || !m.uploaded.CompareAndSwap(u, nil) {
		return Result{}, failure.Newf(failure.NotFound, "that backup is not the last one uploaded; another restore may be under way")
	}
	defer func() { _ = u.file.Close() }()
	switch err := m.ns.Restore(ctx, u.image, request.Force); {
	case errors.Is(err, namespace.ErrOccupied):
		return Result{}, failure.Newf(failure.Exists, "%v; back that up, and give --force", err)
	case err != nil:
		return Result{}, err
	}
	m.log.Info("restored a backup", zap.Stringer("namespace", u.image.ID), zap.Int("junctions", u.image.Junctions), zap.String("sha256", u.sum))
	return Result{}, nil
}
