package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

// DefaultTTL is the FsnTTL of the example in RFC 7532 5.1.1.1, in seconds.
const DefaultTTL = fedfs.DefaultTTL

// Record is an FSN as an administrator sees it.
type Record struct {
	FSN FSN `json:"fsn"`
	// NCE is the DN of the container that it is in.
	NCE string `json:"nce"`
	Fileset
	// Skipped is what could not be read, and is left out of Fileset.
	Skipped []Skip `json:"skipped,omitempty"`
}

// CreateFSN creates an FSN and its FSLs, if any (RFC 7532 5.1.1, 5.1.3). Each zero UUID
// is replaced by a new one of version 4. If a step fails, it removes the
// entries that it has made.
func (a *Admin) CreateFSN(ctx context.Context, id uuid.UUID, fileset Fileset) (Record, error) {
	fileset.FSLs = slices.Clone(fileset.FSLs)
	err := cmp.Or(checkNotes(fileset.Notes), checkCount(len(fileset.FSLs)))
	for i, fsl := range fileset.FSLs {
		err, fileset.FSLs[i].UUID = cmp.Or(err, checkFSL(fsl)), orNew(fsl.UUID)
	}
	if err != nil {
		return Record{}, err
	}
	nce, err := a.containerFor(ctx, id)
	if err != nil {
		return Record{}, err
	}
	chosen := id != uuid.Nil
	id = orNew(id)
	dn := fsnDN(nce.DN, id)
	made := []string{dn}
	err = a.add(ctx, dn, fsnAttributes(id, &fileset))
	switch {
	case ldapconn.HasCode(err, ldapconn.NoSuchObject):
		return Record{}, failure(ErrNoNCE, a.name, "%.200q does not exist", nce.DN)
	case ldapconn.HasCode(err, ldapconn.ValueExists) && fileset.Notes == nil: // nothing else can be there twice
		return Record{}, a.explain(err, ldapconn.ValueExists, ErrWrongSchema)
	case err != nil && (chosen || hasStatus(err, ErrLDAP, ErrNotFollowed)):
		return Record{}, err // nothing was made, or what is there may be another's
	}
	for i := 0; err == nil && i < len(fileset.FSLs); i++ {
		// Listed before the request, since an add whose reply is lost may have happened.
		made = append(made, fslDN(dn, fileset.FSLs[i].UUID))
		err = a.add(ctx, made[len(made)-1], fslAttributes(id, &fileset.FSLs[i]))
	}
	if err != nil {
		if undo := a.deleteAll(context.WithoutCancel(ctx), made); undo != nil {
			err = fmt.Errorf("%w; the unfinished FSN %s could not be removed: %s", err, id, undo.Error())
		}
		return Record{}, err
	}
	return Record{FSN: FSN{UUID: id, NSDB: a.name}, NCE: nce.DN, Fileset: fileset}, nil
}

func orNew(id uuid.UUID) uuid.UUID {
	if id == uuid.Nil {
		return uuid.New()
	}
	return id
}

// containerFor returns the NCE for a new FSN, whose UUID may be still to choose.
func (a *Admin) containerFor(ctx context.Context, id uuid.UUID) (NCE, error) {
	_, list, err := a.containers(ctx)
	switch {
	case err != nil:
		return NCE{}, err
	case len(list.nces) == 0:
		return NCE{}, list.fault(a.name)
	case len(list.nces) > 1:
		var names []string
		for _, nce := range list.nces {
			names = append(names, nce.DN)
		}
		return NCE{}, fmt.Errorf("%w: %s has %q", ErrAmbiguous, a.name, names)
	}
	if id != uuid.Nil && a.nce != "" {
		// LDAP keeps it unique only within one NCE, and RFC 7532 4.2.1.2 asks for more.
		if l, err := a.client.locate(ctx, FSN{UUID: id, NSDB: a.name}, ldapconn.Base); err == nil {
			return NCE{}, fmt.Errorf("FSN %s %w in %.200q", id, ErrExists, l.nce.DN)
		}
	}
	return list.nces[0], a.here(list.nces[0].NSDB)
}

// FSN reads an FSN and its FSLs, of which there may be none.
func (a *Admin) FSN(ctx context.Context, id uuid.UUID) (Record, error) {
	l, err := a.locate(ctx, id, ldapconn.Subtree)
	if err != nil {
		return Record{}, err
	}
	fsn := FSN{UUID: id, NSDB: a.name}
	read, err := readFileset(l, fsn)
	if err != nil {
		return Record{}, err
	}
	return Record{FSN: fsn, NCE: l.nce.DN, Fileset: *read.fileset, Skipped: read.skipped}, nil
}

// UpdateFSN lets change alter an FSN's TTL and notes, and writes what it altered. It
// is not given the FSLs. A TTL that cannot be read is given as DefaultTTL, and written.
func (a *Admin) UpdateFSN(ctx context.Context, id uuid.UUID, change func(*Fileset) error) error {
	l, err := a.locateToWrite(ctx, id, ldapconn.Base)
	if err != nil {
		return err
	}
	fileset := Fileset{TTL: DefaultTTL}
	changes, err := edit(l.fsn, bindFSN(&fileset), &fileset.Notes, func() error {
		if err := change(&fileset); err != nil {
			return err
		}
		if len(fileset.FSLs) > 0 {
			return fmt.Errorf("%w: FSLs are entries of their own", ErrInvalid)
		}
		return checkNotes(fileset.Notes)
	})
	if err != nil {
		return err
	}
	return a.modify(ctx, l.fsn.DN, nil, changes)
}

// DeleteFSN deletes an FSN that has no FSLs (RFC 7532 5.1.2).
func (a *Admin) DeleteFSN(ctx context.Context, id uuid.UUID) error {
	l, err := a.locateToWrite(ctx, id, ldapconn.Base)
	if err != nil {
		return err
	}
	return a.explain(a.delete(ctx, l.fsn.DN), ldapconn.NotAllowedOnNonLeaf, ErrHasFSLs)
}

// DeleteFileset deletes an FSN and everything below it, FSLs of any type included.
func (a *Admin) DeleteFileset(ctx context.Context, id uuid.UUID) error {
	l, err := a.locateToWrite(ctx, id, ldapconn.Base)
	if err != nil {
		return err
	}
	page, err := l.origin.search(ctx, ldapconn.Query{
		Base: l.fsn.DN, Scope: ldapconn.Subtree, Filter: anyEntry, Attributes: []string{noAttributes},
	})
	if err != nil {
		return err
	}
	if len(page.References) > 0 {
		return notFollowed(a.name, page.References[0], errors.New("remove the referral object below the FSN first"))
	}
	var names []string
	for _, e := range page.Entries {
		names = append(names, e.DN)
	}
	return a.deleteAll(ctx, names)
}

// deleteAll deletes entries, children before their parents. They may be gone already.
func (a *Admin) deleteAll(ctx context.Context, names []string) error {
	slices.SortFunc(names, func(a, b string) int { return len(b) - len(a) })
	for _, dn := range names {
		if err := a.delete(ctx, dn); err != nil && !ldapconn.HasCode(err, ldapconn.NoSuchObject) {
			return err
		}
	}
	return nil
}
