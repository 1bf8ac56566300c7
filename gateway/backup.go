package gateway

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"sync"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
)

// restorer holds the last upload until it is restored.
type restorer struct {
	g *Gateway

	mu   sync.Mutex
	last *uploadedBackup
}

type uploadedBackup struct {
	file  *os.File
	sum   string
	image namespace.Image
}

func (g *Gateway) routeBackup() {
	r := &restorer{g: g}
	g.closeOnShutdown(func() { r.keep(nil) })
	control.HandleBackup(g.control, g.backup)
	control.HandleUpload(g.control, r.upload)
	control.Handle(g.control, control.Restore, r.restore)
}

// spool returns a file in the state directory that is gone once it is closed.
func (g *Gateway) spool() (*os.File, error) {
	file, err := os.CreateTemp(g.cfg.State, "spool")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(file.Name()); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// backup goes through a file, so that a slow reader cannot hold up changes.
func (g *Gateway) backup(ctx context.Context) (_ io.ReadCloser, w control.Warnings, err error) {
	file, err := g.spool()
	if err != nil {
		return nil, w, err
	}
	if err = g.ns.Snapshot(ctx, func(records store.Records) error { return backup.Write(file, records) }); err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		return nil, w, errors.Join(err, file.Close())
	}
	if standing, ok := g.groupStanding(); ok && standing.State != etcdstore.Current {
		w.Warnings = []string{fmt.Sprintf("the gateway is not following etcd (%s), so the backup has its own copy, which may be out of date", standing.State)}
	}
	return file, w, nil
}

func (r *restorer) upload(_ context.Context, body io.Reader, check bool) (info control.BackupInfo, err error) {
	u := &uploadedBackup{}
	if u.file, err = r.g.spool(); err != nil {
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
		r.keep(u)
	}
	if err != nil {
		// Not wrapped: it is not the gateway's own store that is damaged.
		return info, &control.Error{Code: control.Refused, Message: err.Error() + "; nothing was changed"}
	}
	return control.BackupInfo{
		SHA256: u.sum, Namespace: u.image.ID, Changed: u.image.Head.Time(),
		Directories: u.image.Directories, Junctions: u.image.Junctions,
	}, nil
}

func (r *restorer) keep(u *uploadedBackup) {
	r.mu.Lock()
	old := r.last
	r.last = u
	r.mu.Unlock()
	if old != nil {
		_ = old.file.Close()
	}
}

func (r *restorer) take(sum string) (u *uploadedBackup) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.last != nil && r.last.sum == sum {
		u, r.last = r.last, nil
	}
	return u
}

func (r *restorer) restore(ctx context.Context, request control.RestoreRequest) (control.None, error) {
	u := r.take(request.SHA256)
	if u == nil {
		return control.None{}, &control.Error{Code: control.NotFound, Message: "that backup is not the last one uploaded; another restore may be under way"}
	}
	defer func() { _ = u.file.Close() }()
	switch err := r.g.ns.Restore(ctx, u.image, request.Force); {
	case errors.Is(err, namespace.ErrOccupied):
		return control.None{}, &control.Error{Code: control.Exists, Message: err.Error() + "; back that up, and give --force"}
	case err != nil:
		return control.None{}, err
	}
	r.g.log.Info("restored a backup", zap.Stringer("namespace", u.image.ID), zap.Int("junctions", u.image.Junctions), zap.String("sha256", u.sum))
	return control.None{}, nil
}
