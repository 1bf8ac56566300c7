package control

import (
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// An address may fail to log in failureBurst times, and then once in each failureInterval.
const (
	failureBurst    = 10
	failureInterval = 6 * time.Second
	maxFailing      = 10_000
)

var errTooManyFailures = fmt.Errorf("too many logins from this address have failed; try again in %s", failureInterval)

// failures has, for the addresses that failed last, the time at which all is forgiven.
type failures struct {
	mu       sync.Mutex
	forgiven *simplelru.LRU[netip.Prefix, time.Time]
}

func newFailures() *failures {
	forgiven, _ := simplelru.NewLRU[netip.Prefix, time.Time](maxFailing, nil) // the size is good
	return &failures{forgiven: forgiven}
}

// hostOf counts an IPv6 network as one address, since one host can have all of it.
func hostOf(addr netip.Addr) netip.Prefix {
	addr = addr.Unmap()
	prefix, _ := addr.Prefix(min(addr.BitLen(), 64))
	return prefix
}

func (f *failures) tooMany(addr netip.Addr, now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	at, _ := f.forgiven.Get(hostOf(addr))
	return at.Sub(now) > (failureBurst-1)*failureInterval
}

func (f *failures) add(addr netip.Addr, now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	at, _ := f.forgiven.Get(hostOf(addr))
	f.forgiven.Add(hostOf(addr), now.Add(max(at.Sub(now), 0)+failureInterval))
}
