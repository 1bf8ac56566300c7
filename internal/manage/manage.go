// Package manage holds every operation on the namespace, as methods that know neither HTTP
// nor RPC. The ways in, which package api has, only pass requests on.
package manage

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/statedir"
	"github.com/fedgate/fedgate/internal/referral"
	"github.com/fedgate/fedgate/internal/rpc/gss"
)

// changeTimeout bounds the wait for the store, so that a change fails promptly
// when the store cannot be reached.
const changeTimeout = 10 * time.Second

// Manager carries out operations. It is safe for concurrent use, and must be closed.
type Manager struct {
	state     *statedir.Dir
	ns        *namespace.Namespace
	referrals *referral.Engine
	log       *zap.Logger
	uploaded  atomic.Pointer[uploadedBackup] // the last one, until it is restored
	caseless  atomic.Pointer[gss.CaselessRealms]
	// changedLDAP has, for each caller, the time of their last change in an NSDB.
	changedLDAP sync.Map
}

// New returns a manager for the namespace that is open in a state directory.
func New(state *statedir.Dir, referrals *referral.Engine, log *zap.Logger) *Manager {
	m := &Manager{state: state, ns: state.Namespace, referrals: referrals, log: log}
	if state.Group != nil {
		state.Group.Respond(m.answerClients)
	}
	return m
}

// Close drops what has been uploaded.
func (m *Manager) Close() { m.keep(nil) }

// Result is the answer to a change.
type Result struct {
	// Changed is false if all was as wanted already. Number is that of the change in the
	// history, and missing where none is kept.
	Changed bool   `json:"changed"`
	Number  uint64 `json:"number,omitempty"`
	// Changes is what it did, and Kept the files that have what it replaced.
	Changes []manifest.Change `json:"changes,omitempty"`
	Kept    []string          `json:"kept,omitempty"`
	// Warnings says why it may not do what was meant.
	Warnings []string `json:"warnings,omitempty"`
}

func (r *Result) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

type authorKey struct{}

// WithAuthor says, for the history and the rights, who asks for the operation that gets the context.
func WithAuthor(ctx context.Context, by namespace.Author) context.Context {
	return context.WithValue(ctx, authorKey{}, by)
}

func author(ctx context.Context) namespace.Author {
	by, _ := ctx.Value(authorKey{}).(namespace.Author)
	return by
}

// begin starts a change. Every one starts here.
func (m *Manager) begin(ctx context.Context) *namespace.Change {
	by := author(ctx)
	by.Gateway = m.state.Name()
	return m.ns.Begin(by)
}

// update makes a change of one commit.
func (m *Manager) update(ctx context.Context, plan func(*namespace.Tx) error, warnings ...string) (Result, error) {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	c := m.begin(ctx)
	return m.result(c, c.Update(ctx, plan), warnings...)
}

// result describes the last commit of a change.
func (m *Manager) result(c *namespace.Change, err error, warnings ...string) (Result, error) {
	r := Result{Changed: c.Last != nil, Number: numberOf(c), Warnings: warnings}
	if err == nil && r.Changed {
		r.Changes, err = describe(c.Last, nil)
		m.forgetNSDBs(r.Changes, c)
	}
	return r, m.explain(err)
}

func numberOf(c *namespace.Change) uint64 {
	if c.Last == nil {
		return 0
	}
	return c.Last.Change
}

// forgetNSDBs drops the connections to the NSDBs that c has removed, unless it is only a plan.
func (m *Manager) forgetNSDBs(changes []manifest.Change, c *namespace.Change) {
	for _, change := range changes {
		if change.Kind == manifest.NSDBObject && change.Action == manifest.Removed && c.Last != nil {
			name, _ := fedfs.ParseNSDBName(change.Name) // it was on record
			m.referrals.Resolver.Forget(name)
		}
	}
}

// sync brings memory up to date with what other gateways have done.
func (m *Manager) sync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	return m.ns.Sync(ctx)
}

// explain says why the store has an old format, if err is about that.
func (m *Manager) explain(err error) error {
	if errors.Is(err, namespace.ErrOldFormat) {
		return fmt.Errorf("%w: %s", err, m.state.Health().OldFormat)
	}
	return err
}
