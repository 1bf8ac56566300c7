package referral

import (
	"context"
	"net/netip"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/referral/rank"
	"github.com/fedgate/fedgate/internal/referral/wirename"
	"github.com/fedgate/fedgate/nfs4"
)

// Cached implements nfs4.Locator.
func (e *Engine) Cached(q nfs4.Query, r *nfs4.Referral) bool {
	n := q.Node.(node).Node
	n.Use(e.uses.now.Load())
	fileset, ok := e.cachedFileset(n)
	if fileset == nil {
		return ok
	}
	return e.refer(&q, fileset, r, nil) == nil
}

// Resolve implements nfs4.Locator.
//
// A junction that cannot be resolved gets an empty list. Linux turns that into an
// error for whoever enters the junction, and leaves alone the mounts that are already
// on it. Any error status would fail those too, once their parent directory changes.
func (e *Engine) Resolve(ctx context.Context, q nfs4.Query, r *nfs4.Referral) error {
	if err := e.resolve(ctx, q, r, nil); err != nil {
		e.Logger.Warn("a referral has no locations", zap.Stringer("path", q.Node.(node).Path()), zap.Error(err))
	}
	return nil
}

// resolve is Cached for a caller that can wait: for an NSDB, and then for the names
// that are used for the first time.
func (e *Engine) resolve(ctx context.Context, q nfs4.Query, r *nfs4.Referral, t *referralTrace) error {
	n := q.Node.(node).Node
	fileset, err := e.Fileset(ctx, n)
	if fileset == nil {
		return err
	}
	e.used(n, fileset)
	e.awaitReferral(ctx, q, fileset, r, t)
	return nil
}

// awaitReferral is refer, once the names that it needs are known or have had their time.
func (e *Engine) awaitReferral(ctx context.Context, q nfs4.Query, fileset *fedfs.Fileset, r *nfs4.Referral, t *referralTrace) {
	ctx, cancel := context.WithTimeout(ctx, wirename.MaxWait)
	defer cancel()
	for start := len(r.Locations); ; r.Locations = r.Locations[:start] {
		pending := e.refer(&q, fileset, r, t)
		if pending == nil || ctx.Err() != nil {
			return
		}
		select {
		case <-pending:
		case <-ctx.Done():
		}
	}
}

// used has the servers of a fileset from LDAP probed. No survey sees one that is not cached.
func (e *Engine) used(n *namespace.Node, fileset *fedfs.Fileset) {
	if _, builtin, _ := n.Target(); builtin == nil {
		m := Mounting(n)
		for i := range fileset.FSLs {
			e.prober.Name(m.Server(fileset.FSLs[i].Location.Server), m.Way)
		}
	}
}

// refer appends a fileset's locations to r, best first, and tells t why if that is not
// nil. It never waits. It returns a channel if a better answer is to be had once that
// is closed.
func (e *Engine) refer(q *nfs4.Query, fileset *fedfs.Fileset, r *nfs4.Referral, t *referralTrace) <-chan struct{} {
	var room [8]rank.Place
	if len(fileset.FSLs) > len(room) {
		return e.referMany(q, fileset, r, t)
	}
	return e.referIn(room[:], q, fileset.FSLs, r, t)
}

// referMany is apart so that the usual fileset does not pay for clearing its room.
//
//go:noinline
func (e *Engine) referMany(q *nfs4.Query, fileset *fedfs.Fileset, r *nfs4.Referral, t *referralTrace) <-chan struct{} {
	var room [fedfs.MaxFSLs]rank.Place
	return e.referIn(room[:], q, fileset.FSLs, r, t)
}

func (e *Engine) referIn(room []rank.Place, q *nfs4.Query, fsls []fedfs.FSL, r *nfs4.Referral, t *referralTrace) <-chan struct{} {
	policy := e.policy.Load()
	places, pending := room[:1], (<-chan struct{})(nil)
	if len(fsls) != 1 || t != nil {
		as := t.mounting()
		if q.TLS {
			as.Way |= health.WithTLS
		}
		places, pending = e.order(room, policy, fsls, q.Client, as, t)
	}
	for i := range places {
		fsl := &fsls[places[i].Index]
		spelling, wait := e.Names.Spell(fsl.Location.Server, policy.Form, q.Client)
		if wait != nil {
			pending = wait
		}
		before := len(r.Locations)
		if path, ok := pathFor(q.Name, fsl); ok {
			appendLocation(r, spelling.First, path, &fsl.Info)
			if spelling.Second != "" {
				appendLocation(r, spelling.Second, path, &fsl.Info)
			}
		}
		if t != nil {
			t.add(places, i, len(r.Locations)-before)
		}
	}
	// Neither explain, which traces, nor doctor, which has no address, is a client.
	if len(places) > 0 && t == nil && !q.Client.IsUnspecified() && q.Node.(node).IsJunction() {
		e.Census.Referred(q.Client, fsls[places[0].Index].Location.Server, e.uses.now.Load())
	}
	return pending
}

// order ranks fsls for a client that mounts them as m says. A referral carries no options, so its m has no port.
func (e *Engine) order(room []rank.Place, policy *Policy, fsls []fedfs.FSL, client netip.Addr, m health.Mounting, t *referralTrace) ([]rank.Place, <-chan struct{}) {
	top := e.topology()
	from, pending := top.sites.Of(client), top.pending()
	if t != nil {
		t.start(fsls, from)
	}
	places := policy.Order(room, fsls, client, func(i int) rank.Standing {
		server := fsls[i].Location.Server
		site, drained, wait := top.locate(e.Names, server, fsls[i].Notes)
		if wait != nil {
			pending = wait
		}
		standing := rank.Standing{
			Down:    e.prober.IsDown(m.Server(server), client) || m.Way&health.WithTLS != 0 && e.prober.FailsTLS(m.Server(server)),
			Drained: drained, OtherFamily: e.Names.OtherFamily(server, client), Cost: from.Cost(site),
		}
		if t != nil {
			t.facts[i] = locationFacts{standing, site}
		}
		return standing
	})
	return places, pending
}

// pathFor returns fsl's path, for the name that a wildcard stands for if that is not nil.
// It reports false if no server could have that path.
func pathFor(name []byte, fsl *fedfs.FSL) (nfs4.Path, bool) {
	if name == nil {
		return fsl.Location.Path, true
	}
	path, err := pathinfo.Expand(fsl.Location.Path, string(name))
	return path, err == nil
}

// appendLocation gives the stored flags and ranks: only the order shows health and drains.
func appendLocation(r *nfs4.Referral, server string, path nfs4.Path, info *fedfs.Info) {
	if server == "" {
		return
	}
	r.Locations = append(r.Locations, nfs4.Location{})
	l := &r.Locations[len(r.Locations)-1]
	l.Server, l.Path, l.Currency, l.ValidFor = server, path, info.Currency, info.ValidFor
	l.Writable, l.Going, l.Split, l.RDMA, l.VarSub = info.Writable, info.Going, info.Split, info.RDMA, info.VarSub
	l.ClassSimul, l.ClassHandle, l.ClassFileid = info.ClassSimul, info.ClassHandle, info.ClassFileid
	l.ClassWritever, l.ClassChange, l.ClassReaddir = info.ClassWritever, info.ClassChange, info.ClassReaddir
	l.ReadRank, l.ReadOrder, l.WriteRank, l.WriteOrder = info.ReadRank, info.ReadOrder, info.WriteRank, info.WriteOrder
}
