package resolver

import (
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

// CreateFSL adds an FSL to an FSN (RFC 7532 5.1.3), and returns it. A zero UUID is
// replaced by a new one of version 4. Start fsl.Info from DefaultInfo.
func (a *Admin) CreateFSL(ctx context.Context, fsn uuid.UUID, fsl FSL) (FSL, error) {
	if err := checkFSL(fsl); err != nil {
		return FSL{}, err
	}
	l, err := a.locateToWrite(ctx, fsn, ldapconn.Subtree)
	if err != nil {
		return FSL{}, err
	}
	count := 1
	for _, e := range l.entries {
		if isNFSFSL(e) {
			count++
		}
	}
	if err := checkCount(count); err != nil {
		return FSL{}, err
	}
	fsl.UUID = orNew(fsl.UUID)
	if err := a.add(ctx, fslDN(l.fsn.DN, fsl.UUID), fslAttributes(fsn, &fsl)); err != nil {
		return FSL{}, err
	}
	return fsl, nil
}

// UpdateFSL lets change alter an FSL, writes what it altered (RFC 7532 5.1.5), and
// returns the result. It can repair an FSL: a field that cannot be read is given with
// its default, or as a zero Location that change must set, and is written.
func (a *Admin) UpdateFSL(ctx context.Context, fsn, id uuid.UUID, change func(*FSL) error) (FSL, error) {
	l, err := a.locateToWrite(ctx, fsn, ldapconn.Base)
	if err != nil {
		return FSL{}, err
	}
	dn := fslDN(l.fsn.DN, id)
	page, err := l.origin.search(ctx, ldapconn.Query{Base: dn, Scope: ldapconn.Base, Filter: anyEntry})
	if err != nil {
		return FSL{}, a.fslError(err, fsn, id)
	}
	if len(page.Entries) != 1 || !isNFSFSL(page.Entries[0]) {
		return FSL{}, failure(ErrNoFSL, a.name, "%s is not an NFS FSL", id)
	}
	fsl := FSL{UUID: id, Info: DefaultInfo()}
	changes, err := edit(page.Entries[0], bindFSL(&fsl), &fsl.Notes, func() error {
		if err := change(&fsl); err != nil {
			return err
		}
		if fsl.UUID != id {
			return fmt.Errorf("%w: the UUID of an FSL never changes", ErrInvalid)
		}
		return checkFSL(fsl)
	})
	if err == nil {
		err = a.fslError(a.modify(ctx, dn, nil, changes), fsn, id)
	}
	if err != nil {
		return FSL{}, err
	}
	return fsl, nil
}

// DeleteFSL deletes an FSL of any type (RFC 7532 5.1.4).
func (a *Admin) DeleteFSL(ctx context.Context, fsn, id uuid.UUID) error {
	l, err := a.locateToWrite(ctx, fsn, ldapconn.Base)
	if err != nil {
		return err
	}
	return a.fslError(a.delete(ctx, fslDN(l.fsn.DN, id)), fsn, id)
}

// fslError says what a result code means for a request about one FSL.
func (a *Admin) fslError(err error, fsn, id uuid.UUID) error {
	switch result, ok := errors.AsType[*ldapconn.ResultError](err); {
	case ok && result.Code == ldapconn.NoSuchObject:
		return failure(ErrNoFSL, a.name, "FSN %s has no FSL %s", fsn, id)
	case ok && result.Code == ldapconn.Referral:
		return notFollowed(a.name, result.URLs, ErrReadOnly)
	}
	return err
}
