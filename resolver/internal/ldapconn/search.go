package ldapconn

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"
)

// maxEntries is the most entries that one search, or one page of it, may return.
const maxEntries = 2048

// Scope is how far below its base a search looks.
type Scope int

// The scopes of RFC 4511 4.5.1.2.
const (
	Base    Scope = ldap.ScopeBaseObject
	One     Scope = ldap.ScopeSingleLevel
	Subtree Scope = ldap.ScopeWholeSubtree
)

// Query is a search request. Aliases are never dereferenced.
type Query struct {
	Base       string
	Scope      Scope
	Filter     string
	Attributes []string // nil means all user attributes
	Limit      int      // the most entries wanted; 0 leaves that to the server
}

// Page is what a search found.
type Page struct {
	Entries []Entry
	// References holds the alternative URLs of each SearchResultReference.
	References [][]string
}

// Entry is a directory entry.
type Entry struct {
	DN         string
	attributes []*ldap.EntryAttribute
}

// Values returns the values of an attribute, whatever the case of its name.
func (e Entry) Values(name string) (values []string) {
	for _, a := range e.attributes {
		if len(a.Name) != len(name) || !strings.EqualFold(a.Name, name) {
			continue
		}
		if values == nil {
			values = a.Values
		} else {
			values = slices.Concat(values, a.Values)
		}
	}
	return values
}

// Search returns all that q finds, or an error and nothing.
func (c *Conn) Search(ctx context.Context, q Query) (Page, error) {
	page, _, err := c.search(ctx, q, nil)
	return page, err
}

// SearchPage returns the page of q that cookie names, or with none the first, and the
// cookie of the next page if there is one (RFC 2696). A size of 0 asks for all at once.
func (c *Conn) SearchPage(ctx context.Context, q Query, size uint32, cookie []byte) (page Page, next []byte, err error) {
	if size == 0 {
		q.Limit = maxEntries
		page, err = c.Search(ctx, q)
		return page, nil, err
	}
	page, controls, err := c.search(ctx, q, []ldap.Control{&ldap.ControlPaging{PagingSize: size, Cookie: cookie}})
	if paging, ok := ldap.FindControl(controls, ldap.ControlTypePaging).(*ldap.ControlPaging); ok {
		next = paging.Cookie
	}
	return page, next, err
}

func (c *Conn) search(ctx context.Context, q Query, controls []ldap.Control) (Page, []ldap.Control, error) {
	var result *ldap.SearchResult
	references, err := c.do(ctx, func() (err error) {
		result, err = c.ldap.Search(&ldap.SearchRequest{
			BaseDN: q.Base, Scope: int(q.Scope), Filter: q.Filter, Attributes: q.Attributes, SizeLimit: q.Limit, Controls: controls,
		})
		return err
	})
	if err != nil {
		return Page{}, nil, err
	}
	if len(result.Entries) > maxEntries {
		return Page{}, nil, fmt.Errorf("%w: more than %d entries", ErrMalformed, maxEntries)
	}
	page := Page{Entries: make([]Entry, len(result.Entries)), References: references}
	for i, e := range result.Entries {
		page.Entries[i] = Entry{e.DN, e.Attributes}
	}
	return page, result.Controls, nil
}
