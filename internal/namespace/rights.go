package namespace

import (
	"errors"
	"fmt"
	"strings"

	"github.com/fedgate/fedgate/internal/pathname"
)

// ErrForbidden means that the caller lacks a right.
var ErrForbidden = errors.New("not allowed")

// Caller is what a way in has proved of someone. Nil is the gateway's owner, who has every right.
type Caller struct {
	// Names are those whose grants count.
	Names []string
	// Everywhere is a role on the root that the configuration gives.
	Everywhere Role
	// TokenHash is that of the token that proved the names. The rights end with it.
	TokenHash string
}

// floor returns c's role without any grant, and whether grants can add to it.
func (t *tree) floor(c *Caller) (_ Role, more bool) {
	switch {
	case c == nil:
		return Admin, false
	case c.TokenHash != "" && t.access.tokenNames[c.TokenHash] == "":
		return NoRole, false
	}
	return c.Everywhere, true
}

// role returns c's role on n.
func (t *tree) role(c *Caller, n *Node) Role {
	role, more := t.floor(c)
	for ; more && n != nil; n = n.Parent() {
		if granted := t.access.grants[n.id]; granted != nil {
			for _, name := range c.Names {
				role = max(role, granted[name])
			}
		}
	}
	return role
}

// Role returns c's role at a path, which need not exist. No wildcard or link is followed.
func (ns *Namespace) Role(c *Caller, path pathname.Path) Role {
	t := ns.tree.Load()
	t.mu.RLock()
	defer t.mu.RUnlock()
	n := t.root.Load()
	for name := range path.All() {
		child := t.node(entryKey{n.id, name})
		if child == nil {
			break
		}
		n = child
	}
	return t.role(c, n)
}

// Require fails with ErrForbidden unless c has a role at a path. That says nothing of what is there.
func (ns *Namespace) Require(c *Caller, role Role, path pathname.Path) error {
	if ns.Role(c, path) < role {
		return lacks(role, path)
	}
	return nil
}

func lacks(role Role, path pathname.Path) error {
	return fmt.Errorf("%w: that takes the role %s on %q", ErrForbidden, role, path)
}

// BestRole returns the highest role that c has anywhere.
func (ns *Namespace) BestRole(c *Caller) Role {
	t := ns.tree.Load()
	t.mu.RLock()
	defer t.mu.RUnlock()
	best, more := t.floor(c)
	for role := Admin; more && role > best; role-- {
		for _, name := range c.Names {
			if t.access.holdings[holding{name, role}] > 0 {
				return role
			}
		}
	}
	return best
}

// Spellings returns the names with a grant that differ from name at most in letter case.
func (ns *Namespace) Spellings(name string) (names []string) {
	t := ns.tree.Load()
	t.mu.RLock()
	defer t.mu.RUnlock()
	for h := range t.access.holdings {
		if len(h.name) == len(name) && strings.EqualFold(h.name, name) {
			names = append(names, h.name)
		}
	}
	return names
}
