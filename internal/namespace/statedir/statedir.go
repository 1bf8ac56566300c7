// Package statedir keeps a gateway's state directory: its lock, and which store holds the
// namespace.
package statedir

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
)

// The files in the state directory: a single gateway's store, and the local copy of a group's.
const (
	storeFile = "fedgate.db"
	copyFile  = "etcd-copy.db"
)

// Dir is a state directory that this process has locked. It must be closed.
type Dir struct {
	Path string
	// Namespace is set by Open, and Group too unless the gateway is alone.
	Namespace *namespace.Namespace
	Group     *etcdstore.Store

	log   *zap.Logger
	lock  *os.File
	store store.Store
}

// Lock makes a state directory this process's own. The kernel drops the lock when the
// process dies.
func Lock(path string, log *zap.Logger) (*Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("making the state directory: %w; choose another with --state", err)
	}
	dir, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("opening the state directory: %w; choose another with --state", err)
	}
	if err = syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err == nil {
		return &Dir{Path: path, log: log, lock: dir}, nil
	}
	if _ = dir.Close(); errors.Is(err, syscall.EWOULDBLOCK) {
		return nil, fmt.Errorf("another gateway is already serving the state directory %s; stop it, or choose another with --state", path)
	}
	return nil, fmt.Errorf("locking %s: %w", path, err)
}

// Close closes the store, and gives up the lock.
func (d *Dir) Close() (err error) {
	if d.store != nil {
		err = d.store.Close()
	}
	return errors.Join(err, d.lock.Close())
}

// Open loads the namespace: from a group's etcd or, if that has no members, from the
// directory's own store. It fills in Copy and Identify.
func (d *Dir) Open(ctx context.Context, group etcdstore.Config) (err error) {
	if len(group.Members) > 0 {
		err = d.joinGroup(ctx, group)
	} else {
		err = d.openSingle(ctx)
	}
	switch {
	case errors.Is(err, store.ErrDamaged):
		return fmt.Errorf("%w; it was left untouched: move it aside and restore a backup", err)
	case errors.Is(err, namespace.ErrNewerFormat):
		return fmt.Errorf("%w; it was left untouched: upgrade fedgate", err)
	}
	return err
}

func (d *Dir) openSingle(ctx context.Context) error {
	path, copyPath := d.File(storeFile), d.File(copyFile)
	if !isPresent(path) && isPresent(copyPath) {
		return fmt.Errorf("%s belongs to a gateway of a group; give --etcd, or to go on alone from its local copy, rename %s to %s",
			d.Path, copyFile, storeFile)
	}
	st, err := boltstore.Open(path)
	if err != nil {
		return err
	}
	d.store = st
	d.Namespace, err = namespace.Open(ctx, namespace.Config{Store: st})
	return err
}

// File returns the path of a file in the directory.
func (d *Dir) File(name string) string { return filepath.Join(d.Path, name) }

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

// isPresent counts a file that cannot be looked at, so that opening it tells why.
func isPresent(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, os.ErrNotExist)
}
