package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

// Check connects to an NSDB afresh, even one known to be down, and looks into its NCEs.
// It fails if there is none, if one is closed to the Resolver, or if a naming context
// that may have one cannot be read. The state is valid either way.
func (r *Resolver) Check(ctx context.Context, name NSDBName) (NSDBState, error) {
	return r.CheckWith(ctx, name, nil)
}

// CheckWith is Check with FSNs that the NSDB should have. One that resolves shows that
// filesets can be read. If none does, the error is a denial, unless they are merely
// gone from among others.
func (r *Resolver) CheckWith(ctx context.Context, name NSDBName, samples []uuid.UUID) (NSDBState, error) {
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, stepsPerLookup*r.client.timeout)
	defer cancel()
	n, err := r.client.nsdb(name)
	if err != nil {
		return NSDBState{Name: name, Error: err.Error()}, err
	}
	n.forgetTickets()
	if err := n.probe(ctx, 0); err != nil {
		return n.state(), err
	}
	list, err := n.containersSince(ctx, began)
	if err == nil {
		err = list.fault(name)
	}
	if err == nil {
		err = n.checkFilesets(ctx, list.nces, samples)
	}
	return n.state(), err
}

func (n *nsdb) checkFilesets(ctx context.Context, nces []NCE, samples []uuid.UUID) error {
	var missing, unreadable error
	for _, id := range samples {
		l, err := n.locateIn(ctx, nces, id, ldapconn.Subtree)
		if err == nil {
			var a *answer
			if a, err = readFileset(l, FSN{UUID: id, NSDB: n.name}); err == nil && len(a.fileset.FSLs) > 0 {
				return nil
			} else if err == nil {
				err = a.whyEmpty(FSN{UUID: id, NSDB: n.name})
			}
		}
		switch {
		case unreachable(err), hasStatus(err, ErrLDAP):
			return err
		case hasStatus(err, ErrNoFSN):
			missing = cmp.Or(missing, err)
		default:
			unreadable = cmp.Or(unreadable, err)
		}
	}
	for _, nce := range nces {
		switch visible, err := n.peek(ctx, nce); {
		case err != nil:
			return err
		case visible:
			missing = nil
		}
	}
	if err := cmp.Or(unreadable, missing); err != nil {
		return failure(ErrNoFSL, n.name, "of %d filesets that were tried, none can be read: %s",
			len(samples), strings.TrimPrefix(err.Error(), fmt.Sprintf("NSDB %s: ", n.name)))
	}
	return nil
}

// peek reports whether an FSN can be seen in an NCE. Servers pass over what the caller
// may not read, so an NCE that seems empty is asked whether it is.
func (n *nsdb) peek(ctx context.Context, nce NCE) (visible bool, _ error) {
	const attrParent = "hasSubordinates"
	search := func(scope ldapconn.Scope, filter string) (*found, error) {
		return n.searchAll(ctx, nce.NSDB, ldapconn.Query{Base: nce.DN, Scope: scope, Filter: filter, Attributes: []string{attrParent}, Limit: 1})
	}
	own, err := search(ldapconn.Base, anyEntry)
	switch {
	case ldapconn.HasCode(err, ldapconn.NoSuchObject), err == nil && len(own.entries) == 0:
		return false, failure(ErrNoNCE, n.name, "%.200q does not exist, or %w", nce.DN, ErrClosed)
	case err != nil:
		return false, err
	}
	below, err := search(ldapconn.One, anyFSN)
	switch {
	case ldapconn.HasCode(err, ldapconn.SizeLimitExceeded, ldapconn.AdminLimitExceeded):
		return true, nil
	case err != nil:
		return false, err
	case len(below.entries) > 0:
		return true, nil
	}
	if parent, _ := only(own.entries[0], attrParent); !strings.EqualFold(parent, "TRUE") {
		return false, nil
	}
	// An NCE may hold other things than FSNs.
	if others, err := search(ldapconn.One, anyEntry); err == nil && len(others.entries)+len(others.skipped) == 0 {
		return false, failure(ErrResponse, n.name, "what is in %.200q %w", nce.DN, ErrClosed)
	} else if _, answered := errors.AsType[*ldapconn.ResultError](err); !answered {
		return false, err
	}
	return false, nil
}
