package gateway

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
)

// The files in the state directory: a single gateway's store, and the local copy of a group's.
const (
	storeFile = "fedgate.db"
	copyFile  = "etcd-copy.db"
)

// lockState makes the state directory this process's own. The kernel drops the
// lock when the process dies.
func (g *Gateway) lockState(context.Context) error {
	if err := os.MkdirAll(g.cfg.State, 0o700); err != nil {
		return fmt.Errorf("making the state directory: %w; choose another with --state", err)
	}
	dir, err := os.Open(g.cfg.State)
	if err != nil {
		return fmt.Errorf("opening the state directory: %w; choose another with --state", err)
	}
	g.onShutdown(func(context.Context) error { return dir.Close() })
	switch err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); {
	case errors.Is(err, syscall.EWOULDBLOCK):
		return fmt.Errorf("another gateway is already serving the state directory %s; stop it, or choose another with --state", g.cfg.State)
	case err != nil:
		return fmt.Errorf("locking %s: %w", g.cfg.State, err)
	}
	return nil
}

func (g *Gateway) openNamespace(ctx context.Context) error {
	open := g.openSingle
	if len(g.cfg.Etcd) > 0 {
		open = g.joinGroup
	}
	err := open(ctx)
	switch {
	case errors.Is(err, store.ErrDamaged):
		return fmt.Errorf("%w; it was left untouched: move it aside and restore a backup", err)
	case errors.Is(err, namespace.ErrNewerFormat):
		return fmt.Errorf("%w; it was left untouched: upgrade fedgate", err)
	}
	return err
}

func (g *Gateway) openSingle(ctx context.Context) error {
	path, copyPath := g.statePath(storeFile), g.statePath(copyFile)
	if !isPresent(path) && isPresent(copyPath) {
		return fmt.Errorf("%s belongs to a gateway of a group; give --etcd, or to go on alone from its local copy, rename %s to %s",
			g.cfg.State, copyFile, storeFile)
	}
	st, err := boltstore.Open(path)
	if err != nil {
		return err
	}
	g.onShutdown(func(context.Context) error { return st.Close() })
	g.ns, err = namespace.Open(ctx, namespace.Config{Store: st})
	return err
}

func (g *Gateway) statePath(name string) string { return filepath.Join(g.cfg.State, name) }

// isPresent counts a file that cannot be looked at, so that opening it tells why.
func isPresent(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, os.ErrNotExist)
}
