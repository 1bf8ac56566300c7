package namespace

import (
	"hash/maphash"
	"iter"
	"math/bits"
)

// nameSet finds a directory's entries by name. It chains the nodes themselves: a map
// takes three times the memory, and at a million junctions misses the processor's caches
// twice as often. It grows a bucket at a time (linear hashing), so that no change has to
// hash all names. The zero value is empty.
type nameSet struct {
	buckets []*Node
	count   int
}

// fewNames is how many entries share one bucket, and so need no hash.
const fewNames = 4

var nameSeed = maphash.MakeSeed()

func bucketsFor(count int) int {
	if count <= fewNames {
		return 1
	}
	return 2 * count
}

// reserve makes room, if the set is empty.
func (s *nameSet) reserve(count int) {
	if s.count == 0 {
		s.buckets = make([]*Node, bucketsFor(count))
	}
}

// slot returns the pointer that holds the entry of that name, or that would.
func (s *nameSet) slot(name string) **Node { return slotIn(s, name, maphash.String) }

func slotIn[Name string | []byte](s *nameSet, name Name, hash func(maphash.Seed, Name) uint64) **Node {
	var i uint
	if last := uint(len(s.buckets) - 1); last > 0 {
		mask := uint(1)<<bits.Len(last) - 1
		if i = uint(hash(nameSeed, name)) & mask; i > last {
			i &= mask >> 1 // that bucket has not been split off yet
		}
	}
	slot := &s.buckets[i]
	for *slot != nil && (*slot).name != string(name) {
		slot = &(*slot).next
	}
	return slot
}

// find returns the entry of that name, or nil.
func (s *nameSet) find(name string) *Node {
	if s.count == 0 {
		return nil
	}
	return *s.slot(name)
}

// findBytes is find without a copy of the name.
func (s *nameSet) findBytes(name []byte) *Node {
	if s.count == 0 {
		return nil
	}
	return *slotIn(s, name, maphash.Bytes)
}

// all yields the entries, in no order.
func (s *nameSet) all() iter.Seq[*Node] {
	return func(yield func(*Node) bool) {
		for _, n := range s.buckets {
			for ; n != nil; n = n.next {
				if !yield(n) {
					return
				}
			}
		}
	}
}

// add enters a node whose name no other entry has.
func (s *nameSet) add(n *Node) {
	for s.count++; len(s.buckets) < bucketsFor(s.count); {
		s.grow()
	}
	*s.slot(n.name) = n
}

// grow adds a bucket, and gives it its share of the one that it splits from.
func (s *nameSet) grow() {
	added := uint(len(s.buckets))
	if s.buckets = append(s.buckets, nil); added == 0 {
		return
	}
	from := added &^ (1 << (bits.Len(added) - 1))
	rest := s.buckets[from]
	for s.buckets[from] = nil; rest != nil; {
		moved := rest
		rest, moved.next = moved.next, nil
		*s.slot(moved.name) = moved
	}
}

// remove takes out a node that is in the set.
func (s *nameSet) remove(n *Node) {
	*s.slot(n.name), n.next = n.next, nil
	if s.count--; s.count == 0 {
		s.buckets = nil
	}
}
