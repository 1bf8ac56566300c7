// Package cache keeps answers that are slow to get, each for its own time to live.
//
// The cache is bounded, runs one load at a time for a key, and reloads entries that
// are in use before they expire. It keeps two kinds of error apart. A denial ("there
// is no such thing") is an answer, and is kept briefly. A failure ("could not ask")
// is none, and never replaces one.
package cache

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"
)

const (
	defaultEntries     = 1 << 16
	defaultMaxLoads    = 256
	defaultLoadTimeout = 30 * time.Second
	defaultDenialTTL   = 5 * time.Second

	// retryInterval spaces the background loads of one key while they fail.
	retryInterval = time.Second
	// refreshQueue is how many keys may wait for a background load. A key that
	// does not fit is offered again after retryInterval.
	refreshQueue = 1024
	// maxTTL keeps sums of times from overflowing. It is above 2^32 seconds.
	maxTTL = 140 * 365 * 24 * time.Hour
)

var (
	// ErrClosed is returned for a load that Close prevented.
	ErrClosed = errors.New("the cache is closed")
	// ErrBusy is returned when Config.MaxLoads left no room for a load in time.
	ErrBusy = errors.New("too many look-ups are in progress")
)

// Config describes a Cache. Only Load is required.
type Config[K comparable, V any] struct {
	// Load gets the value for a key, and how long it may be used, counted from
	// before the call. With a ttl of 0 the value goes only to the callers that are
	// waiting for it. Load must return soon after ctx ends.
	Load func(ctx context.Context, key K) (value V, ttl time.Duration, err error)
	// IsDenial reports whether an error of Load is a denial. Nil means none is.
	IsDenial func(error) bool
	// DenialTTL is how long a denial is kept. Zero means 5 s.
	DenialTTL time.Duration
	// Entries is the most values kept. Zero means 65,536. Errors have a quarter as
	// many places of their own, so that they push no value out.
	Entries int
	// MaxLoads is the most loads that run at once. Zero means 256.
	MaxLoads int
	// LoadTimeout limits a load, and the wait for room to start one. Zero means 30 s.
	LoadTimeout time.Duration
	// MaxStale is how long after its expiry a value may stand in for a load that
	// failed. Zero means never.
	MaxStale time.Duration
}

// Cache is safe for concurrent use. It shares its values, so they must not change.
type Cache[K comparable, V any] struct {
	cfg    Config[K, V]
	seed   maphash.Seed
	epoch  time.Time
	shards []*shard[K, V]

	slots   chan struct{} // one element for each running load
	refresh chan K

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	workers sync.WaitGroup

	misses, loads, refreshes, denials, failures, stale, evictions atomic.Uint64
}

// New returns an empty cache, which must be closed.
func New[K comparable, V any](cfg Config[K, V]) *Cache[K, V] {
	cfg.Entries = cmp.Or(max(cfg.Entries, 0), defaultEntries)
	cfg.MaxLoads = cmp.Or(max(cfg.MaxLoads, 0), defaultMaxLoads)
	cfg.LoadTimeout = cmp.Or(max(cfg.LoadTimeout, 0), defaultLoadTimeout)
	cfg.DenialTTL = min(cmp.Or(max(cfg.DenialTTL, 0), defaultDenialTTL), maxTTL)
	cfg.MaxStale = min(max(cfg.MaxStale, 0), maxTTL)
	c := &Cache[K, V]{
		cfg:     cfg,
		seed:    maphash.MakeSeed(),
		epoch:   time.Now(),
		shards:  newShards[K, V](cfg.Entries),
		slots:   make(chan struct{}, cfg.MaxLoads),
		refresh: make(chan K, refreshQueue),
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.workers.Go(c.refreshLoop)
	return c
}

// Close ends the loads in progress and waits for them. No load starts afterwards.
func (c *Cache[K, V]) Close() {
	c.cancel()
	// Loads start under a shard's lock, so after this pass all have been counted.
	for _, s := range c.shards {
		s.drop(func(K) bool { return true })
	}
	c.workers.Wait()
}

// Cached returns the value for key if Get would return it at once. It never waits
// for a load, allocates nothing and takes no exclusive lock.
func (c *Cache[K, V]) Cached(key K) (V, bool) {
	s := c.shard(key)
	s.mu.RLock()
	a, ok := s.answers.Peek(key)
	s.mu.RUnlock()
	if !ok || !c.use(s, key, a) {
		var zero V
		return zero, false
	}
	return a.value, true
}

// Get returns the value for key, and loads it if need be. When ctx ends, the load
// goes on for other callers and for the cache.
func (c *Cache[K, V]) Get(ctx context.Context, key K) (V, error) {
	if value, ok := c.Cached(key); ok {
		return value, nil
	}
	value, err := c.fetch(ctx, key, false)
	if err != nil && c.cfg.MaxStale > 0 {
		// A denial has removed the value, so only a failure finds one.
		if a := c.standIn(key); a != nil {
			return a.value, nil
		}
	}
	return value, err
}

// Reload returns the result of a load that starts after the call, and updates the
// cache with it.
func (c *Cache[K, V]) Reload(ctx context.Context, key K) (V, error) {
	return c.fetch(ctx, key, true)
}

// Invalidate forgets key. The result of a load in progress goes only to the callers
// that already wait for it.
func (c *Cache[K, V]) Invalidate(key K) {
	s := c.shard(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dropLocked(key)
}

// InvalidateFunc is Invalidate for every key that matches. match must not use the cache.
func (c *Cache[K, V]) InvalidateFunc(match func(K) bool) {
	for _, s := range c.shards {
		s.drop(match)
	}
}

func (c *Cache[K, V]) shard(key K) *shard[K, V] {
	return c.shards[maphash.Comparable(c.seed, key)&uint64(len(c.shards)-1)]
}

// now is the cache's clock. It is monotonic, and fits an atomic word.
func (c *Cache[K, V]) now() time.Duration { return time.Since(c.epoch) }

// use reports whether a may be served without a load, and if so records the hit.
func (c *Cache[K, V]) use(s *shard[K, V], key K, a *answer[V]) bool {
	now := c.now()
	if now >= a.expires {
		if int64(now) >= a.staleUntil.Load() {
			return false
		}
		c.stale.Add(1)
	}
	s.hits.Add(1)
	if !a.used.Load() {
		a.used.Store(true)
	}
	if due := a.refreshAt.Load(); int64(now) >= due && a.refreshAt.CompareAndSwap(due, int64(now+retryInterval)) {
		select {
		case c.refresh <- key:
		default:
		}
	}
	return true
}

// standIn returns the answer for key if it is within MaxStale of its expiry.
func (c *Cache[K, V]) standIn(key K) *answer[V] {
	s := c.shard(key)
	s.mu.RLock()
	defer s.mu.RUnlock()
	a, ok := s.answers.Peek(key)
	if !ok || c.now()-a.expires >= c.cfg.MaxStale {
		return nil
	}
	c.stale.Add(1)
	return a
}
