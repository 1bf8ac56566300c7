package resolver

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

// answer is what an NSDB says of one FSN.
type answer struct {
	fileset *Fileset
	skipped skips
	// unusable counts the NFS FSLs among the skipped.
	unusable int
}

// lookup finds an FSN, which may have no FSLs.
func (c *client) lookup(ctx context.Context, fsn FSN) (*answer, error) {
	began := time.Now()
	n, err := c.nsdb(fsn.NSDB)
	if err != nil {
		return nil, err
	}
	list, err := c.containersSince(ctx, n, began.Add(-containersTTL))
	if err != nil {
		return nil, err
	}
	a, err := c.lookupIn(ctx, n, list.nces, fsn)
	if !errors.Is(err, ErrNoFSN) {
		return a, err
	}
	// Only a list of NCEs from after the question can prove that there is no such FSN.
	fresh, err := c.containersSince(ctx, n, began)
	if err != nil {
		return nil, err
	}
	added := slices.DeleteFunc(slices.Clone(fresh.nces), func(nce NCE) bool { return slices.Contains(list.nces, nce) })
	switch a, err = c.lookupIn(ctx, n, added, fsn); {
	case !errors.Is(err, ErrNoFSN):
		return a, err
	case fresh.gap != nil:
		return nil, fresh.gap
	case len(fresh.nces) == 0:
		return nil, &Error{Status: ErrNoNCE, NSDB: n.name}
	}
	return nil, err
}

// lookupIn tries each NCE in turn. The search of RFC 7532 5.2.2 leaves out the FSN,
// whose TTL is needed too, so one search asks for both:
//
//	ldapsearch -b fedfsFsnUuid=UUID,NCE -s sub
func (c *client) lookupIn(ctx context.Context, n *nsdb, nces []NCE, fsn FSN) (*answer, error) {
	var gap error
	for _, nce := range nces {
		page, err := n.search(ctx, ldapconn.Query{Base: fsnDN(nce.DN, fsn.UUID), Scope: ldapconn.Subtree, Filter: anyEntry})
		switch {
		case err == nil:
			return readFileset(page.Entries, fsn)
		case !ldapconn.HasCode(err, ldapconn.NoSuchObject):
			gap = cmp.Or(gap, err)
		}
	}
	return nil, cmp.Or[error](gap, failure(ErrNoFSN, n.name, "%s", fsn.UUID))
}

// readFileset makes an answer of an FSN's entry and those below it.
func readFileset(entries []ldapconn.Entry, fsn FSN) (*answer, error) {
	a := new(answer)
	var fsls []FSL
	for _, e := range entries {
		switch {
		case hasClass(e, classFSN) && a.fileset == nil:
			var err error
			if _, a.fileset, err = readFSN(e, &a.skipped); err != nil {
				return nil, failure(ErrResponse, fsn.NSDB, "%.200q: %w", e.DN, err)
			}
		case e.Values(attrURI) == nil && !hasClass(e, classNFSFSL):
			a.skipped.add(e.DN, errors.New("not an NFS FSL"))
		default:
			if fsl, err := readFSL(e, fsn.UUID, &a.skipped); err != nil {
				a.skipped.add(e.DN, err)
				a.unusable++
			} else {
				fsls = append(fsls, fsl)
			}
		}
	}
	if a.fileset == nil {
		return nil, failure(ErrResponse, fsn.NSDB, "the entry of FSN %s is not readable as a %s", fsn.UUID, classFSN)
	}
	if len(fsls) > fedfs.MaxFSLs {
		return nil, failure(ErrResponse, fsn.NSDB, "FSN %s has %d FSLs, and the limit is %d", fsn.UUID, len(fsls), fedfs.MaxFSLs)
	}
	// LDAP promises no order, and an answer should change only when the fileset does.
	slices.SortFunc(fsls, func(a, b FSL) int { return bytes.Compare(a.UUID[:], b.UUID[:]) })
	a.fileset.FSLs = fsls
	return a, nil
}
