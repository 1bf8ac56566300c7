// Package statedir keeps a gateway's state directory: its lock, the store that holds the
// namespace, the gateway's own backups, and a copy of whatever was replaced.
package statedir

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unicode"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
)

// The files in the state directory.
const (
	storeFile = "fedgate.db"   // a single gateway's store
	copyFile  = "etcd-copy.db" // the local copy of a group's
	heldFile  = "namespace-id" // the namespace that was served last
	// AuditFile is where the audit log is by default.
	AuditFile = "audit.log"
	keptDir   = "kept"
	backupDir = "backups"
)

// Config is what Open needs.
type Config struct {
	// Group has no members for a single gateway, but its Name counts in any case. What has to
	// do with the records and the local copy is filled in.
	Group etcdstore.Config
	// The history is trimmed to these.
	HistoryAge   time.Duration
	HistoryBytes uint64
	// Backups is how many of its own the gateway keeps. All but the newest are BackupInterval apart.
	Backups        int
	BackupInterval time.Duration
}

// Dir is a state directory that this process has locked. It must be closed.
type Dir struct {
	Path string
	// Namespace is set by Open, and Group too unless the gateway is alone.
	Namespace *namespace.Namespace
	Group     *etcdstore.Store

	cfg    Config
	log    *zap.Logger
	lock   *os.File
	store  store.Store
	upkeep upkeep
	// replacing keeps rescue from taking away the store that a restore has just put in place.
	replacing sync.Mutex
	rescued   namespace.Stamp // the state that rescue saved last
	theirs    atomic.Pointer[survey]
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
	if d.upkeep.close(); d.Namespace != nil {
		d.backUpAtStop() // first, since it may meet a damaged record
		_, err = d.watchStore(context.Background())
	}
	if d.store != nil {
		err = errors.Join(err, d.store.Close())
	}
	return errors.Join(err, syscall.Flock(int(d.lock.Fd()), syscall.LOCK_UN), d.lock.Close())
}

// Name returns the gateway's name.
func (d *Dir) Name() string { return d.cfg.Group.Name }

// Open loads the namespace, from the group's etcd or from the directory's own store.
func (d *Dir) Open(ctx context.Context, cfg Config) (err error) {
	if d.cfg = cfg; len(cfg.Group.Members) > 0 {
		err = d.joinGroup(ctx)
	} else {
		err = d.openSingle(ctx)
	}
	switch {
	case errors.Is(err, store.ErrDamaged):
		if _, held := d.held(); !held {
			_ = d.hold(unknownNamespace) // only a further guard
		}
		return fmt.Errorf("%w; it was left untouched\n%s", err, d.howToRestore())
	case errors.Is(err, namespace.ErrNewerFormat):
		return fmt.Errorf("%w; it was left untouched: upgrade fedgate", err)
	case errors.Is(err, namespace.ErrEmpty):
		return d.refuseEmpty()
	case err == nil:
		d.startUpkeep(ctx)
	}
	return err
}

func (d *Dir) openSingle(ctx context.Context) error {
	path := d.File(storeFile)
	_, held := d.held()
	switch {
	case isPresent(path):
	case isPresent(d.File(copyFile)):
		return fmt.Errorf("%s belongs to a gateway of a group; give --etcd, or to go on alone from its local copy, rename %s to %s",
			d.Path, copyFile, storeFile)
	case held:
		return namespace.ErrEmpty
	}
	st, err := boltstore.Open(path)
	if err != nil {
		return err
	}
	d.store = st
	d.Namespace, err = namespace.Open(ctx, namespace.Config{Store: st, MustExist: held})
	return err
}

// File returns the path of a file in the directory.
func (d *Dir) File(name string) string {
	path, _ := filepath.Abs(filepath.Join(d.Path, name)) // messages name it to people in other directories
	return cmp.Or(path, filepath.Join(d.Path, name))
}

// command returns a command line for this directory, as a message prescribes it.
func (d *Dir) command(words ...string) string {
	words = append([]string{"fedgate", "--state", d.File("")}, words...)
	for i, word := range words {
		if strings.ContainsFunc(word, func(r rune) bool {
			return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("/._-+", r)
		}) {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return "`" + strings.Join(words, " ") + "`"
}

// isPresent counts a file that cannot be looked at, so that opening it tells why.
func isPresent(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, os.ErrNotExist)
}

// HasStore reports whether a gateway has kept a namespace in the directory.
func HasStore(path string) bool {
	found, _ := fs.Glob(os.DirFS(path), "*.db") // its own store, or its copy of a group's
	return len(found) > 0
}
