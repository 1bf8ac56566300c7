package manage

import (
	"bytes"
	"context"
	"encoding/asn1"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/resolver"
)

// This file holds the operations whose rules are those of RFC 7533, and not of the commands.

// ErrNoReplication means that a fileset's root has no FSN.
var ErrNoReplication = errors.New("the fileset has no replication FSN")

// CreateJunction makes a junction of a directory, or with mkdir, of a path that is missing.
// It does not ask the NSDB: the fileset need not exist (RFC 7533 5.2.2).
func (m *Manager) CreateJunction(ctx context.Context, path pathname.Path, fsn fedfs.FSN, mkdir bool) (Result, error) {
	known := m.cached(fsn)
	return m.update(ctx, func(tx *namespace.Tx) error {
		_, err := tx.Stat(path)
		if errors.Is(err, namespace.ErrNotFound) && mkdir {
			err = tx.Mkdir(path)
		}
		if err == nil {
			err = tx.AddJunction(path, fsn)
		}
		if fsn.NSDB.IsBuiltin() {
			known = tx.Builtin(fsn.UUID)
		}
		if err == nil && known != nil {
			err = edit.CheckFit(path, known.FSLs)
		}
		return err
	})
}

// RevertJunction leaves an empty directory in place of a junction (RFC 7533 5.3.2).
func (m *Manager) RevertJunction(ctx context.Context, path pathname.Path) (Result, error) {
	return m.update(ctx, func(tx *namespace.Tx) error { return tx.RevertJunction(path) })
}

// SetReplication sets the FSN of the fileset that path is in, or with the zero FSN, removes it.
func (m *Manager) SetReplication(ctx context.Context, path pathname.Path, fsn fedfs.FSN) (Result, error) {
	return m.update(ctx, func(tx *namespace.Tx) error {
		old, err := tx.SetReplication(path, fsn)
		if err == nil && old.NSDB.IsZero() && fsn.NSDB.IsZero() {
			err = ErrNoReplication
		}
		return err
	})
}

// FilesetRoot returns the root of the fileset that path is in, or path if there is nothing.
func (m *Manager) FilesetRoot(path pathname.Path) pathname.Path {
	if n, err := m.ns.Find(path); err == nil {
		return n.FilesetRoot().Path()
	}
	return path
}

// ReplicationFSN returns the FSN of the fileset that path is in.
func (m *Manager) ReplicationFSN(path pathname.Path) (fsn fedfs.FSN, err error) {
	n, err := m.ns.Find(path)
	switch {
	case err != nil:
		return fsn, err
	case n.IsJunction(): // even as the last component (RFC 7533 5.7.2)
		return fsn, namespace.ErrNotLocal
	case n.Link() != "":
		return fsn, namespace.ThroughLink(path, n.Link())
	}
	if fsn, _, _ = n.FilesetRoot().Target(); fsn.NSDB.IsZero() {
		err = ErrNoReplication
	}
	return fsn, err
}

// Fileset resolves an FSN at its NSDB or, unless afresh, returns what is cached, which may
// be nil. The built-in NSDB is its own cache.
func (m *Manager) Fileset(ctx context.Context, fsn fedfs.FSN, afresh bool) (*fedfs.Fileset, error) {
	switch fileset := m.cached(fsn); {
	case !afresh:
		return fileset, nil
	case !fsn.NSDB.IsBuiltin():
		return m.referrals.Resolver.Refresh(ctx, fsn)
	case fileset == nil:
		return nil, &resolver.Error{Status: resolver.ErrNoFSN, NSDB: fsn.NSDB}
	default:
		return fileset, nil
	}
}

// cached returns what is known within its TTL, or nil. Resolver.Cached will not do, since it
// may start a refresh (RFC 7533 5.4.2).
func (m *Manager) cached(fsn fedfs.FSN) *fedfs.Fileset {
	if fsn.NSDB.IsBuiltin() {
		return m.ns.Builtin(fsn.UUID)
	} else if entry := m.referrals.Resolver.Inspect(fsn); entry.Valid() {
		return entry.Fileset
	}
	return nil
}

// SetTrustAnchors keeps what RFC 7533 cannot express: the choice to follow referrals and,
// unless TLS is turned off, ldaps.
func (m *Manager) SetTrustAnchors(ctx context.Context, name fedfs.NSDBName, ca []byte) (Result, error) {
	ca = withoutTerminators(ca)
	return m.update(ctx, func(tx *namespace.Tx) error {
		stored := tx.Settings().NSDBs[name]
		stored.CA, stored.SystemCA, stored.LDAPS = ca, false, stored.LDAPS && len(ca) > 0
		return edit.NSDB(tx, name, stored)
	})
}

// withoutTerminators drops the NUL that fedfs-set-nsdb-params sends after each certificate.
func withoutTerminators(der []byte) (certificates []byte) {
	for len(der) > 0 {
		var certificate asn1.RawValue
		rest, err := asn1.Unmarshal(der, &certificate)
		if err != nil {
			return append(certificates, der...) // to be refused with the rest
		}
		certificates, der = append(certificates, certificate.FullBytes...), bytes.TrimPrefix(rest, []byte{0})
	}
	return certificates
}

// RecordedParams is NSDBParams that fails for an NSDB which is not on record.
func (m *Manager) RecordedParams(name fedfs.NSDBName) (fedfs.NSDBParams, error) {
	stored, ok := m.ns.Settings().NSDBs[name]
	if !ok && !name.IsBuiltin() {
		return stored, fmt.Errorf("NSDB %s %w", name, namespace.ErrUnknownNSDB)
	}
	return stored, nil
}
