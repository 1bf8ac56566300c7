package referral

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/referral/wirename"
	"github.com/fedgate/fedgate/nfs4"
	"github.com/fedgate/fedgate/resolver"
)

// cachedFileset returns the node's fileset if that needs no waiting. A node with no FSN
// has a nil fileset. Built-in filesets hang on their nodes and need no cache.
func (e *Engine) cachedFileset(n *namespace.Node) (*fedfs.Fileset, bool) {
	fsn, fileset, named := n.Target()
	ok := true
	if named && fileset == nil {
		fileset, ok = e.Resolver.Cached(fsn)
	}
	return asServed(n, fileset), ok
}

// Fileset is cachedFileset for a caller that can wait.
func (e *Engine) Fileset(ctx context.Context, n *namespace.Node) (_ *fedfs.Fileset, err error) {
	fsn, fileset, named := n.Target()
	switch {
	case !named || fileset != nil:
	case fsn.NSDB.IsBuiltin():
		err = &resolver.Error{Status: resolver.ErrNoFSN, NSDB: fsn.NSDB}
	default:
		fileset, err = e.Resolver.Resolve(ctx, fsn)
	}
	return asServed(n, fileset), err
}

// asServed returns the fileset that clients are told of for n. That is the one
// given, except that every replica of a domain root has the root's own path,
// whatever its FSL says (RFC 6641 4.2).
func asServed(n *namespace.Node, fileset *fedfs.Fileset) *fedfs.Fileset {
	if fileset == nil || n.IsJunction() || n.Parent() == nil { // any other fileset root is a domain's
		return fileset
	}
	served, path := *fileset, n.Path()
	served.FSLs = slices.Clone(fileset.FSLs)
	for i := range served.FSLs {
		served.FSLs[i].Location.Path = path
	}
	return &served
}

// Reading is what a junction resolves to.
type Reading struct {
	FSLs []fedfs.FSL
	// Skipped is what the NSDB holds but could not be read.
	Skipped []resolver.Skip
	// Entries counts the entries of a referral, and Cut those that fs_locations has no room for.
	Entries, Cut int
}

// ReadAfresh asks the NSDB even for what is cached, which would hide a fault until its TTL ends.
func (e *Engine) ReadAfresh(ctx context.Context, n *namespace.Node) (result Reading, err error) {
	var fileset *fedfs.Fileset
	if fsn, _, named := n.Target(); named && !fsn.NSDB.IsBuiltin() {
		fileset, err = e.Resolver.Refresh(ctx, fsn)
		fileset, result.Skipped = asServed(n, fileset), e.Resolver.Inspect(fsn).Skipped
	} else {
		fileset, err = e.Fileset(ctx, n)
	}
	if fileset == nil || err != nil {
		return Reading{}, err
	}
	var answer nfs4.Referral
	q := nfs4.Query{Node: node{n}, Client: netip.IPv4Unspecified()}
	// Only this form gets more entries once the address of a name is known.
	if e.refer(&q, fileset, &answer, nil) != nil && e.policy.Load().Form == wirename.AsBoth {
		answer.Locations = nil
		e.awaitReferral(ctx, q, fileset, &answer, nil)
	}
	result.FSLs, result.Entries = fileset.FSLs, len(answer.Locations)
	for _, entry := range cutEntries(n.Path(), answer.Locations) {
		if entry.Cut != "" {
			result.Cut++
		}
	}
	return result, nil
}

// CheckReferral says why the referral to a junction's fileset holds no location, if it holds none.
func (e *Engine) CheckReferral(ctx context.Context, n *namespace.Node, fileset *fedfs.Fileset) error {
	var answer nfs4.Referral
	q := nfs4.Query{Node: node{n}, Client: netip.IPv4Unspecified()}
	if e.refer(&q, fileset, &answer, nil) != nil && len(answer.Locations) == 0 {
		e.awaitReferral(ctx, q, fileset, &answer, nil)
	}
	switch entries := cutEntries(n.Path(), answer.Locations); {
	case slices.ContainsFunc(entries, func(entry ReferralEntry) bool { return entry.Cut == "" }):
		return nil
	case len(entries) > 0:
		return errors.New("the first location is too long for one")
	case len(fileset.FSLs) > 0:
		first := fileset.FSLs[0].Location
		return fmt.Errorf("%s: %s", first, e.whyOmitted(first, nil))
	}
	return errors.New("the fileset has no location")
}
