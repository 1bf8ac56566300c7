package cache

import "time"

// Entry is what a Cache knows about one key.
type Entry[V any] struct {
	// Value was loaded at Loaded and is valid until Expires, which may have passed.
	// All three are zero if the cache has no value.
	Value           V
	Loaded, Expires time.Time
	// Err is the error of the latest load, which ended at Failed, or nil.
	Err    error
	Failed time.Time
	// Loading says that a load is in progress.
	Loading bool
}

// Valid reports whether the entry has a value that has not expired.
func (e Entry[V]) Valid() bool { return time.Now().Before(e.Expires) }

// Inspect describes key. It starts no load, and does not count as a use.
func (c *Cache[K, V]) Inspect(key K) Entry[V] {
	s := c.shard(key)
	s.mu.RLock()
	defer s.mu.RUnlock()
	e := Entry[V]{Loading: s.flights[key] != nil}
	if a, ok := s.answers.Peek(key); ok {
		e.Value, e.Loaded, e.Expires = a.value, c.epoch.Add(a.loaded), c.epoch.Add(a.expires)
	}
	if b, ok := s.setbacks.Peek(key); ok {
		e.Err, e.Failed = b.err, c.epoch.Add(b.at)
	}
	return e
}

// Stats counts what a Cache has done since New.
type Stats struct {
	Entries   int    `json:"entries"`   // values held now, expired ones too
	Hits      uint64 `json:"hits"`      // values and denials served without waiting
	Misses    uint64 `json:"misses"`    // calls of Get that had to wait
	Loads     uint64 `json:"loads"`     // loads started, for any reason
	Refreshes uint64 `json:"refreshes"` // loads started in the background
	Denials   uint64 `json:"denials"`   // loads that ended in a denial
	Failures  uint64 `json:"failures"`  // loads that ended in another error
	Stale     uint64 `json:"stale"`     // expired values served
	Evictions uint64 `json:"evictions"` // values dropped for lack of room
}

// Stats returns the counters.
func (c *Cache[K, V]) Stats() Stats {
	stats := Stats{
		Misses: c.misses.Load(), Loads: c.loads.Load(), Refreshes: c.refreshes.Load(),
		Denials: c.denials.Load(), Failures: c.failures.Load(),
		Stale: c.stale.Load(), Evictions: c.evictions.Load(),
	}
	for _, s := range c.shards {
		s.mu.RLock()
		stats.Entries += s.answers.Len()
		s.mu.RUnlock()
		stats.Hits += s.hits.Load()
	}
	return stats
}
