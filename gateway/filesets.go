package gateway

import (
	"context"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/resolver"
)

// NSDBConfig holds the settings for resolving FSNs over LDAP.
type NSDBConfig struct {
	NSDBTimeout  Duration `toml:"nsdb-timeout" help:"time limit for each step of an LDAP query"`
	CacheEntries int      `toml:"cache-entries" help:"most filesets cached from LDAP; 0 for the default"`
	ServeStale   Duration `toml:"serve-stale" help:"how long past its TTL an answer is served while its NSDB is down; RFC 7532 allows only 0"`
}

func defaultNSDBConfig() NSDBConfig { return NSDBConfig{NSDBTimeout: Duration(5 * time.Second)} }

func (c NSDBConfig) check(p *problems) {
	p.unless(c.NSDBTimeout > 0, "nsdb-timeout", "must be above 0")
	p.count("cache-entries", c.CacheEntries)
	p.unless(c.ServeStale >= 0, "serve-stale", "cannot be negative")
}

func (g *Gateway) startResolver(context.Context) error {
	g.resolver = resolver.New(resolver.Config{
		Params: func(name fedfs.NSDBName) (fedfs.NSDBParams, bool) {
			params, ok := g.ns.Settings().NSDBs[name]
			return params, ok
		},
		Logger:       g.log.Named("nsdb"),
		Timeout:      time.Duration(g.cfg.NSDBTimeout),
		CacheEntries: g.cfg.CacheEntries,
		MaxStale:     time.Duration(g.cfg.ServeStale),
		// Nothing is looked up before the locator has started.
		Loaded: func(f *fedfs.Fileset) { g.locator.watch(f) },
	})
	g.closeOnShutdown(g.resolver.Close)
	return nil
}

// filesets resolves the FSN of a node, whichever kind of NSDB holds it. Built-in
// filesets hang on their nodes and need no cache.
type filesets struct{ ldap *resolver.Resolver }

func (g *Gateway) filesets() filesets { return filesets{g.resolver} }

// cached returns the node's fileset if that needs no waiting. A node with no FSN
// has a nil fileset.
func (f filesets) cached(n *namespace.Node) (*fedfs.Fileset, bool) {
	fsn, fileset, named := n.Target()
	ok := true
	if named && fileset == nil {
		fileset, ok = f.ldap.Cached(fsn)
	}
	return asServed(n, fileset), ok
}

// resolve is cached for a caller that can wait.
func (f filesets) resolve(ctx context.Context, n *namespace.Node) (_ *fedfs.Fileset, err error) {
	fsn, fileset, named := n.Target()
	switch {
	case !named || fileset != nil:
	case fsn.NSDB.IsBuiltin():
		err = &resolver.Error{Status: resolver.ErrNoFSN, NSDB: fsn.NSDB}
	default:
		fileset, err = f.ldap.Resolve(ctx, fsn)
	}
	return asServed(n, fileset), err
}
