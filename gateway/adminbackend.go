package gateway

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/fedgate/fedgate/adminrpc"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/resolver"
)

var errNoReplication = errors.New("the fileset has no replication FSN")

// adminBackend implements adminrpc.Backend.
type adminBackend struct{ g *Gateway }

// update finishes a change even if its caller hangs up, so that the audit log can
// tell how it ended.
func (b adminBackend) update(ctx context.Context, plan func(*namespace.Tx) error) error {
	return adminError(b.g.update(context.WithoutCancel(ctx), plan))
}

// CreateJunction does not ask the NSDB: the fileset need not exist (RFC 7533 5.2.2).
func (b adminBackend) CreateJunction(ctx context.Context, path pathname.Path, fsn fedfs.FSN) error {
	cached := b.cached(fsn)
	return b.update(ctx, func(tx *namespace.Tx) error {
		_, err := tx.Stat(path)
		if errors.Is(err, namespace.ErrNotFound) && b.g.cfg.AdminDirectories {
			err = tx.Mkdir(path)
		}
		if err == nil {
			err = tx.AddJunction(path, fsn)
		}
		known := cached
		if fsn.NSDB.IsBuiltin() {
			known = tx.Builtin(fsn.UUID)
		}
		if err == nil && known != nil {
			err = checkFit(path, known.FSLs)
		}
		return err
	})
}

func (b adminBackend) DeleteJunction(ctx context.Context, path pathname.Path) error {
	return b.update(ctx, func(tx *namespace.Tx) error { return tx.RevertJunction(path) })
}

func (b adminBackend) LookupJunction(ctx context.Context, path pathname.Path, resolve adminrpc.Resolve) (adminrpc.Lookup, error) {
	n, err := b.g.findJunction(path)
	if err != nil {
		return adminrpc.Lookup{}, adminError(err)
	}
	return b.lookUp(ctx, n, resolve)
}

func (b adminBackend) CreateReplication(ctx context.Context, path pathname.Path, fsn fedfs.FSN) error {
	return b.update(ctx, func(tx *namespace.Tx) error {
		_, err := tx.SetReplication(path, fsn)
		return err
	})
}

func (b adminBackend) DeleteReplication(ctx context.Context, path pathname.Path) error {
	return b.update(ctx, func(tx *namespace.Tx) error {
		old, err := tx.SetReplication(path, fedfs.FSN{})
		if err == nil && old.NSDB.IsZero() {
			err = errNoReplication
		}
		return err
	})
}

func (b adminBackend) LookupReplication(ctx context.Context, path pathname.Path, resolve adminrpc.Resolve) (adminrpc.Lookup, error) {
	n, err := b.g.ns.Find(path)
	if err == nil && n.IsJunction() { // even as the last component (RFC 7533 5.7.2)
		err = namespace.ErrNotLocal
	}
	if err != nil {
		return adminrpc.Lookup{}, adminError(err)
	}
	return b.lookUp(ctx, n.FilesetRoot(), resolve)
}

// lookUp resolves the FSN of a junction or of a fileset's root. The built-in NSDB is
// its own cache.
func (b adminBackend) lookUp(ctx context.Context, n *namespace.Node, resolve adminrpc.Resolve) (result adminrpc.Lookup, err error) {
	fsn, fileset, ok := n.Target()
	switch {
	case !ok:
		err = errNoReplication
	case resolve == adminrpc.ResolveNone:
		fileset = nil
	case fileset != nil:
	case resolve == adminrpc.ResolveCache:
		fileset = b.cached(fsn)
	case fsn.NSDB.IsBuiltin():
		err = &resolver.Error{Status: resolver.ErrNoFSN, NSDB: fsn.NSDB}
	default:
		fileset, err = b.g.resolver.Refresh(ctx, fsn)
	}
	result.FSN = fsn
	if fileset != nil {
		for _, fsl := range fileset.FSLs {
			server := fsl.Location.Server
			result.FSLs = append(result.FSLs, adminrpc.FSL{UUID: fsl.UUID, Host: server.Host(), Port: server.Port(), Path: fsl.Location.Path})
		}
	}
	return result, adminError(err)
}

// cached returns what the cache holds within its TTL, or nil. Resolver.Cached will not
// do, since it may start a refresh (RFC 7533 5.4.2).
func (b adminBackend) cached(fsn fedfs.FSN) *fedfs.Fileset {
	if entry := b.g.resolver.Inspect(fsn); entry.Valid() {
		return entry.Fileset
	}
	return nil
}

// SetNSDBParams keeps the choice to follow referrals, which the protocol cannot express.
func (b adminBackend) SetNSDBParams(ctx context.Context, name fedfs.NSDBName, params adminrpc.NSDBParams) error {
	return b.update(ctx, func(tx *namespace.Tx) error {
		stored := tx.Settings().NSDBs[name]
		stored.CA = params.CA
		return planNSDB(tx, name, stored)
	})
}

func (b adminBackend) GetNSDBParams(_ context.Context, name fedfs.NSDBName) (adminrpc.NSDBParams, error) {
	switch stored, ok := b.g.ns.Settings().NSDBs[name]; {
	case len(stored.CA) > 0:
		return adminrpc.NSDBParams{Security: adminrpc.NSDBTLS, CA: stored.CA}, nil
	case !ok && !name.IsBuiltin():
		return adminrpc.NSDBParams{}, adminError(fmt.Errorf("NSDB %s %w", name, namespace.ErrUnknownNSDB))
	}
	return adminrpc.NSDBParams{Security: adminrpc.NSDBPlain}, nil
}

// adminError gives an error its status of RFC 7533 3.
func adminError(err error) error {
	if e, ok := errors.AsType[*resolver.Error](err); ok {
		return &adminrpc.Error{Status: adminrpc.Status(e.Status), Target: e.Target, LDAPCode: e.LDAPCode, Err: err}
	}
	for _, known := range []struct {
		cause  error
		status adminrpc.Status
	}{
		{namespace.ErrNotFound, adminrpc.ErrInval},
		{namespace.ErrNotEmpty, adminrpc.ErrInval},
		{namespace.ErrReserved, adminrpc.ErrInval},
		{errBadCertificate, adminrpc.ErrInval},
		{namespace.ErrExists, adminrpc.ErrExist},
		{namespace.ErrNotLocal, adminrpc.ErrNotLocal},
		{namespace.ErrNotJunction, adminrpc.ErrNotJunction},
		{errNoReplication, adminrpc.ErrNotJunction},
		{namespace.ErrUnknownNSDB, adminrpc.ErrNSDBParams},
		{namespace.ErrLimit, adminrpc.ErrNameTooLong},
		{store.ErrUnavailable, adminrpc.ErrDelay},
		{context.DeadlineExceeded, adminrpc.ErrDelay},
		{store.ErrNoSpace, adminrpc.ErrNoSpace},
		{store.ErrTooLarge, adminrpc.ErrNoSpace},
		{store.ErrDamaged, adminrpc.ErrIO},
		{syscall.EROFS, adminrpc.ErrReadOnly},
		{syscall.EIO, adminrpc.ErrIO},
	} {
		if errors.Is(err, known.cause) {
			return &adminrpc.Error{Status: known.status, Err: err}
		}
	}
	return err
}
