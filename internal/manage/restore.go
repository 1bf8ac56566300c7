package manage

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"os"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/statedir"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
)

// maxDifferences is how many differences a dry run lists.
const maxDifferences = 1000

// RestoreRequest names a backup by the SHA256 of its BackupInfo.
type RestoreRequest struct {
	SHA256 string `json:"sha256"`
	// Force allows a namespace that is in use to be replaced.
	Force bool `json:"force,omitempty"`
}

// BackupInfo describes a backup that has been checked.
type BackupInfo struct {
	// SHA256 is the hash of the whole file, in hexadecimal.
	SHA256 string `json:"sha256"`
	namespace.Summary
	// Live is what a restore would replace, if anything. LiveIsNewer says that it is a later
	// state of the same namespace.
	Live        *namespace.Summary `json:"live,omitempty"`
	LiveIsNewer bool               `json:"live_is_newer"`
	// Differences is what a restore would change, but for Omitted more. Only a check has them.
	Differences []manifest.Change `json:"differences,omitempty"`
	Omitted     int               `json:"omitted,omitempty"`
}

type uploadedBackup struct {
	file  *os.File
	sum   string
	image namespace.Image
}

// readBackup copies a backup into the state directory and checks it.
func readBackup(state *statedir.Dir, body io.Reader) (u *uploadedBackup, err error) {
	u = &uploadedBackup{}
	if u.file, err = state.Spool(); err != nil {
		return nil, err
	}
	// The checksum comes first, so that damage is reported as that.
	sum := sha256.New()
	if err = backup.Verify(io.TeeReader(body, io.MultiWriter(u.file, sum))); err == nil {
		u.sum = hex.EncodeToString(sum.Sum(nil))
		u.image, err = namespace.Check(backup.ReadAt(u.file))
	}
	if err != nil {
		_ = u.file.Close()
		// Not wrapped: it is not the gateway's own store that is damaged.
		return nil, failure.Newf(failure.Refused, "%v; nothing was changed", err)
	}
	return u, nil
}

// describe compares the backup with live, which may be nil.
func (u *uploadedBackup) describe(live *namespace.Namespace, differences bool) (BackupInfo, error) {
	info := BackupInfo{SHA256: u.sum, Summary: u.image.Summary}
	if live == nil || live.Summary().Unused {
		return info, nil
	}
	info.Live = new(live.Summary())
	if info.LiveIsNewer = info.Live.ID == info.ID && info.Live.Head > info.Head; !differences {
		return info, nil
	}
	restored, err := namespace.Read(u.image.Records)
	if err != nil {
		return info, err
	}
	info.Differences, info.Omitted = firstDifferences(live, restored)
	return info, nil
}

// firstDifferences lists what would change if next replaced old, and counts the rest.
func firstDifferences(old, next *namespace.Namespace) (_ []manifest.Change, omitted int) {
	all := manifest.Describe(namespace.Compare(old, next), nil)
	n := min(len(all), maxDifferences)
	return all[:n], len(all) - n
}

// Upload checks a backup and, unless only to check, keeps it for Restore.
func (m *Manager) Upload(_ context.Context, body io.Reader, check bool) (BackupInfo, error) {
	u, err := readBackup(m.state, body)
	if err != nil {
		return BackupInfo{}, err
	}
	if check {
		defer func() { _ = u.file.Close() }()
	} else {
		m.keep(u)
	}
	return u.describe(m.ns, check)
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
	part, err := m.state.Restore(ctx, u.image, m.begin(ctx).Author, request.Force)
	if err == nil {
		m.log.Info("restored a backup", zap.Stringer("namespace", u.image.ID), zap.Int("junctions", u.image.Junctions), zap.String("sha256", u.sum))
	}
	return restored(part, err)
}

func restored(part *namespace.Part, err error) (Result, error) {
	switch {
	case errors.Is(err, namespace.ErrOccupied):
		return Result{}, failure.Newf(failure.Exists, "%v; --dry-run shows the differences, and --force goes ahead and keeps what it replaces", err)
	case err != nil:
		return Result{}, err
	}
	return Result{Changed: true, Number: part.Change, Kept: part.Kept}, nil
}
