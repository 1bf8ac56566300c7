// Package resolver is a client of FedFS namespace databases (NSDBs, RFC 7532).
//
// A Resolver turns fileset names into locations for a file server, over anonymous
// LDAP and through a cache. Every failure to get an answer from an NSDB is an *Error.
package resolver

import (
	"cmp"
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/cache"
)

const (
	defaultTimeout      = 5 * time.Second
	defaultCacheEntries = 1 << 18
	// stepsPerLookup times Config.Timeout limits a whole look-up.
	stepsPerLookup = 4
	// maxLookups leaves room for healthy NSDBs while a few have their fill of waiters.
	maxLookups = 4 * maxWaiting
)

// Config describes a Resolver. Only Params is required.
type Config struct {
	// Params returns an NSDB's connection parameters, if it has any on record. It is
	// called for each query, from many goroutines. No other NSDB is ever contacted.
	Params func(NSDBName) (NSDBParams, bool)
	// Logger hears of skipped entries and of outages. Nil means no log.
	Logger *zap.Logger
	// Timeout limits each step: connecting with StartTLS, and each request. A whole
	// look-up may take four times as long. Zero means 5 s.
	Timeout time.Duration
	// CacheEntries is the most filesets cached. Zero means 262,144.
	CacheEntries int
	// DenialTTL is how long ErrNoFSN and ErrNoFSL are cached. Zero means 5 s.
	DenialTTL time.Duration
	// MaxStale is how long after its TTL a fileset may be served while its NSDB cannot
	// be asked. Zero means never, which is what RFC 7532 2.7 requires.
	MaxStale time.Duration
}

// Resolver is safe for concurrent use. It shares the filesets that it returns, so
// they must not be changed.
type Resolver struct {
	client *client
	cache  *cache.Cache[FSN, *answer]
}

// New returns a Resolver, which must be closed. It connects only when asked to resolve.
func New(cfg Config) *Resolver {
	r := &Resolver{client: &client{
		params:  cfg.Params,
		timeout: cmp.Or(max(cfg.Timeout, 0), defaultTimeout),
		log:     cmp.Or(cfg.Logger, zap.NewNop()),
		nsdbs:   map[NSDBName]*nsdb{},
	}}
	r.cache = cache.New(cache.Config[FSN, *answer]{
		Load:        r.load,
		IsDenial:    IsDenial,
		DenialTTL:   cfg.DenialTTL,
		Entries:     cmp.Or(max(cfg.CacheEntries, 0), defaultCacheEntries),
		MaxLoads:    maxLookups,
		LoadTimeout: stepsPerLookup * r.client.timeout,
		MaxStale:    cfg.MaxStale,
	})
	return r
}

// Close ends the look-ups in progress and closes every connection.
func (r *Resolver) Close() {
	r.cache.Close()
	r.client.close()
}

// Resolve returns the fileset that fsn names, which has at least one FSL. When ctx
// ends first, the look-up goes on and fills the cache.
func (r *Resolver) Resolve(ctx context.Context, fsn FSN) (*Fileset, error) {
	a, err := r.cache.Get(ctx, fsn)
	if err != nil {
		return nil, classify(fsn.NSDB, err)
	}
	return a.fileset, nil
}

// Cached returns the fileset if Resolve would return it at once. It never waits and
// allocates nothing. Like Resolve, it has an entry near its expiry refreshed.
func (r *Resolver) Cached(fsn FSN) (*Fileset, bool) {
	a, ok := r.cache.Cached(fsn)
	if !ok {
		return nil, false
	}
	return a.fileset, true
}

// Refresh is Resolve without reading the cache. It updates the cache.
func (r *Resolver) Refresh(ctx context.Context, fsn FSN) (*Fileset, error) {
	a, err := r.cache.Reload(ctx, fsn)
	if err != nil {
		return nil, classify(fsn.NSDB, err)
	}
	return a.fileset, nil
}

// Invalidate drops what is cached about fsn.
func (r *Resolver) Invalidate(fsn FSN) { r.cache.Invalidate(fsn) }

// Forget drops the connections to an NSDB and all that is cached from it. New
// parameters apply from the next query without it, but old answers stay until then.
func (r *Resolver) Forget(name NSDBName) {
	r.client.forget(name)
	r.cache.InvalidateFunc(func(fsn FSN) bool { return fsn.NSDB == name })
}

// CacheStats returns the counters of the cache.
func (r *Resolver) CacheStats() cache.Stats { return r.cache.Stats() }

func (r *Resolver) load(ctx context.Context, fsn FSN) (*answer, time.Duration, error) {
	a, err := r.client.lookup(ctx, fsn)
	if err != nil {
		return nil, 0, err
	}
	for _, s := range a.skipped {
		r.client.log.Warn("skipped part of an NSDB entry",
			zap.Stringer("nsdb", fsn.NSDB), zap.String("dn", s.DN), zap.String("cause", s.Cause))
	}
	switch {
	case len(a.fileset.FSLs) > 0:
		return a, time.Duration(a.fileset.TTL) * time.Second, nil
	case a.unusable > 0:
		return nil, 0, failure(ErrResponse, fsn.NSDB, "FSN %s has no usable FSL: %s", fsn.UUID, a.skipped[0].Cause)
	}
	return nil, 0, failure(ErrNoFSL, fsn.NSDB, "FSN %s has no NFS location", fsn.UUID)
}
