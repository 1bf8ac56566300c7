package ldapconn

import (
	"context"

	"github.com/go-ldap/ldap/v3"
)

// Attribute is a name and its values.
type Attribute struct {
	Name   string
	Values []string
}

// Add creates an entry. It leaves out attributes that have no values.
func (c *Conn) Add(ctx context.Context, dn string, attributes []Attribute) error {
	request := ldap.NewAddRequest(dn, nil)
	for _, a := range attributes {
		if len(a.Values) > 0 {
			request.Attribute(a.Name, a.Values)
		}
	}
	_, err := c.do(ctx, func() error { return c.ldap.Add(request) })
	return err
}

// Modify adds values to some attributes of an entry and replaces those of others,
// all or nothing.
func (c *Conn) Modify(ctx context.Context, dn string, add, replace []Attribute) error {
	request := ldap.NewModifyRequest(dn, nil)
	for _, a := range add {
		request.Add(a.Name, a.Values)
	}
	for _, a := range replace {
		request.Replace(a.Name, a.Values)
	}
	_, err := c.do(ctx, func() error { return c.ldap.Modify(request) })
	return err
}

// Delete removes an entry that has no children.
func (c *Conn) Delete(ctx context.Context, dn string) error {
	_, err := c.do(ctx, func() error { return c.ldap.Del(ldap.NewDelRequest(dn, nil)) })
	return err
}
