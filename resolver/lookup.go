package resolver

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

// located is an FSN's entry, and with a subtree search those below it.
type located struct {
	*found
	nce NCE
	fsn ldapconn.Entry
}

// locate finds an FSN in whichever NCE has it.
func (c *client) locate(ctx context.Context, fsn FSN, scope ldapconn.Scope) (located, error) {
	began := time.Now()
	n, err := c.nsdb(fsn.NSDB)
	if err != nil {
		return located{}, err
	}
	n.witnesses.want(fsn.UUID)
	list, err := n.containersSince(ctx, began.Add(-containersTTL))
	if err != nil {
		return located{}, err
	}
	l, err := n.locateIn(ctx, list.nces, fsn.UUID, scope)
	if err == nil || unreachable(err) {
		return l, err
	}
	// Only a list of NCEs from after the question can prove that there is no such FSN.
	fresh, failed := n.containersSince(ctx, began)
	if failed != nil {
		return located{}, failed
	}
	if !slices.Equal(fresh.nces, list.nces) {
		l, err = n.locateIn(ctx, fresh.nces, fsn.UUID, scope)
	}
	if hasStatus(err, ErrNoFSN, ErrNoNCE) {
		err = cmp.Or(fresh.gap, err)
	}
	return l, err
}

// locateIn tries each NCE in turn. The search of RFC 7532 5.2.2 leaves out the FSN,
// whose TTL is needed too, so one search asks for both:
//
//	ldapsearch -b fedfsFsnUuid=UUID,NCE -s sub
func (n *nsdb) locateIn(ctx context.Context, nces []NCE, id uuid.UUID, scope ldapconn.Scope) (located, error) {
	var gap error
	absent := &Error{Status: ErrNoNCE, NSDB: n.name}
	for _, nce := range nces {
		f, err := n.searchAll(ctx, nce.NSDB, ldapconn.Query{Base: fsnDN(nce.DN, id), Scope: scope, Filter: anyEntry})
		switch {
		case err == nil:
			n.witnesses.answered(id)
			entry, err := n.fsnEntry(ctx, f, id)
			return located{f, nce, entry}, err
		case unreachable(err):
			return located{}, err
		case !ldapconn.HasCode(err, ldapconn.NoSuchObject):
			gap = cmp.Or(gap, err)
		case !lacksNCE(err, nce):
			absent = failure(ErrNoFSN, n.name, "%s", id)
		case absent.Status == ErrNoNCE:
			absent = failure(ErrNoNCE, n.name, "%.200q does not exist", nce.DN)
		}
	}
	return located{}, cmp.Or[error](gap, absent)
}

// lacksNCE reports whether a noSuchObject shows that the NCE itself is missing.
func lacksNCE(err error, nce NCE) bool {
	result, ok := errors.AsType[*ldapconn.ResultError](err)
	if !ok || !hasStatus(err, ErrLDAP) {
		return false
	}
	// A DN that cannot be read is empty, which proves nothing.
	matched, _ := ldapconn.ParseDN(result.MatchedDN)
	container, _ := ldapconn.ParseDN(nce.DN)
	return matched.Len() > 0 && matched.Len() < container.Len()
}

// fsnEntry takes the FSN's own entry out of f. A referral's scope or filter may have
// left it out, as those of RFC 7532 5.2.2 do, and then it is asked for.
func (n *nsdb) fsnEntry(ctx context.Context, f *found, id uuid.UUID) (ldapconn.Entry, error) {
	matches := func(e ldapconn.Entry) bool {
		if e.Values(attrTTL) == nil && !hasClass(e, classFSN) {
			return false
		}
		got, err := readUUID(e, attrFSN)
		return err == nil && got == id
	}
	if i := slices.IndexFunc(f.entries, matches); i >= 0 {
		entry := f.entries[i]
		f.entries = slices.Delete(f.entries, i, i+1)
		return entry, nil
	}
	if len(f.via) > 0 {
		own, err := n.searchAll(ctx, f.base.nsdb, ldapconn.Query{Base: f.base.dn, Scope: ldapconn.Base, Filter: anyEntry})
		if err != nil {
			return ldapconn.Entry{}, err
		}
		if len(own.entries) == 1 && matches(own.entries[0]) {
			return own.entries[0], nil
		}
	}
	return ldapconn.Entry{}, failure(ErrResponse, n.name, "%.200q cannot be read as FSN %s", f.base.dn, id)
}

// answer is what an NSDB says of one FSN.
type answer struct {
	fileset *Fileset
	skipped skips
	// gap is why a search reference led nowhere, and unusable why an NFS FSL was skipped.
	gap, unusable *Error
}

// partial reports whether asking again may bring more FSLs.
func (a *answer) partial() bool { return a.gap != nil && a.gap.transient }

// whyEmpty is the failure of an answer that has no FSL.
func (a *answer) whyEmpty(fsn FSN) *Error {
	e := *cmp.Or(a.gap, a.unusable, failure(ErrNoFSL, fsn.NSDB, "FSN %s has no NFS location", fsn.UUID))
	e.skipped = a.skipped
	return &e
}

// readFileset makes an answer of an FSN's entry and those below it.
func readFileset(l located, fsn FSN) (a *answer, err error) {
	a = &answer{skipped: l.skipped, gap: l.gap}
	if a.fileset, err = readFSN(l.fsn, &a.skipped); err != nil {
		return nil, failure(ErrResponse, fsn.NSDB, "%.200q: %w", l.fsn.DN, err)
	}
	fsls := make([]FSL, 0, len(l.entries))
	for _, e := range l.entries {
		_, parent, _ := strings.Cut(e.DN, ",")
		switch {
		case !isNFSFSL(e):
			a.skipped.add(e.DN, errors.New("not an NFS FSL"))
			continue
		case slices.ContainsFunc(l.entries, func(other ldapconn.Entry) bool { return strings.EqualFold(other.DN, parent) }):
			a.skipped.add(e.DN, errors.New("not a child of its FSN"))
			continue
		}
		fsl, err := readFSL(e, fsn.UUID, &a.skipped)
		switch {
		case err != nil:
			a.skipped.add(e.DN, err)
			a.unusable = failure(ErrResponse, fsn.NSDB, "%.200q: %w", e.DN, err)
		case slices.ContainsFunc(fsls, func(other FSL) bool { return other.UUID == fsl.UUID }):
			a.skipped.add(e.DN, errors.New("another FSL has the same UUID"))
		default:
			fsls = append(fsls, fsl)
		}
	}
	// LDAP promises no order, and an answer should change only when the fileset does.
	slices.SortFunc(fsls, func(a, b FSL) int { return bytes.Compare(a.UUID[:], b.UUID[:]) })
	a.fileset.FSLs = fsls
	return a, nil
}
