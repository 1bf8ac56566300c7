package referral

import (
	"context"
	"net/netip"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/referral/wirename"
	"github.com/fedgate/fedgate/resolver"
)

// Describe tells a client that mounts by itself what lies at a path.
func (e *Engine) Describe(ctx context.Context, client netip.Addr, path pathname.Path) pathinfo.Answer {
	n := e.match(path)
	switch {
	case n == nil:
		return pathinfo.Answer{Kind: pathinfo.Missing}
	case n.Link() != "":
		return pathinfo.Answer{Kind: pathinfo.Link, Target: n.Link(), Depth: uint32(n.Path().Len())}
	case !n.IsJunction():
		return listing(n)
	}
	n.Use(e.uses.now.Load())
	fileset, err := e.Fileset(ctx, n)
	if err != nil {
		e.Logger.Warn("a look-up has no locations", zap.Stringer("path", n.Path()), zap.Error(err))
		if !resolver.IsDenial(err) {
			return pathinfo.Answer{Kind: pathinfo.Unavailable}
		}
	}
	a := pathinfo.Answer{Kind: pathinfo.Junction, Wildcard: n.IsWildcard(), Options: Options(n)}
	if fileset != nil {
		e.used(n, fileset)
		a.Locations = e.best(ctx, fileset.FSLs, client, health.MountingOf(a.Options))
	}
	if len(a.Locations) > 0 {
		e.Census.Referred(client, a.Locations[0].Where.Server, e.uses.now.Load())
	}
	return a
}

// match returns the node that a client finds at a path, or a link on the way to it, or nil.
func (e *Engine) match(path pathname.Path) *namespace.Node {
	n := e.Namespace.Root()
	for name := range path.All() {
		if n = n.Match([]byte(name)); n == nil || n.Link() != "" {
			break
		}
	}
	return n
}

// best is the order of a referral. Its servers are as stored, since mount.nfs takes any
// name with any port.
func (e *Engine) best(ctx context.Context, fsls []fedfs.FSL, client netip.Addr, m health.Mounting) (locations []pathinfo.Location) {
	ctx, cancel := context.WithTimeout(ctx, wirename.MaxWait)
	defer cancel()
	places, pending := e.order(nil, e.policy.Load(), fsls, client, m, nil)
	for len(fsls) > 1 && pending != nil && ctx.Err() == nil {
		select {
		case <-pending:
		case <-ctx.Done():
		}
		places, pending = e.order(places, e.policy.Load(), fsls, client, m, nil)
	}
	for _, place := range places[:min(len(places), pathinfo.MaxLocations)] {
		locations = append(locations, pathinfo.Location{Where: fsls[place.Index].Location, Writable: fsls[place.Index].Writable})
	}
	return locations
}

func listing(dir *namespace.Node) pathinfo.Answer {
	a := pathinfo.Answer{Kind: pathinfo.Directory, Wildcard: dir.Child(namespace.WildcardName) != nil}
	size := 0
	for _, n := range dir.List(0, make([]*namespace.Node, min(dir.Len(), pathinfo.MaxNames)+1)) {
		if size += len(n.Name()) + len(n.Link()); size > pathinfo.MaxNameBytes || len(a.Entries) == pathinfo.MaxNames {
			a.Partial = true
			break
		}
		entry := pathinfo.Entry{Name: n.Name(), Kind: pathinfo.Directory, Target: n.Link()}
		if n.IsJunction() {
			entry.Kind = pathinfo.Junction
		} else if entry.Target != "" {
			entry.Kind = pathinfo.Link
		}
		a.Entries = append(a.Entries, entry)
	}
	return a
}
