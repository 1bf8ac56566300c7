package connlimit

import (
	"container/heap"
	"container/list"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
)

// Pool shares out the connections of one port. When it is full, a newcomer takes the place
// of the oldest stranger of the network that has most strangers, unless its own has as many.
// A stranger is a connection that has not registered.
type Pool struct {
	limit, perAddress int

	mu        sync.Mutex
	total     int
	addresses map[netip.Addr]int
	networks  map[netip.Prefix]*network
	crowded   byStrangers
}

type network struct {
	held      int
	strangers list.List // of *Place, oldest first
	index     int       // in Pool.crowded
}

// Place is one connection's.
type Place struct {
	pool       *Pool
	addr       netip.Addr
	evict      func()
	registered atomic.Bool

	// Guarded by Pool.mu.
	network  *network      // nil once it is given back
	stranger *list.Element // nil once it has registered
}

// NewPool returns a pool of limit places.
func NewPool(limit, perAddress int) *Pool {
	return &Pool{limit: limit, perAddress: perAddress, addresses: map[netip.Addr]int{}, networks: map[netip.Prefix]*network{}}
}

// Take finds a place for a connection. evict must close it, and is called if it loses that place.
func (p *Pool) Take(addr netip.Addr, evict func()) (*Place, error) {
	place := &Place{pool: p, addr: addr, evict: evict}
	victim, err := p.seat(place)
	if err != nil {
		return nil, err
	} else if victim != nil {
		victim.evict()
	}
	return place, nil
}

func (p *Pool) seat(place *Place) (victim *Place, _ error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	prefix := Network(place.addr)
	n, known := p.networks[prefix]
	if !known {
		n = new(network)
	}
	switch most := PerNetwork(p.limit, p.perAddress); {
	case p.addresses[place.addr] >= p.perAddress:
		return nil, fmt.Errorf("the address is at its limit of %d connections", p.perAddress)
	case n.held >= most:
		return nil, fmt.Errorf("%v is at its limit of %d connections", prefix, most)
	case p.total < p.limit:
	case p.crowded[0].strangers.Len() <= n.strangers.Len():
		return nil, fmt.Errorf("the server is at its limit of %d connections", p.limit)
	default:
		victim = p.crowded[0].strangers.Front().Value.(*Place)
		p.freeLocked(victim)
	}
	p.total++
	p.addresses[place.addr]++
	n.held++
	place.network, place.stranger = n, n.strangers.PushBack(place)
	if known {
		heap.Fix(&p.crowded, n.index)
	} else {
		p.networks[prefix] = n
		heap.Push(&p.crowded, n)
	}
	return victim, nil
}

// Register keeps the connection from ever being evicted. Only the first call takes a lock.
func (place *Place) Register() {
	if !place.registered.Load() {
		place.registered.Store(true)
		place.pool.mu.Lock()
		defer place.pool.mu.Unlock()
		place.pool.acquaintLocked(place)
	}
}

func (p *Pool) acquaintLocked(place *Place) {
	if place.stranger != nil {
		place.network.strangers.Remove(place.stranger)
		place.stranger = nil
		heap.Fix(&p.crowded, place.network.index)
	}
}

// Free gives the place back, if that has not happened.
func (place *Place) Free() {
	place.pool.mu.Lock()
	defer place.pool.mu.Unlock()
	place.pool.freeLocked(place)
}

func (p *Pool) freeLocked(place *Place) {
	n := place.network
	if n == nil {
		return
	}
	p.acquaintLocked(place)
	place.network = nil
	p.total--
	if p.addresses[place.addr]--; p.addresses[place.addr] == 0 {
		delete(p.addresses, place.addr)
	}
	if n.held--; n.held == 0 {
		delete(p.networks, Network(place.addr))
		heap.Remove(&p.crowded, n.index)
	}
}

// byStrangers is a heap with the network that has most strangers on top.
type byStrangers []*network

func (h *byStrangers) Len() int { return len(*h) }

func (h *byStrangers) Less(i, j int) bool { return (*h)[i].strangers.Len() > (*h)[j].strangers.Len() }

func (h *byStrangers) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (h *byStrangers) Push(n any) {
	n.(*network).index = len(*h)
	*h = append(*h, n.(*network))
}

func (h *byStrangers) Pop() any {
	last := len(*h) - 1
	n := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return n
}
