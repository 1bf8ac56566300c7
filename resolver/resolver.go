// Package resolver is a client of FedFS namespace databases (NSDBs, RFC 7532).
//
// A Resolver turns fileset names into locations for a file server, over
// LDAP and through a cache. An Admin creates, changes and lists them. Every failure
// to get an answer from an NSDB is an *Error.
//
// Once an NSDB has let a request time out, a Resolver fails requests for it at once
// with the same error, and probes it in the background until it answers again.
package resolver

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"go.uber.org/zap"

	"github.com/fedgate/fedgate/cache"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

const (
	defaultTimeout      = 5 * time.Second
	defaultCacheEntries = 1 << 18
	// stepsPerLookup times Config.Timeout limits a whole look-up.
	stepsPerLookup = 4
	// maxLookups leaves room for healthy NSDBs while a few have their fill of waiters.
	maxLookups = 4 * maxWaiting
	// partialTTL limits the caching of an answer that lacks FSLs which an LDAP
	// referral's target could not be asked for.
	partialTTL = 5 * time.Second

	skipLogInterval = 10 * time.Minute
	skipsRemembered = 4096
)

// Config describes a Resolver. Only Params is required.
type Config struct {
	// Params returns an NSDB's connection parameters, if it has any on record. It is
	// called for each query, from many goroutines. No other NSDB is ever contacted.
	Params func(NSDBName) (NSDBParams, bool)
	// Login says who logs in to an NSDB, and is called like Params. The target of an LDAP
	// referral gets only its own login. Nil means that all are asked anonymously.
	Login func(NSDBName) Login
	// LookUp finds an NSDB's addresses. Nil means the system's resolver.
	LookUp LookUp
	// Logger hears of skipped entries and of outages. Nil means no log.
	Logger *zap.Logger
	// Timeout limits each step: connecting with TLS and the login, and each request. A whole
	// look-up may take four times as long. Zero means 5 s.
	Timeout time.Duration
	// CacheEntries is the most filesets cached. Zero means 262,144.
	CacheEntries int
	// DenialTTL is how long ErrNoFSN and ErrNoFSL are cached. Zero means 5 s.
	DenialTTL time.Duration
	// MaxStale is how long after its TTL a fileset may be served while its NSDB cannot
	// be asked. Zero means never, which is what RFC 7532 2.7 requires.
	MaxStale time.Duration
	// Loaded, if not nil, hears of each fileset that a look-up brings, also one in the
	// background. It is called from many goroutines, and must not wait.
	Loaded func(*Fileset)
}

// Resolver is safe for concurrent use. It shares the filesets that it returns, so
// they must not be changed.
type Resolver struct {
	client *client
	cache  *cache.Cache[FSN, *answer]
	loaded func(*Fileset)

	seed   maphash.Seed
	logged *lru.Cache[uint64, time.Time] // when each Skip was last logged, by its hash
}

// New returns a Resolver, which must be closed. It connects only when asked to resolve.
func New(cfg Config) *Resolver {
	r := &Resolver{client: newClient(cfg.Params, cfg.LookUp, cfg.Timeout, cfg.Logger), loaded: cfg.Loaded, seed: maphash.MakeSeed()}
	r.client.watch = true
	if cfg.Login != nil {
		r.client.login = func(name NSDBName) login { return login{Login: cfg.Login(name)} }
	}
	r.logged, _ = lru.New[uint64, time.Time](skipsRemembered) // fails only for a size below 1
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

// Explain is Resolve that also returns what the look-up left out, whether or not it failed.
func (r *Resolver) Explain(ctx context.Context, fsn FSN) (*Fileset, []Skip, error) {
	a, err := r.cache.Get(ctx, fsn)
	if e, ok := errors.AsType[*Error](classify(fsn.NSDB, err)); ok {
		return nil, slices.Clone(e.skipped), e
	}
	return a.fileset, slices.Clone(a.skipped), nil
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
	found, err := r.client.locate(ctx, fsn, ldapconn.Subtree)
	if err != nil {
		return nil, 0, err
	}
	a, err := readFileset(found, fsn)
	if err != nil {
		return nil, 0, err
	}
	r.logSkips(fsn.NSDB, a.skipped)
	ttl := time.Duration(a.fileset.TTL) * time.Second
	switch n := len(a.fileset.FSLs); {
	case n > fedfs.MaxFSLs:
		return nil, 0, failure(ErrResponse, fsn.NSDB, "FSN %s has %d FSLs, and the limit is %d", fsn.UUID, n, fedfs.MaxFSLs)
	case n == 0:
		return nil, 0, a.whyEmpty(fsn)
	case a.partial():
		// Some locations are better than none, but not better than all of them.
		if old := r.cache.Inspect(fsn); old.Valid() && !old.Value.partial() {
			return nil, 0, a.gap
		}
		ttl = min(ttl, partialTTL)
	}
	if r.loaded != nil {
		r.loaded(a.fileset)
	}
	return a, ttl, nil
}

// logSkips says each thing once in skipLogInterval, since a TTL of 0 would
// otherwise have it said for every referral.
func (r *Resolver) logSkips(name NSDBName, skipped skips) {
	for _, s := range skipped {
		key := maphash.Comparable(r.seed, [...]string{name.String(), s.DN, s.Cause})
		if last, ok := r.logged.Get(key); !ok || time.Since(last) >= skipLogInterval {
			r.logged.Add(key, time.Now())
			r.client.logSkip(name, s)
		}
	}
}
