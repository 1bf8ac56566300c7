// Package manage holds every operation on the namespace, as methods that know neither HTTP
// nor RPC. The ways in, which package api has, only pass requests on.
package manage

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/statedir"
	"github.com/fedgate/fedgate/internal/referral"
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
}

// New returns a manager for the namespace that is open in a state directory.
func New(state *statedir.Dir, referrals *referral.Engine, log *zap.Logger) *Manager {
	return &Manager{state: state, ns: state.Namespace, referrals: referrals, log: log}
}

// Close drops what has been uploaded.
func (m *Manager) Close() { m.keep(nil) }

// Result is the answer to a change.
type Result struct {
	// Warnings says why it may not do what was meant.
	Warnings []string `json:"warnings,omitempty"`
}

func (r *Result) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

// update makes one change to the namespace.
func (m *Manager) update(ctx context.Context, plan func(*namespace.Tx) error, warnings ...string) (Result, error) {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	return Result{warnings}, m.ns.Update(ctx, plan)
}
