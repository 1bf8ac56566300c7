package namespace

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/pathname"
)

// This file holds the steps of a Tx that change grants and tokens.

// succeeds reports whether e took the place of old as a directory that became a junction, or the reverse.
func (e entry) succeeds(old entry) bool {
	return e.id != 0 && old.id != 0 && e.id != old.id && e.cookie == old.cookie && e.link == "" && old.link == ""
}

// holder returns the id under which e's grants are kept until carryGrants.
func (tx *Tx) holder(e entry) Stamp {
	if old := tx.tree.entry(e.entryKey); e.succeeds(old) {
		return old.id
	}
	return e.id
}

// Granted returns the role that a name has been given on the very entry at path.
func (tx *Tx) Granted(path pathname.Path, name string) Role {
	p, err := tx.existing(path)
	if err != nil {
		return NoRole
	}
	return roleIn(tx.value(grantKey(tx.holder(p.entry), name)))
}

// SetGrant gives a name a role on the entry at path, or with NoRole, takes its grant there away.
func (tx *Tx) SetGrant(path pathname.Path, name string, role Role) error {
	p, err := tx.existing(path)
	switch had := tx.Granted(path, name); {
	case err != nil:
		return err
	case role == NoRole && had == NoRole:
		return fmt.Errorf("a grant for %q on %w", name, pathError(path, ErrNotFound))
	case p.link != "":
		return pathError(path, ErrIsLink)
	case tx.head.format == 1:
		return fmt.Errorf("a grant %w", ErrOldFormat)
	case had == NoRole && tx.tree.access.grantCount+tx.newGrants >= MaxGrants:
		return fmt.Errorf("one more grant is %w of %d", ErrLimit, MaxGrants)
	case had == NoRole:
		tx.newGrants++
	}
	tx.writeGrant(tx.holder(p.entry), name, role, path)
	return nil
}

func (tx *Tx) writeGrant(id Stamp, name string, role Role, path pathname.Path) {
	r := store.Record{Key: []byte(grantKey(id, name))}
	if role != NoRole {
		r.Value, _ = json.Marshal(grantValue{role}) // it cannot fail
	}
	tx.paths[string(r.Key)] = path
	tx.write(r)
}

// SetToken stores a new token, or with nil, removes one.
func (tx *Tx) SetToken(name string, token *Token) (err error) {
	r := store.Record{Key: []byte(tokenPrefix + name)}
	switch exists := tx.value(string(r.Key)) != nil; {
	case token == nil && !exists:
		return fmt.Errorf("the token %q %w", name, ErrNotFound)
	case token == nil:
	case exists:
		return fmt.Errorf("the token %q %w", name, ErrExists)
	case tx.head.format == 1:
		return fmt.Errorf("a token %w", ErrOldFormat)
	case len(tx.tree.access.tokens)+tx.newTokens >= MaxTokens:
		return fmt.Errorf("one more token is %w of %d", ErrLimit, MaxTokens)
	default:
		tx.newTokens++
		r.Value, err = json.Marshal(token)
	}
	tx.write(r)
	return err
}

// carryGrants ends the grants of the entries that are gone, unless another succeeds them.
func (tx *Tx) carryGrants() error {
	if tx.grantsAtStake+tx.newGrants == 0 {
		return nil
	}
	stay, written := map[Stamp]bool{}, map[Stamp][]string{}
	for _, e := range tx.entries {
		stay[e.id] = true
	}
	for key := range tx.records {
		if id, name, ok := parseGrantKey(key); ok && tx.tree.access.grants[id][name] == NoRole {
			written[id] = append(written[id], name)
		}
	}
	for key, now := range tx.entries {
		old := tx.tree.entry(key)
		if stay[old.id] {
			continue
		}
		for _, name := range slices.AppendSeq(written[old.id], maps.Keys(tx.tree.access.grants[old.id])) {
			path, role := tx.tree.node(key).Path(), roleIn(tx.value(grantKey(old.id, name)))
			if tx.writeGrant(old.id, name, NoRole, path); now.succeeds(old) {
				tx.writeGrant(now.id, name, role, path)
			}
			if tx.written() > store.MaxBatchRecords-2 { // the head and the history
				return fmt.Errorf("with the grants on %q, the change is %w of %d records; remove some with `fedgate grant rm` first", path, ErrLimit, store.MaxBatchRecords)
			}
		}
	}
	return nil
}

// revertAccess takes back the rights that edits gave, and never gives any. It returns the other
// edits, and those that later changes are in the way of.
func (tx *Tx) revertAccess(edits []edit) (others, obstacles []edit) {
	// By path, since a grant that passed to an entry's successor has another key.
	had := map[Grant]Role{}
	for _, e := range edits {
		if _, name, ok := parseGrantKey(e.key); ok && len(e.before) > 0 {
			had[Grant{Name: name, Path: e.path}] = roleIn(e.before)
		}
	}
	for _, e := range edits {
		value := tx.value(e.key)
		id, name, isGrant := parseGrantKey(e.key)
		was, is, now := had[Grant{Name: name, Path: e.path}], roleIn(e.after), roleIn(value)
		switch {
		case !isAccessKey(e.key):
			others = append(others, e)
		case strings.HasPrefix(e.key, tokenPrefix) && len(e.before) == 0 && bytes.Equal(value, e.after):
			tx.write(e.was())
		case !isGrant && len(e.before) == 0 && value != nil:
			obstacles = append(obstacles, e)
		case !isGrant, was >= is:
		case now > is, now == NoRole && tx.Granted(e.path, name) > was:
			obstacles = append(obstacles, e)
		case now > was:
			tx.writeGrant(id, name, was, e.path)
		}
	}
	return others, obstacles
}
