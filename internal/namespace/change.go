package namespace

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// ErrOvertaken means that a change was stopped because another one came between.
var ErrOvertaken = errors.New("another change came between")

// ErrOverruled is the ErrOvertaken of a change whose commits so far may no longer stand.
var ErrOverruled = fmt.Errorf("%w", ErrOvertaken)

// Author says where a change came from.
type Author struct {
	// Who is what was proved of the caller, and Via the way in.
	Who     string `json:"who"`
	Via     string `json:"via"`
	Gateway string `json:"gateway"`
	// What is the command.
	What string `json:"what"`
	// Person is the principal, the token, or the user who logged in, also behind sudo.
	Person string `json:"person,omitempty"`
	// Caller limits what the change may do. The history does not keep it.
	Caller *Caller `json:"-"`
}

// Name returns the person, or else Who.
func (a Author) Name() string { return cmp.Or(a.Person, a.Who) }

// Change is one command's work, however many commits it takes. The history gets a Part for
// each, in that same commit. A Change is for one goroutine.
type Change struct {
	Author
	// Exclusive makes it fail with ErrOvertaken once another exclusive change has made a commit
	// since Begin. Of two that run at once, one thus goes on, knowing all that the other did.
	Exclusive bool
	// Guarded makes it fail so if any commit comes between Begin and its own first.
	Guarded bool

	// Last is its latest commit. It is nil if there was nothing to change, and has the number 0
	// if the store's format has no history.
	Last *Part

	ns     *Namespace
	seen   head   // at Begin, and then as of Last
	writer uint64 // of the tree that Last was planned on
}

// Begin starts a change.
func (ns *Namespace) Begin(by Author) *Change {
	return &Change{Author: by, ns: ns, seen: ns.tree.Load().currentHead()}
}

// Update is a whole change with no author.
func (ns *Namespace) Update(ctx context.Context, plan func(*Tx) error) error {
	return ns.Begin(Author{}).Update(ctx, plan)
}

// UpdateEach is a whole change with no author.
func (ns *Namespace) UpdateEach(ctx context.Context, n int, plan func(tx *Tx, i int) error) (done int, err error) {
	return ns.Begin(Author{}).UpdateEach(ctx, n, plan)
}

// Update commits what plan describes, whole or not at all. When it returns nil, that is
// durable and NFS clients see it.
//
// plan runs again if another gateway changes the namespace meanwhile. It must not
// wait for anything, and must read the namespace only through its Tx.
func (c *Change) Update(ctx context.Context, plan func(*Tx) error) error {
	var tx *Tx
	err := c.ns.commit(ctx, func(t *tree) ([]store.Record, error) {
		tx = newTx(t, stampAt(c.ns.now()))
		if err := c.plan(tx, plan); err != nil {
			return nil, err
		} else if err := tx.carryGrants(); err != nil {
			return nil, err
		}
		return c.finish(tx), nil
	})
	if err == nil && len(tx.part.edits) > 0 {
		c.Last, c.seen, c.writer = &tx.part, tx.head, tx.tree.writer
	}
	return err
}

// Try is Namespace.Try within the author's rights.
func (c *Change) Try(plan func(*Tx) error) error {
	return c.ns.Try(func(tx *Tx) error { return c.plan(tx, plan) })
}

func (c *Change) plan(tx *Tx, plan func(*Tx) error) error {
	err := plan(tx)
	if err = cmp.Or(c.overtaken(tx), err); err != nil {
		return err
	}
	return tx.permit(c.Caller)
}

// overtaken says why the change must not go on with tx. It may not outlast a restore, or run
// beside its undo, since the history would then not tell what there is.
func (c *Change) overtaken(tx *Tx) error {
	t := tx.tree
	contested := t.head.contested() != c.seen.contested()
	switch {
	case c.Last != nil && contested && t.writer != c.writer:
		return fmt.Errorf("%w: the whole namespace was restored, or loaded anew", ErrOverruled)
	case c.Last != nil && t.resumed[c.Last.Change] > c.seen.stamp:
		return fmt.Errorf("%w: an undo of this very change", ErrOverruled)
	case t.resumed[tx.part.Undoes] > c.seen.stamp:
		return fmt.Errorf("change %d is not finished, or another undo of it has begun; stop that command or wait for its end, and see `fedgate log`", tx.part.Undoes)
	case c.Exclusive && contested, c.Guarded && c.Last == nil && t.head.stamp != c.seen.stamp:
		return fmt.Errorf("%w (`fedgate log` shows it)", ErrOvertaken)
	}
	return nil
}

// finish returns the records of a Tx, with its part of the history and the new head.
func (c *Change) finish(tx *Tx) []store.Record {
	records := tx.finish()
	if len(tx.part.edits) == 0 {
		return nil
	}
	h, p := &tx.head, &tx.part
	p.Author, p.Time = c.Author, tx.draw().Time()
	if h.lineage = after(mark{tx.tree.writer, h.stamp}, h.lineage); c.Exclusive {
		h.exclusive = h.stamp
	}
	if h.format == 1 {
		return append(records, h.record())
	}
	if c.Last != nil && c.Last.Change != 0 {
		p.Change, p.Index = c.Last.Change, c.Last.Index+1
	} else {
		h.revision++
		p.Change = h.revision
	}
	part := h.appendPart(p)
	return append(records, part, h.record())
}

// UpdateEach takes n steps, as many to a commit as will fit, and returns how
// many are done. An error from plan drops the steps that share its commit.
func (c *Change) UpdateEach(ctx context.Context, n int, plan func(tx *Tx, i int) error) (done int, err error) {
	for done < n {
		next := done
		err := c.Update(ctx, func(tx *Tx) error {
			for next = done; next < n && !tx.full(); next++ {
				if err := plan(tx, next); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return done, err
		}
		done = next
	}
	return done, nil
}
