package cache

import (
	"context"
	"time"
)

// flight is a load in progress.
type flight[V any] struct {
	invalidated bool // guarded by the shard's lock

	done  chan struct{} // closed once value and err are set
	value V
	err   error
}

// fetcher is one caller's way to a result.
type fetcher[K comparable, V any] struct {
	*Cache[K, V]
	key     K
	force   bool // takes nothing from before the call
	retried bool // any flight that it finds now began after the call
	hasSlot bool // holds an element of slots
}

func (c *Cache[K, V]) fetch(ctx context.Context, key K, force bool) (V, error) {
	var zero V
	r := fetcher[K, V]{Cache: c, key: key, force: force}
	for ; ; r.retried = true {
		f, usable := r.join()
		if r.hasSlot {
			r.hasSlot = false
			<-c.slots
		}
		if f == nil {
			if err := c.awaitSlot(ctx); err != nil {
				return zero, err
			}
			r.hasSlot = true
			continue
		}
		if f.done != nil {
			select {
			case <-f.done:
			case <-ctx.Done():
				return zero, ctx.Err()
			}
		}
		if usable {
			return f.value, f.err
		}
	}
}

// join returns the flight to wait for, or nil if there is no room to start one. A
// result that is already known comes as a flight without a channel. A flight that
// is not usable is too old for this caller, who has to wait for it all the same.
func (r *fetcher[K, V]) join() (f *flight[V], usable bool) {
	s := r.shard(r.key)
	s.mu.Lock()
	defer s.mu.Unlock()
	if r.ctx.Err() != nil {
		return &flight[V]{err: ErrClosed}, true
	}
	if !r.force {
		if a, ok := s.answers.Peek(r.key); ok && r.use(s, r.key, a) {
			return &flight[V]{value: a.value}, true
		}
		if b, ok := s.setbacks.Peek(r.key); ok && r.now() < b.expires {
			s.hits.Add(1)
			return &flight[V]{err: b.err}, true
		}
		if !r.retried {
			r.misses.Add(1)
		}
	}
	if f := s.flights[r.key]; f != nil {
		return f, !f.invalidated && (!r.force || r.retried)
	}
	if !r.hasSlot && !r.trySlot() {
		return nil, false
	}
	r.hasSlot = false
	return r.startLocked(s, r.key), true
}

func (c *Cache[K, V]) trySlot() bool {
	select {
	case c.slots <- struct{}{}:
		return true
	default:
		return false
	}
}

func (c *Cache[K, V]) awaitSlot(ctx context.Context) error {
	select {
	case c.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-c.ctx.Done():
		return ErrClosed
	case <-time.After(c.cfg.LoadTimeout):
		return ErrBusy
	}
}

// startLocked starts a load, which takes over the caller's slot.
func (c *Cache[K, V]) startLocked(s *shard[K, V], key K) *flight[V] {
	f := &flight[V]{done: make(chan struct{})}
	s.flights[key] = f
	c.loads.Add(1)
	c.workers.Go(func() {
		ctx, cancel := context.WithTimeout(c.ctx, c.cfg.LoadTimeout)
		defer cancel()
		began := c.now()
		var ttl time.Duration
		f.value, ttl, f.err = c.cfg.Load(ctx, key)
		denied := f.err != nil && c.cfg.IsDenial != nil && c.cfg.IsDenial(f.err)

		s.mu.Lock()
		delete(s.flights, key)
		switch {
		case f.invalidated:
		case f.err == nil:
			c.storeLocked(s, key, f.value, began, min(ttl, maxTTL))
		case denied:
			c.denials.Add(1)
			s.answers.Remove(key)
			s.setbacks.Add(key, setback{err: f.err, at: c.now(), expires: began + c.cfg.DenialTTL})
		default:
			c.failLocked(s, key, f.err)
		}
		s.mu.Unlock()
		<-c.slots
		close(f.done)
	})
	return f
}

func (c *Cache[K, V]) storeLocked(s *shard[K, V], key K, value V, began, ttl time.Duration) {
	s.setbacks.Remove(key)
	if ttl <= 0 {
		s.answers.Remove(key)
		return
	}
	a := &answer[V]{value: value, loaded: began, expires: began + ttl}
	a.refreshAt.Store(int64(a.expires - ttl/4))
	if s.addLocked(key, a) {
		c.evictions.Add(1)
	}
}

func (c *Cache[K, V]) failLocked(s *shard[K, V], key K, err error) {
	c.failures.Add(1)
	now := c.now()
	if b, ok := s.setbacks.Peek(key); !ok || now >= b.expires {
		s.setbacks.Add(key, setback{err: err, at: now})
	}
	if a, ok := s.answers.Peek(key); ok {
		// Long enough for the next background load to fail too. After a quiet spell
		// the failure is old news, and a caller waits for a new attempt.
		until := now + 2*retryInterval + c.cfg.LoadTimeout
		a.staleUntil.Store(int64(min(until, a.expires+c.cfg.MaxStale)))
	}
}

// refreshLoop starts the loads that hits ask for, so that a hit starts no goroutine.
func (c *Cache[K, V]) refreshLoop() {
	for {
		select {
		case <-c.ctx.Done():
			return
		case key := <-c.refresh:
			s := c.shard(key)
			s.mu.Lock()
			if c.ctx.Err() == nil && s.flights[key] == nil && s.answers.Contains(key) && c.trySlot() {
				c.refreshes.Add(1)
				c.startLocked(s, key)
			}
			s.mu.Unlock()
		}
	}
}
