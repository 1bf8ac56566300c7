package gateway

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/store"
	"github.com/fedgate/fedgate/internal/store/boltstore"
)

// storeFile is the name of the bbolt store in the state directory.
const storeFile = "fedgate.db"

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
	st, err := boltstore.Open(filepath.Join(g.cfg.State, storeFile))
	if err == nil {
		g.onShutdown(func(context.Context) error { return st.Close() })
		g.ns, err = namespace.Open(ctx, namespace.Config{Store: st})
	}
	switch {
	case errors.Is(err, store.ErrDamaged):
		return fmt.Errorf("%w; it was left untouched: move it aside and restore a backup", err)
	case errors.Is(err, namespace.ErrNewerFormat):
		return fmt.Errorf("%w; it was left untouched: upgrade fedgate", err)
	}
	return err
}
