package gateway

import (
	"context"
	"net/netip"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/rank"
	"github.com/fedgate/fedgate/internal/wirename"
	"github.com/fedgate/fedgate/nfs4"
)

// locator makes referrals: from a node to its fileset, to that fileset's locations
// in the order for one client.
type locator struct {
	filesets filesets
	policy   rank.Policy
	names    *wirename.Names
	log      *zap.Logger
}

func (g *Gateway) startLocator(context.Context) error {
	g.locator = &locator{
		filesets: g.filesets(),
		policy:   rank.Policy{PreferRead: g.cfg.Prefer == PreferRead},
		names:    wirename.New(),
		log:      g.log,
	}
	g.closeOnShutdown(g.locator.names.Close)
	return nil
}

// Cached implements nfs4.Locator.
func (l *locator) Cached(q nfs4.Query, r *nfs4.Referral) bool {
	fileset, ok := l.filesets.cached(q.Node.(node).Node)
	if fileset == nil {
		return ok
	}
	var room [16]rank.Place
	for _, place := range l.order(room[:0], fileset, q.Client) {
		fsl := &fileset.FSLs[place.Index]
		server, ok := l.names.Cached(fsl.Location.Server)
		if !ok {
			return false
		}
		appendLocation(r, server, fsl, q.Name)
	}
	return true
}

// Resolve implements nfs4.Locator.
//
// A junction that cannot be resolved gets an empty list. It is the one answer that
// Linux turns into an error for whoever enters the junction, while it leaves alone
// the mounts that are already on it.
func (l *locator) Resolve(ctx context.Context, q nfs4.Query, r *nfs4.Referral) error {
	n := q.Node.(node).Node
	fileset, err := l.filesets.resolve(ctx, n)
	if err != nil {
		l.log.Warn("a referral has no locations", zap.Stringer("path", n.Path()), zap.Error(err))
	}
	if fileset == nil {
		return nil
	}
	for _, place := range l.order(nil, fileset, q.Client) {
		fsl := &fileset.FSLs[place.Index]
		server, err := l.names.Resolve(ctx, fsl.Location.Server)
		if err != nil {
			// Its name alone would send the client to another port.
			l.log.Warn("a referral lacks a location", zap.Stringer("location", fsl.Location), zap.Error(err))
			continue
		}
		appendLocation(r, server, fsl, q.Name)
	}
	return nil
}

func (l *locator) order(room []rank.Place, fileset *fedfs.Fileset, client netip.Addr) []rank.Place {
	return l.policy.Order(room, fileset.FSLs, client)
}

// appendLocation adds fsl to r. name is the name that a wildcard stands for, or nil.
func appendLocation(r *nfs4.Referral, server string, fsl *fedfs.FSL, name []byte) {
	path := fsl.Location.Path
	if name != nil {
		var err error
		if path, err = expandWildcard(path, string(name)); err != nil {
			return // no server could have that path
		}
	}
	r.Locations = append(r.Locations, nfs4.Location{
		Server:   server,
		Path:     path,
		Currency: fsl.Currency, ValidFor: fsl.ValidFor,
		Writable: fsl.Writable, Going: fsl.Going, Split: fsl.Split, RDMA: fsl.RDMA, VarSub: fsl.VarSub,
		ClassSimul: fsl.ClassSimul, ClassHandle: fsl.ClassHandle, ClassFileid: fsl.ClassFileid,
		ClassWritever: fsl.ClassWritever, ClassChange: fsl.ClassChange, ClassReaddir: fsl.ClassReaddir,
		ReadRank: fsl.ReadRank, ReadOrder: fsl.ReadOrder, WriteRank: fsl.WriteRank, WriteOrder: fsl.WriteOrder,
	})
}
