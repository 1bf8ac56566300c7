package namespace

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/pathname"
)

// Their values are JSON, as those of the settings are.
const (
	grantPrefix = settingPrefix + "grant/" // then the entry's id in decimal, a slash and the name
	tokenPrefix = settingPrefix + "token/" // then the name
)

// The most grants and tokens of a namespace.
const (
	MaxGrants = 10_000
	MaxTokens = 10_000
)

// Role is what may be done in a subtree. Each includes those before it.
type Role uint8

// The roles.
const (
	NoRole Role = iota
	Reader
	Writer
	Admin
)

var roleNames = []string{"none", "read", "write", "admin"}

func (r Role) String() string { return roleNames[r] }

// OrNothing is String, but "" for NoRole.
func (r Role) OrNothing() string {
	if r == NoRole {
		return ""
	}
	return r.String()
}

// MarshalText implements encoding.TextMarshaler.
func (r Role) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Role) UnmarshalText(text []byte) error {
	i := slices.Index(roleNames, string(text))
	if i < 0 {
		return fmt.Errorf("%.40q is not one of the roles read, write and admin", text)
	}
	*r = Role(i)
	return nil
}

// Grant gives a name a role on an entry and on all below it.
type Grant struct {
	Name string        `json:"name"`
	Path pathname.Path `json:"path"`
	Role Role          `json:"role"`
}

// Token is what is kept of a secret.
type Token struct {
	// Hash is the secret's SHA-256, in hexadecimal.
	Hash    string    `json:"sha256"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires,omitzero"`
}

// Expired reports whether the token's time is up.
func (t Token) Expired(now time.Time) bool { return !t.Expires.IsZero() && !now.Before(t.Expires) }

// String leaves out the hash.
func (t Token) String() string {
	if t.Expires.IsZero() {
		return "made " + t.Created.Format(time.RFC3339)
	}
	return fmt.Sprintf("made %s, expires %s", t.Created.Format(time.RFC3339), t.Expires.Format(time.RFC3339))
}

type grantValue struct {
	Role Role `json:"role"`
}

func grantKey(id Stamp, name string) string { return fmt.Sprintf("%s%d/%s", grantPrefix, id, name) }

func parseGrantKey(key string) (id Stamp, name string, ok bool) {
	rest, ok := strings.CutPrefix(key, grantPrefix)
	number, name, _ := strings.Cut(rest, "/")
	n, err := strconv.ParseUint(number, 10, 63)
	return Stamp(n), name, ok && err == nil && name != ""
}

// decodeValue gives the zero value for a deletion.
func decodeValue[V grantValue | Token](value []byte) (v V, err error) {
	if len(value) > 0 {
		err = json.Unmarshal(value, &v)
	}
	return v, err
}

func roleIn(value []byte) Role {
	v, _ := decodeValue[grantValue](value) // a damaged one gives no right
	return v.Role
}

func isAccessKey(key string) bool {
	return strings.HasPrefix(key, grantPrefix) || strings.HasPrefix(key, tokenPrefix)
}

// access holds the grants and the tokens. They are too many to be copied for each record, as
// Settings is.
type access struct {
	grants     map[Stamp]map[string]Role // by the entry's id
	grantCount int
	holdings   map[holding]int
	tokens     map[string]Token
	tokenNames map[string]string // by hash
}

type holding struct {
	name string
	role Role
}

func newAccess() access {
	return access{grants: map[Stamp]map[string]Role{}, holdings: map[holding]int{}, tokens: map[string]Token{}, tokenNames: map[string]string{}}
}

func (a *access) apply(r store.Record) error {
	if name, ok := strings.CutPrefix(string(r.Key), tokenPrefix); ok {
		token, err := decodeValue[Token](r.Value)
		delete(a.tokenNames, a.tokens[name].Hash)
		if delete(a.tokens, name); token.Hash != "" {
			a.tokens[name], a.tokenNames[token.Hash] = token, name
		}
		return err
	}
	id, name, ok := parseGrantKey(string(r.Key))
	if !ok {
		return errors.New("it names no entry")
	}
	v, err := decodeValue[grantValue](r.Value)
	names := a.grants[id]
	if old := names[name]; old != NoRole {
		a.grantCount--
		count(a.holdings, holding{name, old}, -1)
		delete(names, name)
	}
	if v.Role != NoRole {
		if names == nil {
			names = map[string]Role{}
		}
		a.grantCount++
		count(a.holdings, holding{name, v.Role}, +1)
		names[name] = v.Role
	}
	if a.grants[id] = names; len(names) == 0 {
		delete(a.grants, id)
	}
	return err
}

func (a *access) value(key string) (value []byte) {
	if id, name, ok := parseGrantKey(key); !ok {
		return valueIn(a.tokens, strings.TrimPrefix(key, tokenPrefix))
	} else if role := a.grants[id][name]; role != NoRole {
		value, _ = json.Marshal(grantValue{role}) // it cannot fail
	}
	return value
}

func (a *access) keys() (keys []string) {
	for id, names := range a.grants {
		for name := range names {
			keys = append(keys, grantKey(id, name))
		}
	}
	for name := range a.tokens {
		keys = append(keys, tokenPrefix+name)
	}
	return keys
}

// each visits every node, in no order. The caller keeps memory steady.
func (t *tree) each(visit func(*Node)) {
	visit(t.root.Load())
	for _, n := range t.directories {
		for child := range n.dir.byName.all() {
			visit(child)
		}
	}
}

// Grants returns those on the entries that c may read, by path and name.
func (ns *Namespace) Grants(c *Caller) (grants []Grant) {
	_ = ns.look(func(t *tree) error {
		grants = t.grants(func(n *Node) bool { return t.role(c, n) >= Reader })
		return nil
	})
	return grants
}

// Grants returns those at and below a path, as they were before the Tx.
func (tx *Tx) Grants(top pathname.Path) []Grant {
	return tx.tree.grants(func(n *Node) bool { return n.Path().Within(top) })
}

// GrantsOn returns the roles that have been given on the very entry, by name.
func (ns *Namespace) GrantsOn(n *Node) map[string]Role {
	t := ns.tree.Load()
	t.mu.RLock()
	defer t.mu.RUnlock()
	return maps.Clone(t.access.grants[n.id])
}

// GrantsOn is that of the Namespace, for the entry at path. Grants that the Tx has added are left out.
func (tx *Tx) GrantsOn(path pathname.Path) map[string]Role {
	p, err := tx.existing(path)
	if err != nil {
		return nil
	}
	roles := maps.Clone(tx.tree.access.grants[tx.holder(p.entry)])
	maps.DeleteFunc(roles, func(name string, _ Role) bool { return tx.Granted(path, name) == NoRole })
	return roles
}

func (t *tree) grants(keep func(*Node) bool) (grants []Grant) {
	if t.access.grantCount == 0 {
		return nil
	}
	t.each(func(n *Node) {
		if names := t.access.grants[n.id]; names != nil && keep(n) {
			for name, role := range names {
				grants = append(grants, Grant{name, n.Path(), role})
			}
		}
	})
	slices.SortFunc(grants, func(a, b Grant) int {
		return cmp.Or(cmp.Compare(a.Path.String(), b.Path.String()), cmp.Compare(a.Name, b.Name))
	})
	return grants
}

// Tokens returns the tokens, by name.
func (ns *Namespace) Tokens() map[string]Token {
	t := ns.tree.Load()
	t.mu.RLock()
	defer t.mu.RUnlock()
	return maps.Clone(t.access.tokens)
}

// FindToken returns the token that has a hash. Its name is "" if there is none.
func (ns *Namespace) FindToken(hash string) (string, Token) {
	t := ns.tree.Load()
	t.mu.RLock()
	defer t.mu.RUnlock()
	name := t.access.tokenNames[hash]
	return name, t.access.tokens[name]
}
