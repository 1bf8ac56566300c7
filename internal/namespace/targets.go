package namespace

import (
	"hash/maphash"
	"iter"
	"sync/atomic"

	"github.com/fedgate/fedgate/internal/fedfs"
)

// target is an FSN that something refers to, or that the built-in NSDB holds.
type target struct {
	fsn     fedfs.FSN
	builtin atomic.Pointer[fedfs.Fileset]
	used    atomic.Uint32 // see Node.Use

	// Guarded by tree.mu.
	refs int32
	next *target // in its bucket
}

// targetSet finds targets by FSN. It chains them in buckets of its own: at a million
// junctions a map costs 60 MB more, and a B-tree doubles the time of a start. Each
// shard grows by itself, so that no change has to move them all.
type targetSet struct {
	seed   maphash.Seed
	shards [targetShards]targetShard
}

const targetShards = 256

type targetShard struct {
	buckets []*target
	count   int
}

func newTargetSet() *targetSet {
	s := &targetSet{seed: maphash.MakeSeed()}
	for i := range s.shards {
		s.shards[i].buckets = make([]*target, 1)
	}
	return s
}

// slot returns the pointer that holds fsn's target, or that would.
func (s *targetSet) slot(fsn fedfs.FSN) (*targetShard, **target) {
	hash := maphash.Comparable(s.seed, fsn)
	shard := &s.shards[hash%targetShards]
	slot := &shard.buckets[hash/targetShards%uint64(len(shard.buckets))]
	for *slot != nil && (*slot).fsn != fsn {
		slot = &(*slot).next
	}
	return shard, slot
}

// find returns fsn's target, or nil.
func (s *targetSet) find(fsn fedfs.FSN) *target {
	_, slot := s.slot(fsn)
	return *slot
}

// obtain returns fsn's target, which it makes if need be.
func (s *targetSet) obtain(fsn fedfs.FSN) *target {
	shard, slot := s.slot(fsn)
	if *slot != nil {
		return *slot
	}
	added := &target{fsn: fsn}
	*slot = added
	if shard.count++; shard.count > 2*len(shard.buckets) {
		s.grow(shard)
	}
	return added
}

func (s *targetSet) grow(shard *targetShard) {
	old := shard.buckets
	shard.buckets = make([]*target, 4*len(old))
	for _, rest := range old {
		for rest != nil {
			moved := rest
			rest, moved.next = moved.next, nil
			_, slot := s.slot(moved.fsn)
			*slot = moved
		}
	}
}

func (s *targetSet) all() iter.Seq[*target] {
	return func(yield func(*target) bool) {
		for i := range s.shards {
			for _, t := range s.shards[i].buckets {
				for ; t != nil; t = t.next {
					if !yield(t) {
						return
					}
				}
			}
		}
	}
}

func (s *targetSet) remove(fsn fedfs.FSN) {
	if shard, slot := s.slot(fsn); *slot != nil {
		*slot = (*slot).next
		shard.count--
	}
}
