package gateway

import (
	"context"
	"time"
	"unsafe"

	"github.com/fedgate/fedgate/internal/observe/metrics"
	"github.com/fedgate/fedgate/nfs4"
)

// timedLocator returns the locator for the NFS server. Without HTTP nobody could read
// the figures, so none are taken.
func (g *Gateway) timedLocator() nfs4.Locator {
	if g.cfg.HTTPListen == "" {
		return g.locator
	}
	return &timedLocator{g.locator, &g.referrals}
}

// timedLocator counts and times the referrals of a locator.
type timedLocator struct {
	next      *locator
	referrals *metrics.Referrals
}

// Cached implements nfs4.Locator.
func (l *timedLocator) Cached(q nfs4.Query, r *nfs4.Referral) bool {
	// The server reuses a Referral on one processor, so its address spreads the counting.
	attempt := l.referrals.Begin(uintptr(unsafe.Pointer(r)))
	ok := l.next.Cached(q, r)
	if ok {
		l.referrals.Immediate(attempt)
		l.noteEmpty(q, r)
	}
	return ok
}

// Resolve implements nfs4.Locator.
func (l *timedLocator) Resolve(ctx context.Context, q nfs4.Query, r *nfs4.Referral) error {
	began := time.Now()
	err := l.next.Resolve(ctx, q, r)
	l.referrals.Waited(time.Since(began))
	l.noteEmpty(q, r)
	return err
}

func (l *timedLocator) noteEmpty(q nfs4.Query, r *nfs4.Referral) {
	if len(r.Locations) == 0 && q.Node.(node).IsJunction() {
		l.referrals.Empty()
	}
}
