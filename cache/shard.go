package cache

import (
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	maxShards = 64
	// minShardEntries keeps shards large enough to fill evenly.
	minShardEntries = 1024
	// maxSpared bounds the work of one eviction.
	maxSpared = 64
)

// answer is a loaded value. Its times are those of Cache.now.
type answer[V any] struct {
	value           V
	loaded, expires time.Duration

	refreshAt  atomic.Int64 // a hit from then on asks for a background load
	staleUntil atomic.Int64 // set by a failed load: serve without waiting until then
	used       atomic.Bool  // hit since eviction last looked
}

// setback is the error of a key's latest load.
type setback struct {
	err     error
	at      time.Duration
	expires time.Duration // zero for a failure, which is never served
}

// shard holds the keys with one hash value. Hits read it with Peek, because the
// LRU's Get would need the exclusive lock.
type shard[K comparable, V any] struct {
	hits     atomic.Uint64
	capacity int

	mu       sync.RWMutex
	answers  *simplelru.LRU[K, *answer[V]]
	setbacks *simplelru.LRU[K, setback]
	flights  map[K]*flight[V]

	_ [64]byte // keeps neighbours off one cache line
}

func newShards[K comparable, V any](entries int) []*shard[K, V] {
	n := min(max(entries/minShardEntries, 1), maxShards)
	shards := make([]*shard[K, V], 1<<(bits.Len(uint(n))-1))
	for i := range shards {
		s := &shard[K, V]{capacity: entries / len(shards), flights: map[K]*flight[V]{}}
		// NewLRU fails only for a size below 1.
		s.answers, _ = simplelru.NewLRU[K, *answer[V]](s.capacity, nil)
		s.setbacks, _ = simplelru.NewLRU[K, setback](max(s.capacity/4, 1), nil)
		shards[i] = s
	}
	return shards
}

// addLocked stores a, and reports whether that evicted another answer. Hits do not
// reorder the list, so old answers that were used get a second chance here.
func (s *shard[K, V]) addLocked(key K, a *answer[V]) bool {
	if s.answers.Len() == s.capacity && !s.answers.Contains(key) {
		for range maxSpared {
			oldKey, old, _ := s.answers.GetOldest()
			if !old.used.Swap(false) {
				break
			}
			s.answers.Get(oldKey)
		}
	}
	return s.answers.Add(key, a)
}

func (s *shard[K, V]) dropLocked(key K) {
	s.answers.Remove(key)
	s.setbacks.Remove(key)
	if f := s.flights[key]; f != nil {
		f.invalidated = true
	}
}

func (s *shard[K, V]) drop(match func(K) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	keys := slices.Concat(s.answers.Keys(), s.setbacks.Keys())
	for key := range s.flights {
		keys = append(keys, key)
	}
	for _, key := range keys {
		if match(key) {
			s.dropLocked(key)
		}
	}
}
