package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

const (
	// maxListed is the most FSNs, and maxListRequests the most requests, of one listing.
	maxListed       = 1 << 24
	maxListRequests = 1 << 20

	uuidDigits = 32
)

// pageSizes are tried in turn, for a server that refuses large pages, or with the last, any.
// The first is within the default limits of OpenLDAP and 389 Directory Server.
var pageSizes = []uint32{500, 100, 25, 5, 1, 0}

var errStopped = errors.New("the caller ended the listing")

// FSNs yields every FSN, without its FSLs, in the server's order. If the list is not
// known to be whole, an error is the last thing yielded. An FSN whose TTL cannot be
// read has that in Skipped.
//
//	ldapsearch -b NCE -s one -E pr=500 "(objectClass=fedfsFsn)"
func (a *Admin) FSNs(ctx context.Context) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		ctx, stop := context.WithCancelCause(ctx)
		defer stop(nil)
		l := listing{Admin: a, seen: map[uuid.UUID]bool{}, yield: func(r Record) {
			if ctx.Err() == nil && !yield(r, nil) {
				stop(errStopped)
			}
		}}
		err := l.run(ctx)
		if errors.Is(context.Cause(ctx), errStopped) {
			return
		}
		if err := cmp.Or(err, classify(a.name, ctx.Err())); err != nil {
			yield(Record{}, err)
		}
	}
}

// FSNsAt returns the UUIDs of the FSNs that have an FSL at a location. The server compares
// the text, so it finds only URIs in the form that CreateFSL writes.
//
//	ldapsearch -b NCE -s sub "(fedfsNfsURI=URI)"
func (a *Admin) FSNsAt(ctx context.Context, location Location) (ids []uuid.UUID, err error) {
	n, list, err := a.containers(ctx)
	if err == nil {
		err = list.fault(a.name)
	}
	if err != nil {
		return nil, err
	}
	for _, nce := range list.nces {
		// A URI has all the special characters of a filter percent-encoded.
		f, err := n.searchAll(ctx, nce.NSDB, ldapconn.Query{
			Base: nce.DN, Scope: ldapconn.Subtree, Filter: "(" + attrURI + "=" + location.URI() + ")",
		})
		if err != nil {
			return nil, err
		}
		for _, e := range f.entries {
			// The filter of a referral's URL may have taken the place of ours.
			var at Location
			id, err := readUUID(e, attrFSN)
			if cmp.Or(err, readFields(e, binding{attrURI, uri{&at}})) == nil && at == location && !slices.Contains(ids, id) {
				ids = append(ids, id)
			}
		}
		if f.gap != nil && len(ids) == 0 {
			return nil, f.gap
		}
	}
	return ids, nil
}

// listing is the state of one call of FSNs.
type listing struct {
	*Admin
	yield    func(Record)
	seen     map[uuid.UUID]bool
	requests int
	current  NCE
	sizes    []uint32 // those of pageSizes that the server has not refused
}

func (l *listing) run(ctx context.Context) error {
	n, list, err := l.containers(ctx)
	if err != nil {
		return err
	}
	gap := list.fault(l.name)
	for _, l.current = range list.nces {
		l.sizes = pageSizes
		w := walk{origin: n, budget: maxListRequests}
		w.fetch = func(ctx context.Context, n *nsdb, q ldapconn.Query) ([][]string, error) {
			references, _, err := l.fetchRange(ctx, n, q, "")
			return references, err
		}
		q := ldapconn.Query{Base: l.current.DN, Scope: ldapconn.One, Filter: anyFSN}
		switch _, err := w.start(ctx, l.current.NSDB, q); {
		case ldapconn.HasCode(err, ldapconn.NoSuchObject):
			gap = cmp.Or[error](gap, failure(ErrNoNCE, l.name, "%.200q does not exist", q.Base))
		case ldapconn.HasCode(err, ldapconn.AdminLimitExceeded):
			gap = cmp.Or(gap, l.explain(err, ldapconn.AdminLimitExceeded, fmt.Errorf("LDAP result 11: %w", ErrListLimit)))
		case err != nil:
			gap = cmp.Or(gap, err)
		case w.gap != nil:
			gap = cmp.Or[error](gap, w.gap)
		}
	}
	return gap
}

// fetchRange lists the FSNs whose UUIDs start with the hex digits of prefix. OpenLDAP
// applies its size limit, 500 by default, to the sum of all pages. A range that is over
// the limit is therefore split in sixteen, which the ordering rule of fedfsUuid allows.
func (l *listing) fetchRange(ctx context.Context, n *nsdb, q ldapconn.Query, prefix string) (
	references [][]string, matched int, err error,
) {
	ranged := q
	if prefix != "" {
		bound := func(fill string) uuid.UUID {
			return uuid.MustParse(prefix + strings.Repeat(fill, uuidDigits-len(prefix)))
		}
		ranged.Filter = fmt.Sprintf("(&(%s>=%s)(%s<=%s)%s)", attrFSN, bound("0"), attrFSN, bound("f"), q.Filter)
	}
	references, matched, err = l.fetchPages(ctx, n, ranged)
	for ldapconn.HasCode(err, ldapconn.AdminLimitExceeded) && matched == 0 && len(l.sizes) > 1 {
		l.sizes = l.sizes[1:]
		references, matched, err = l.fetchPages(ctx, n, ranged)
	}
	if !ldapconn.HasCode(err, ldapconn.SizeLimitExceeded) || len(prefix) == uuidDigits {
		return references, matched, err
	}
	overLimit, sum := err, 0
	for _, digit := range "0123456789abcdef" {
		// References do not depend on the filter, so any range brings them all.
		var part int
		if references, part, err = l.fetchRange(ctx, n, q, prefix+string(digit)); err != nil {
			return nil, 0, err
		}
		sum += part
	}
	if sum == 0 || sum < matched {
		return nil, 0, overLimit // the server cannot order UUIDs, so the ranges are not the whole
	}
	return references, sum, nil
}

// fetchPages runs one paged search, all on one connection as RFC 2696 requires.
func (l *listing) fetchPages(ctx context.Context, n *nsdb, q ldapconn.Query) (references [][]string, matched int, err error) {
	err = n.use(ctx, func() error {
		conn, err := n.get(ctx)
		if err != nil {
			return err
		}
		defer n.put(conn)
		for cookie := []byte(nil); ; {
			if l.requests++; l.requests > maxListRequests || len(l.seen)+len(references) > maxListed {
				return failure(ErrResponse, n.name, "the list has more than %d entries or %d pages", maxListed, maxListRequests)
			}
			var page ldapconn.Page
			step, cancel := n.step(ctx)
			page, cookie, err = conn.SearchPage(step, q, l.sizes[0], cookie)
			cancel()
			if err != nil {
				return err
			}
			references = append(references, page.References...)
			matched += len(page.Entries)
			for _, e := range page.Entries {
				l.take(e)
			}
			if len(cookie) == 0 {
				return nil
			}
		}
	})
	return references, matched, err
}

func (l *listing) take(e ldapconn.Entry) {
	id, err := readUUID(e, attrFSN)
	if err != nil {
		l.client.logSkip(l.name, Skip{e.DN, err.Error()})
		return
	}
	if l.seen[id] {
		return
	}
	l.seen[id] = true
	var skipped skips
	fileset, err := readFSN(e, &skipped)
	if err != nil {
		skipped.add(e.DN, err)
	}
	l.yield(Record{FSN: FSN{UUID: id, NSDB: l.name}, NCE: l.current.DN, Fileset: *fileset, Skipped: skipped})
}
