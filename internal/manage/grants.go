package manage

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

// GrantRequest names a grant.
type GrantRequest struct {
	Name string        `json:"name"`
	Path pathname.Path `json:"path"`
}

// TokenRequest names a token.
type TokenRequest struct {
	Name string `json:"name"`
}

// CreateTokenRequest asks for a new token.
type CreateTokenRequest struct {
	Name string `json:"name"`
	// LifeSeconds is 0 for a token that does not expire.
	LifeSeconds uint32 `json:"life_seconds,omitempty"`
}

// NewToken is the only message that has a token's secret.
type NewToken struct {
	Result
	Secret string `json:"secret"`
}

// Token is a token in a listing.
type Token struct {
	Name    string    `json:"name"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires,omitzero"`
	Expired bool      `json:"expired"`
}

// AddGrant gives a name a role, in place of any that it has on that very entry.
func (m *Manager) AddGrant(ctx context.Context, r namespace.Grant) (Result, error) {
	name, err := edit.GrantName(r.Name)
	if err != nil {
		return Result{}, err
	} else if r.Role == namespace.NoRole {
		return Result{}, errors.New("a grant needs one of the roles read, write and admin")
	}
	result, err := m.update(ctx, func(tx *namespace.Tx) error { return tx.SetGrant(r.Path, name, r.Role) })
	if token, ok := strings.CutPrefix(name, edit.TokenPrefix); ok && !m.Confined(ctx) && m.ns.Tokens()[token].Hash == "" {
		result.warn("there is no token %q yet; `fedgate token create %s` makes it", token, token)
	} else if realm := name[strings.LastIndex(name, "@")+1:]; edit.IsPrincipal(name) && realm != strings.ToUpper(realm) {
		result.warn("letter case counts in a realm, and most are in capitals; `klist` shows how a user's ticket spells %q", realm)
	}
	return result, err
}

// RemoveGrant takes a grant away.
func (m *Manager) RemoveGrant(ctx context.Context, r GrantRequest) (Result, error) {
	name, err := edit.GrantName(r.Name)
	if err != nil {
		return Result{}, err
	}
	return m.update(ctx, func(tx *namespace.Tx) error { return tx.SetGrant(r.Path, name, namespace.NoRole) })
}

// Grants lists those on the entries that the caller may read.
func (m *Manager) Grants(ctx context.Context) ([]namespace.Grant, error) {
	return append([]namespace.Grant{}, m.ns.Grants(author(ctx).Caller)...), nil
}

// CreateToken makes a secret, and keeps its hash. With 128 random bits it needs no slow hash.
func (m *Manager) CreateToken(ctx context.Context, r CreateTokenRequest) (NewToken, error) {
	if _, err := edit.GrantName(edit.TokenPrefix + r.Name); err != nil {
		return NewToken{}, err
	}
	secret, now := edit.SecretPrefix+rand.Text(), time.Now().UTC()
	token := namespace.Token{Hash: hashOf(secret), Created: now.Truncate(time.Second)}
	if r.LifeSeconds > 0 {
		token.Expires = now.Add(time.Duration(r.LifeSeconds) * time.Second)
	}
	result, err := m.update(ctx, func(tx *namespace.Tx) error { return tx.SetToken(r.Name, &token) })
	if err != nil {
		return NewToken{}, err
	}
	if role := m.tokenRole(r.Name); role != namespace.NoRole {
		result.warn("the name has grants already, up to the role %s; `fedgate grant ls` shows them", role)
	}
	return NewToken{result, secret}, nil
}

// RemoveToken revokes a token. The grants for its name stay, for its successor.
func (m *Manager) RemoveToken(ctx context.Context, r TokenRequest) (Result, error) {
	if name, _ := m.ns.FindToken(hashOf(r.Name)); name != "" {
		return Result{}, fmt.Errorf("that is a token's secret, and it is still valid; `fedgate token rm %s` revokes it", name)
	} else if _, err := edit.GrantName(edit.TokenPrefix + r.Name); err != nil { // or --if-exists would pass a slip for a revocation
		return Result{}, err
	}
	result, err := m.update(ctx, func(tx *namespace.Tx) error { return tx.SetToken(r.Name, nil) })
	if m.tokenRole(r.Name) != namespace.NoRole {
		result.warn("its grants stay, for a new token of that name; `fedgate grant rm` removes them")
	}
	return result, err
}

func (m *Manager) tokenRole(name string) namespace.Role {
	return m.ns.BestRole(&namespace.Caller{Names: []string{edit.TokenPrefix + name}})
}

// Tokens lists the tokens, by name.
func (m *Manager) Tokens(context.Context) ([]Token, error) {
	list, tokens := []Token{}, m.ns.Tokens()
	for _, name := range slices.Sorted(maps.Keys(tokens)) {
		t := tokens[name]
		list = append(list, Token{name, t.Created, t.Expires, t.Expired(time.Now())})
	}
	return list, nil
}

// TokenHolder returns the caller whom a secret proves.
func (m *Manager) TokenHolder(secret string) (namespace.Author, error) {
	name, token := m.ns.FindToken(hashOf(secret))
	switch {
	case !strings.HasPrefix(secret, edit.SecretPrefix):
		return namespace.Author{}, errors.New("the token is unknown or revoked; give the secret itself, which starts with " + edit.SecretPrefix + ", and not its name or its file's")
	case name == "":
		return namespace.Author{}, errors.New("the token is unknown or revoked; an admin of / makes one with `fedgate token create`")
	case token.Expired(time.Now()):
		return namespace.Author{}, fmt.Errorf("the token %q has expired; an admin of / renews it with `fedgate token rm` and `fedgate token create`", name)
	}
	name = edit.TokenPrefix + name
	return namespace.Author{Who: name, Person: name, Caller: &namespace.Caller{Names: []string{name}, TokenHash: token.Hash}}, nil
}

func hashOf(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(sum[:])
}
