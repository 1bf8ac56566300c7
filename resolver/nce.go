package resolver

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

const (
	// containersTTL is how long a list of NCEs is used while FSNs are found in it.
	containersTTL = 5 * time.Minute
	// maxContexts is the most naming contexts that an NSDB may have.
	maxContexts = 256

	anyEntry     = "(" + attrClass + "=*)"
	anyFSN       = "(" + attrClass + "=" + classFSN + ")"
	noAttributes = "1.1" // RFC 4511 4.5.1.8
)

// rootDSE is the least that a server can be asked.
var rootDSE = ldapconn.Query{Scope: ldapconn.Base, Filter: anyEntry, Attributes: []string{noAttributes}}

// NCE is an NSDB container entry: the parent of a naming context's FSNs (RFC 7532 4.1).
type NCE struct {
	DN      string `json:"dn"`
	Context string `json:"context"`
	// NSDB holds the entry. It is not the one asked if the context is a referral.
	NSDB NSDBName `json:"nsdb"`
}

// containers is the result of one NCE discovery.
type containers struct {
	began time.Time
	nces  []NCE
	// gap is why a naming context could not be read. An FSN that is in none of the
	// NCEs may then still exist.
	gap error
	// shut are the naming contexts that once had an NCE, and are now closed to us.
	shut []string
	// via are the targets of referrals, on whose parameters the result depends.
	via []*nsdb
}

// fault says why the list does not show where all FSNs are, if it does not.
func (c *containers) fault(name NSDBName) error {
	if c.gap == nil && len(c.nces) == 0 {
		return &Error{Status: ErrNoNCE, NSDB: name}
	}
	return c.gap
}

// had reports whether a naming context is known to have had an NCE.
func (c *containers) had(root string) bool {
	return c != nil && (slices.Contains(c.shut, root) || slices.ContainsFunc(c.nces, func(nce NCE) bool { return nce.Context == root }))
}

type containerCache struct {
	latest atomic.Pointer[containers]
	turn   chan struct{} // held by the one caller who is discovering
}

func (c *containerCache) since(t time.Time) *containers {
	list := c.latest.Load()
	if list == nil || !list.began.After(t) || slices.ContainsFunc(list.via, func(n *nsdb) bool { return !n.current() }) {
		return nil
	}
	return list
}

// containersSince returns the result of a discovery that began after t.
func (n *nsdb) containersSince(ctx context.Context, t time.Time) (*containers, error) {
	if list := n.containers.since(t); list != nil {
		return list, nil
	}
	select {
	case n.containers.turn <- struct{}{}:
		defer func() { <-n.containers.turn }()
	case <-ctx.Done():
		return nil, classify(n.name, context.Cause(ctx))
	}
	if list := n.containers.since(t); list != nil {
		return list, nil
	}
	list, err := n.discover(ctx)
	if err == nil {
		n.containers.latest.Store(list)
	}
	return list, err
}

// namingContexts is: ldapsearch -b "" -s base namingContexts
func (n *nsdb) namingContexts(ctx context.Context) ([]string, error) {
	const attr = "namingContexts"
	page, err := n.search(ctx, ldapconn.Query{Scope: ldapconn.Base, Filter: anyEntry, Attributes: []string{attr}})
	if err != nil || len(page.Entries) == 0 {
		return nil, err
	}
	contexts := page.Entries[0].Values(attr)
	if len(contexts) > maxContexts {
		return nil, failure(ErrResponse, n.name, "it has %d naming contexts, and the limit is %d", len(contexts), maxContexts)
	}
	return contexts, nil
}

// discover follows RFC 7532 5.2.1. For each naming context:
//
//	ldapsearch -b CONTEXT -s base "(objectClass=fedfsNsdbContainerInfo)" fedfsNceDN
func (n *nsdb) discover(ctx context.Context) (*containers, error) {
	list := &containers{began: time.Now()}
	contexts, err := n.namingContexts(ctx)
	if err != nil {
		return nil, err
	}
	var closed error // of a naming context that is taken to be someone else's
	for _, root := range contexts {
		f, err := n.searchAll(ctx, n.name, ldapconn.Query{
			Base: root, Scope: ldapconn.Base,
			Filter: "(" + attrClass + "=" + classContainerInfo + ")", Attributes: []string{attrNCE},
		})
		list.via = append(list.via, f.via...)
		switch {
		case unreachable(err):
			return nil, err
		case ldapconn.HasCode(err, ldapconn.NoSuchObject):
		case isClosed(err) && !n.containers.latest.Load().had(root):
			closed = cmp.Or(closed, err)
		case isClosed(err):
			list.gap, list.shut = cmp.Or(list.gap, err), append(list.shut, root)
		case err != nil:
			list.gap = cmp.Or(list.gap, err)
		case len(f.entries) > 0:
			if dn, _ := only(f.entries[0], attrNCE); dn != "" {
				list.nces = append(list.nces, NCE{dn, root, f.base.nsdb})
			} else {
				list.gap = cmp.Or[error](list.gap, failure(ErrResponse, n.name, "%.200q has no usable %s", root, attrNCE))
			}
		}
	}
	if len(list.nces) == 0 {
		list.gap = cmp.Or(list.gap, closed)
	}
	return list, nil
}

func isClosed(err error) bool {
	return hasStatus(err, ErrLDAP) && (errors.Is(err, ErrClosed) || errors.Is(err, ErrNeedsTLS))
}

// unreachable reports whether another request to the same NSDB would fare no better.
func unreachable(err error) bool {
	return hasStatus(err, ErrRoute, ErrDown, ErrConn, ErrAuth, ErrFault)
}
