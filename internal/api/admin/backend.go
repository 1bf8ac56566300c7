// Package admin is the way in for RFC 7533: it decides who may call, and passes the calls on
// to package manage.
package admin

import (
	"cmp"
	"context"
	"errors"
	"syscall"

	"github.com/fedgate/fedgate/adminrpc"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/resolver"
)

// Backend implements adminrpc.Backend. A change is finished even if its caller hangs up, so
// that the audit log can tell how it ended.
type Backend struct {
	Manager *manage.Manager
	// Mkdir lets a new junction's missing directories be made.
	Mkdir bool
}

func done(_ manage.Result, err error) error { return withStatus(err) }

func (b Backend) need(ctx context.Context, role namespace.Role, paths ...pathname.Path) error {
	return withStatus(b.Manager.Allow(ctx, manage.Rule{Role: role, Where: manage.AtPaths}, paths...))
}

// CreateJunction is RFC 7533 5.2.
func (b Backend) CreateJunction(ctx context.Context, path pathname.Path, fsn fedfs.FSN) error {
	if err := b.need(ctx, namespace.Writer, path); err != nil {
		return err
	}
	return done(b.Manager.CreateJunction(context.WithoutCancel(ctx), path, fsn, b.Mkdir))
}

// DeleteJunction is RFC 7533 5.3.
func (b Backend) DeleteJunction(ctx context.Context, path pathname.Path) error {
	if err := b.need(ctx, namespace.Writer, path); err != nil {
		return err
	}
	return done(b.Manager.RevertJunction(context.WithoutCancel(ctx), path))
}

// LookupJunction is RFC 7533 5.4.
func (b Backend) LookupJunction(ctx context.Context, path pathname.Path, resolve adminrpc.Resolve) (adminrpc.Lookup, error) {
	if err := b.need(ctx, namespace.Reader, path); err != nil {
		return adminrpc.Lookup{}, err
	}
	fsn, err := b.Manager.JunctionFSN(ctx, manage.PathRequest{Path: path})
	return b.lookUp(ctx, fsn, resolve, err)
}

// CreateReplication is RFC 7533 5.5.
func (b Backend) CreateReplication(ctx context.Context, path pathname.Path, fsn fedfs.FSN) error {
	if err := b.need(ctx, namespace.Admin, path, b.Manager.FilesetRoot(path)); err != nil {
		return err
	}
	return done(b.Manager.SetReplication(context.WithoutCancel(ctx), path, fsn))
}

// DeleteReplication is RFC 7533 5.6.
func (b Backend) DeleteReplication(ctx context.Context, path pathname.Path) error {
	return b.CreateReplication(ctx, path, fedfs.FSN{})
}

// LookupReplication is RFC 7533 5.7.
func (b Backend) LookupReplication(ctx context.Context, path pathname.Path, resolve adminrpc.Resolve) (adminrpc.Lookup, error) {
	if err := b.need(ctx, namespace.Reader, path, b.Manager.FilesetRoot(path)); err != nil {
		return adminrpc.Lookup{}, err
	}
	fsn, err := b.Manager.ReplicationFSN(path)
	return b.lookUp(ctx, fsn, resolve, err)
}

// lookUp resolves an FSN, unless err says that none was found.
func (b Backend) lookUp(ctx context.Context, fsn fedfs.FSN, resolve adminrpc.Resolve, err error) (adminrpc.Lookup, error) {
	var fileset *fedfs.Fileset
	if err == nil && resolve != adminrpc.ResolveNone {
		fileset, err = b.Manager.Fileset(ctx, fsn, resolve != adminrpc.ResolveCache)
	}
	result := adminrpc.Lookup{FSN: fsn}
	for _, fsl := range cmp.Or(fileset, &fedfs.Fileset{}).FSLs {
		server := fsl.Location.Server
		result.FSLs = append(result.FSLs, adminrpc.FSL{UUID: fsl.UUID, Host: server.Host(), Port: server.Port(), Path: fsl.Location.Path})
	}
	return result, withStatus(err)
}

// SetNSDBParams is RFC 7533 5.8.
func (b Backend) SetNSDBParams(ctx context.Context, name fedfs.NSDBName, params adminrpc.NSDBParams) error {
	if err := b.need(ctx, namespace.Admin, pathname.Path{}); err != nil {
		return err
	}
	return done(b.Manager.SetTrustAnchors(context.WithoutCancel(ctx), name, params.CA))
}

// GetNSDBParams is RFC 7533 5.9.
func (b Backend) GetNSDBParams(ctx context.Context, name fedfs.NSDBName) (adminrpc.NSDBParams, error) {
	if err := b.need(ctx, namespace.Reader, pathname.Path{}); err != nil {
		return adminrpc.NSDBParams{}, err
	}
	params, err := b.Manager.RecordedParams(name)
	if params.TLS() { // with the system's trust store, there is no anchor to send
		return adminrpc.NSDBParams{Security: adminrpc.NSDBTLS, CA: params.CA}, nil
	}
	return adminrpc.NSDBParams{Security: adminrpc.NSDBPlain}, withStatus(err)
}

// withStatus gives an error its status of RFC 7533 3.
func withStatus(err error) error {
	if e, ok := errors.AsType[*resolver.Error](err); ok {
		return &adminrpc.Error{Status: adminrpc.Status(e.Status), Target: e.Target, LDAPCode: e.LDAPCode, Err: err}
	}
	for _, known := range []struct {
		cause  error
		status adminrpc.Status
	}{
		{namespace.ErrForbidden, adminrpc.ErrAccess},
		{namespace.ErrNotFound, adminrpc.ErrInval},
		{namespace.ErrNotEmpty, adminrpc.ErrInval},
		{namespace.ErrReserved, adminrpc.ErrInval},
		{edit.ErrBadCertificate, adminrpc.ErrInval},
		{namespace.ErrNotLocal, adminrpc.ErrNotLocal},
		{namespace.ErrNotJunction, adminrpc.ErrNotJunction},
		{namespace.ErrThroughLink, adminrpc.ErrLoop}, // as open(2) has it where no link may be followed
		{namespace.ErrIsLink, adminrpc.ErrInval},
		{namespace.ErrExists, adminrpc.ErrExist},
		{manage.ErrNoReplication, adminrpc.ErrNotJunction},
		{namespace.ErrUnknownNSDB, adminrpc.ErrNSDBParams},
		{namespace.ErrLimit, adminrpc.ErrNameTooLong},
		{store.ErrUnavailable, adminrpc.ErrDelay},
		{store.ErrDisputed, adminrpc.ErrDelay},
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
