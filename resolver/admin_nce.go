package resolver

import (
	"cmp"
	"context"
	"fmt"

	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

// NCEs lists the NSDB's container entries (RFC 7532 5.2.1). If a naming context
// that may have one cannot be read, it returns those of the others and an error.
func (a *Admin) NCEs(ctx context.Context) ([]NCE, error) {
	n, err := a.client.nsdb(a.name)
	if err != nil {
		return nil, err
	}
	list, err := n.discover(ctx)
	if err != nil {
		return nil, err
	}
	return list.nces, list.gap
}

// InitNCE creates AdminConfig.NCE and any entries that are missing above it, and
// registers it in its naming context (RFC 7532 4.1). Without that setting it takes the
// NSDB's only NCE, or else ou=fedfs in its only naming context. It is safe to repeat,
// and reports whether it changed anything.
func (a *Admin) InitNCE(ctx context.Context) (nce NCE, changed bool, err error) {
	n, err := a.client.nsdb(a.name)
	if err != nil {
		return NCE{}, false, err
	}
	nce, root, dn, err := a.chooseNCE(ctx, n)
	if err != nil {
		return NCE{}, false, err
	}
	// All is checked before the first change.
	var steps []func() error
	for size := root.Len(); size <= dn.Len(); size++ {
		name := dn.Tail(size)
		page, err := n.search(ctx, ldapconn.Query{Base: name.String(), Scope: ldapconn.Base, Filter: anyEntry})
		if ldapconn.HasCode(err, ldapconn.NoSuchObject) {
			var attributes []ldapconn.Attribute
			attributes, err = containerAttributes(name)
			steps = append(steps, func() error { return a.add(ctx, name.String(), attributes) })
		}
		if err != nil {
			return NCE{}, false, err
		}
		if size > root.Len() {
			continue
		}
		// Registering goes first, since it is what fails on a server without the schema.
		if registered, err := registeredIn(page.Entries, nce.Context, dn); err != nil {
			return NCE{}, false, err
		} else if !registered {
			steps = append(steps, func() error { return a.register(ctx, nce) })
		}
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return NCE{}, changed, err
		}
		changed = true
	}
	return nce, changed, nil
}

// chooseNCE returns the NCE to set up, with its context and its own name parsed.
func (a *Admin) chooseNCE(ctx context.Context, n *nsdb) (nce NCE, root, dn ldapconn.DN, err error) {
	contexts, err := n.namingContexts(ctx)
	if err != nil {
		return nce, root, dn, err
	}
	nce = NCE{DN: a.nce, NSDB: a.name}
	if nce.DN == "" {
		switch list, err := n.discover(ctx); {
		case err != nil:
			return nce, root, dn, err
		case len(list.nces) == 1 && list.nces[0].NSDB == a.name:
			nce.DN = list.nces[0].DN
		case len(contexts) == 1:
			nce.DN = "ou=fedfs," + contexts[0]
		default:
			return nce, root, dn, fmt.Errorf("%w: %s has the naming contexts %q", ErrAmbiguous, a.name, contexts)
		}
	}
	if dn, err = ldapconn.ParseDN(nce.DN); err != nil {
		return nce, root, dn, failure(ErrResponse, a.name, "%w", err)
	}
	for _, text := range contexts {
		if candidate, err := ldapconn.ParseDN(text); err == nil && dn.Within(candidate) && candidate.Len() > root.Len() {
			root, nce.Context = candidate, text
		}
	}
	if nce.Context == "" {
		err = fmt.Errorf("%w: %q is in none of the naming contexts %q", ErrInvalid, nce.DN, contexts)
	}
	return nce, root, dn, err
}

// registeredIn reports whether a context's root entry, if there is one, names dn as
// its NCE. It fails if it names another, whose FSNs would be lost from view.
func registeredIn(entries []ldapconn.Entry, root string, dn ldapconn.DN) (bool, error) {
	if len(entries) == 0 || entries[0].Values(attrNCE) == nil {
		return false, nil
	}
	text, err := only(entries[0], attrNCE)
	if current, bad := ldapconn.ParseDN(text); cmp.Or(err, bad) != nil || !current.Equal(dn) {
		return false, fmt.Errorf("an NCE for %q %w: %.200q", root, ErrExists, text)
	}
	return true, nil
}

func (a *Admin) register(ctx context.Context, nce NCE) error {
	err := a.modify(ctx, nce.Context, []ldapconn.Attribute{one(attrClass, classContainerInfo), one(attrNCE, nce.DN)}, nil)
	for _, code := range []ldapconn.Code{ldapconn.InvalidSyntax, ldapconn.UndefinedAttribute, ldapconn.ObjectClassViolation} {
		err = a.explain(err, code, ErrNoSchema)
	}
	return err
}

// containerAttributes returns the plainest entry of the core schema (RFC 4519) for a name.
func containerAttributes(dn ldapconn.DN) ([]ldapconn.Attribute, error) {
	switch kind, value := dn.Leaf(); kind {
	case "ou":
		return []ldapconn.Attribute{one(attrClass, "organizationalUnit"), one("ou", value)}, nil
	case "o":
		return []ldapconn.Attribute{one(attrClass, "organization"), one("o", value)}, nil
	case "dc":
		classes := ldapconn.Attribute{Name: attrClass, Values: []string{"organization", "dcObject"}}
		return []ldapconn.Attribute{classes, one("o", value), one("dc", value)}, nil
	}
	return nil, fmt.Errorf("%w: %q does not exist, and only entries named by ou, o or dc can be created", ErrInvalid, dn)
}
