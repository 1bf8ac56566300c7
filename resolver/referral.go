package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

const (
	// maxHops is the longest chain of referrals, and the least that RFC 4511 4.1.10 allows.
	maxHops = 10
	// maxFollowed limits the referrals of one look-up: every FSL may lie behind two.
	maxFollowed = 2*fedfs.MaxFSLs + maxHops
	// maxFound limits the entries that they bring.
	maxFound = 8 * fedfs.MaxFSLs
)

// place is an entry on an NSDB.
type place struct {
	nsdb NSDBName
	dn   string
}

// visit is a search of one NSDB, which is never made twice (RFC 4511 4.1.10).
type visit struct {
	place
	scope  ldapconn.Scope
	filter string
}

func visitOf(name NSDBName, q ldapconn.Query) visit {
	return visit{place{name, strings.ToLower(q.Base)}, q.Scope, q.Filter}
}

// walk is one search, with all the referrals that it leads to (RFC 7532 5.3).
type walk struct {
	origin *nsdb
	// fetch searches one NSDB, takes the entries, and returns the search references.
	fetch func(context.Context, *nsdb, ldapconn.Query) ([][]string, error)
	// budget is how many more referrals may be followed.
	budget int

	path []visit          // the searches that led to the present one
	done map[visit]*Error // the outcomes of those that a referral led to
	via  []*nsdb          // the targets that were asked

	// skipped has the search references that led nowhere, and gap the error of one of
	// them, a transient one if there is any.
	skipped skips
	gap     *Error
}

// found is the outcome of a walk that keeps its entries.
type found struct {
	walk
	base    place // where the search's base turned out to be
	entries []ldapconn.Entry
}

// searchAll searches at n, or at an NSDB that n has referred to, and follows referrals.
func (n *nsdb) searchAll(ctx context.Context, at NSDBName, q ldapconn.Query) (f *found, err error) {
	f = &found{walk: walk{origin: n, budget: maxFollowed}}
	f.fetch = func(ctx context.Context, n *nsdb, q ldapconn.Query) ([][]string, error) {
		page, err := n.search(ctx, q)
		if len(f.entries)+len(page.Entries) > maxFound {
			return nil, failure(ErrResponse, n.name, "a search finds more than %d entries", maxFound)
		}
		f.entries = append(f.entries, page.Entries...)
		return page.References, err
	}
	f.base, err = f.start(ctx, at, q)
	return f, err
}

func (w *walk) start(ctx context.Context, at NSDBName, q ldapconn.Query) (place, error) {
	if at == w.origin.name {
		return w.search(ctx, w.origin, q)
	}
	return asError(w.hop(ctx, at, q))
}

// asError keeps a nil *Error from becoming an error that is not nil.
func asError(base place, err *Error) (place, error) {
	if err != nil {
		return base, err
	}
	return base, nil
}

// search returns where q's base is.
func (w *walk) search(ctx context.Context, n *nsdb, q ldapconn.Query) (place, error) {
	w.path = append(w.path, visitOf(n.name, q))
	defer func() { w.path = w.path[:len(w.path)-1] }()

	references, err := w.fetch(ctx, n, q)
	if result, ok := errors.AsType[*ldapconn.ResultError](err); ok && result.Code == ldapconn.Referral {
		return asError(w.follow(ctx, n, q, result.URLs))
	}
	if err != nil {
		return place{}, err
	}
	for _, urls := range references {
		// A reference must name its own base (RFC 4511 4.5.3).
		next := q
		next.Base = ""
		if _, err := w.follow(ctx, n, next, urls); err != nil {
			w.skipped.add(cmp.Or(firstURL(urls).DN, q.Base), err)
			if w.gap == nil || err.transient && !w.gap.transient {
				w.gap = err
			}
		}
	}
	return place{n.name, q.Base}, nil
}

// follow tries the URLs of one referral from n until one leads to an answer.
func (w *walk) follow(ctx context.Context, n *nsdb, q ldapconn.Query, urls []string) (place, *Error) {
	if !n.params.FollowReferrals {
		return place{}, notFollowed(w.origin.name, urls, fmt.Errorf("the parameters of %s do not allow it", n.name))
	}
	if len(urls) == 0 {
		return place{}, failure(ErrReferral, w.origin.name, "%s sent one without a URL", n.name)
	}
	var failed *Error
	for _, text := range urls {
		base, err := w.followURL(ctx, n, q, text)
		if err == nil || ldapconn.HasCode(err, ldapconn.NoSuchObject) {
			return base, err
		}
		// Of several errors, the one that came nearest to an answer says most.
		if failed == nil || failed.Target.IsZero() || err.transient && !failed.transient {
			failed = err
		}
	}
	return place{}, failed
}

func (w *walk) followURL(ctx context.Context, n *nsdb, q ldapconn.Query, text string) (place, *Error) {
	u, err := ldapconn.ParseURL(text)
	target := n.name // RFC 4516 3 leaves a missing host to the client
	if err == nil && u.Authority != "" {
		target, err = targetOf(u)
	}
	if q = u.Apply(q); err == nil && q.Base == "" {
		err = fmt.Errorf("URL %.200q has no DN", text)
	}
	if err != nil {
		return place{}, &Error{Status: ErrReferral, NSDB: w.origin.name, Err: err}
	}
	if params, ok := n.client.params(target); ok && u.LDAPS && !params.TLS() {
		return place{}, &Error{Status: ErrReferral, NSDB: w.origin.name, Target: target, Err: fmt.Errorf("URL %.200q %w", text, ErrNeedsTLS)}
	}
	return w.hop(ctx, target, q)
}

// hop searches the target of a referral, under the target's own parameters (RFC 7532 6).
func (w *walk) hop(ctx context.Context, target NSDBName, q ldapconn.Query) (place, *Error) {
	refuse := func(status Status, why error) (place, *Error) {
		return place{}, &Error{Status: status, NSDB: w.origin.name, Target: target, Err: why}
	}
	v := visitOf(target, q)
	if failed, ok := w.done[v]; ok {
		return place{target, q.Base}, failed
	}
	switch {
	case slices.Contains(w.path, v):
		return refuse(ErrReferral, errors.New("the referrals form a loop"))
	case len(w.path) > maxHops:
		return refuse(ErrReferral, fmt.Errorf("a chain may have at most %d referrals", maxHops))
	case w.budget == 0:
		return refuse(ErrReferral, errors.New("one search leads to too many referrals"))
	}
	n, err := w.origin.client.nsdb(target)
	if hasStatus(err, ErrNoParams) {
		return refuse(ErrReferralParam, nil)
	}
	var base place
	if err == nil {
		w.budget--
		if !slices.Contains(w.via, n) {
			w.via = append(w.via, n)
		}
		base, err = w.search(ctx, n, q)
	}
	if w.done == nil {
		w.done = map[visit]*Error{}
	}
	w.done[v] = w.referred(target, err)
	return base, w.done[v]
}

// referred turns a target's failure, if any, into that of the referral.
func (w *walk) referred(target NSDBName, err error) *Error {
	e, ok := errors.AsType[*Error](classify(target, err))
	if !ok || hasStatus(e, ErrReferral, ErrReferralLDAP, ErrNotFollowed, ErrReferralParam) {
		return e
	}
	outer := &Error{
		Status: ErrReferralLDAP, NSDB: w.origin.name, Target: target, LDAPCode: e.LDAPCode, Err: e.Err,
		transient: !ldapconn.HasCode(e, ldapconn.NoSuchObject),
	}
	if e.Status != ErrLDAP {
		// The inner status goes in as text, so that an error has only one.
		outer.Status, outer.Err = ErrReferral, fmt.Errorf("%s: %w", e.Status.Error(), e.Err)
	}
	return outer
}

func notFollowed(origin NSDBName, urls []string, why error) *Error {
	target, _ := targetOf(firstURL(urls)) // only to inform, so it may be zero
	return &Error{Status: ErrNotFollowed, NSDB: origin, Target: target, Err: why}
}

// firstURL returns the first URL that can be read, or a zero one.
func firstURL(urls []string) ldapconn.URL {
	for _, text := range urls {
		if u, err := ldapconn.ParseURL(text); err == nil {
			return u
		}
	}
	return ldapconn.URL{}
}

func targetOf(u ldapconn.URL) (NSDBName, error) {
	host, port, err := fedfs.SplitHostPort(u.Authority)
	if err != nil {
		return NSDBName{}, err
	}
	return fedfs.NewNSDBName(host, port)
}
