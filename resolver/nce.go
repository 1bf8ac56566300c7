package resolver

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

const (
	// containersTTL is how long a list of NCEs is used while FSNs are found in it.
	containersTTL = 5 * time.Minute
	// maxContexts is the most naming contexts that an NSDB may have.
	maxContexts = 256

	anyEntry = "(" + attrClass + "=*)"
)

// NCE is an NSDB container entry: the parent of a naming context's FSNs (RFC 7532 4.1).
type NCE struct {
	DN      string `json:"dn"`
	Context string `json:"context"`
}

// containers is the result of one NCE discovery.
type containers struct {
	began time.Time
	nces  []NCE
	// gap is why a naming context could not be read. An FSN that is in none of the
	// NCEs may then still exist.
	gap error
}

type containerCache struct {
	latest atomic.Pointer[containers]
	turn   chan struct{} // held by the one caller who is discovering
}

// containersSince returns the result of a discovery that began after the given time.
func (c *client) containersSince(ctx context.Context, n *nsdb, since time.Time) (*containers, error) {
	if list := n.containers.latest.Load(); list != nil && list.began.After(since) {
		return list, nil
	}
	select {
	case n.containers.turn <- struct{}{}:
		defer func() { <-n.containers.turn }()
	case <-ctx.Done():
		return nil, classify(n.name, context.Cause(ctx))
	}
	if list := n.containers.latest.Load(); list != nil && list.began.After(since) {
		return list, nil
	}
	list, err := c.discover(ctx, n)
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
func (c *client) discover(ctx context.Context, n *nsdb) (*containers, error) {
	list := &containers{began: time.Now()}
	contexts, err := n.namingContexts(ctx)
	if err != nil {
		return nil, err
	}
	for _, root := range contexts {
		page, err := n.search(ctx, ldapconn.Query{
			Base: root, Scope: ldapconn.Base,
			Filter: "(" + attrClass + "=" + classContainerInfo + ")", Attributes: []string{attrNCE},
		})
		if err != nil && !ldapconn.HasCode(err, ldapconn.NoSuchObject) {
			list.gap = cmp.Or(list.gap, err)
		}
		for _, e := range page.Entries {
			if dn, _ := only(e, attrNCE); dn != "" {
				list.nces = append(list.nces, NCE{dn, root})
			} else {
				list.gap = cmp.Or[error](list.gap, failure(ErrResponse, n.name, "%.200q has no usable %s", root, attrNCE))
			}
		}
	}
	return list, nil
}
