// Package wirename knows the addresses of file servers, and turns the servers into
// the strings that referrals carry.
//
// A name is waited for only when it is first used. From then on it is looked up again
// in the background, and callers get the last answer, good or bad, at once. That is
// why package cache is not used: there, a caller waits after each expiry and failure.
package wirename

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
)

const (
	// MaxWait is how long after its first use a name may keep callers waiting.
	MaxWait = 2 * time.Second

	// refreshAfter stands in for the record's TTL, which Go's resolver does not report.
	refreshAfter = time.Minute
	// firstRetry is the pause after a failure. It doubles, up to refreshAfter.
	firstRetry = 5 * time.Second
	// lookupTimeout leaves the resolver time to try a second DNS server.
	lookupTimeout = 15 * time.Second
	forgetAfter   = time.Hour

	maxNames     = 16384
	maxLookups   = 256
	maxAddresses = 32 // of one name
)

var (
	errSlow = errors.New("DNS has not answered yet")
	errFull = errors.New("too many host names are in use")
)

// Config describes a Names.
type Config struct {
	// Resolve returns the addresses of a host name.
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	// Keep reports whether a name must stay known although nothing asks for it. It may be nil.
	Keep func(host string) bool
}

// Answer is what is known of a server's addresses. It is not changed once shared.
type Answer struct {
	// Addrs is sorted, so IPv4 comes first. It outlasts a failure to ask again.
	Addrs []netip.Addr
	// Chosen holds the lowest address of each family, so that every gateway sends
	// and probes the same.
	Chosen []netip.Addr
	// Err says why the latest look-up gave nothing.
	Err error

	spelled []string // Chosen, with the server's port
}

func newAnswer(addrs []netip.Addr, port uint16) *Answer {
	a := new(Answer)
	for _, addr := range addrs {
		a.Addrs = append(a.Addrs, addr.Unmap().WithZone(""))
	}
	slices.SortFunc(a.Addrs, netip.Addr.Compare)
	a.Addrs = slices.Compact(a.Addrs)
	for i, addr := range a.Addrs {
		if i == 0 || addr.Is4() != a.Addrs[i-1].Is4() {
			a.Chosen, a.spelled = append(a.Chosen, addr), append(a.spelled, spell(addr, port))
		}
	}
	a.Addrs = a.Addrs[:min(len(a.Addrs), maxAddresses)]
	return a
}

// Names is safe for concurrent use.
type Names struct {
	cfg        Config
	entries    sync.Map // fedfs.Server to *entry
	count      atomic.Int64
	generation atomic.Uint64
	slots      chan struct{}
	slow, full *Answer
	// only4 and only6 say that some name has had addresses of just that family.
	only4, only6 atomic.Bool

	mu      sync.Mutex      // held to add an entry, and to close
	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

type entry struct {
	answer atomic.Pointer[Answer] // nil while callers should wait
	ready  chan struct{}          // closed when they should not
	used   atomic.Bool            // since the last look-up
}

// New returns a Names, which must be closed.
func New(cfg Config) *Names {
	n := &Names{cfg: cfg, slots: make(chan struct{}, maxLookups), slow: &Answer{Err: errSlow}, full: &Answer{Err: errFull}}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	return n
}

// DNS returns a Config.Resolve that asks the DNS server at HOST:PORT, or with "",
// those of the system. The hosts file comes first either way.
func DNS(server string) func(context.Context, string) ([]netip.Addr, error) {
	resolver := net.DefaultResolver
	if server != "" {
		resolver = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, server)
		}}
	}
	return func(ctx context.Context, host string) ([]netip.Addr, error) {
		addrs, err := resolver.LookupNetIP(ctx, "ip", host)
		if failure, ok := errors.AsType[*net.DNSError](err); ok && server != "" {
			corrected := *failure
			corrected.Server = server // it names the system's, which was not asked
			return nil, &corrected
		}
		return addrs, err
	}
}

// Close ends the look-ups in progress.
func (n *Names) Close() {
	n.mu.Lock()
	n.cancel()
	n.mu.Unlock()
	n.workers.Wait()
}

// Generation moves whenever the addresses of some server do, or a wait ends.
func (n *Names) Generation() uint64 { return n.generation.Load() }

// Lookup returns what is known of s, without waiting. If pending is not nil, a better
// answer is worth waiting for, and pending is closed within MaxWait. Only the first
// use of a server allocates or takes a lock.
func (n *Names) Lookup(s fedfs.Server) (_ *Answer, pending <-chan struct{}) {
	value, _ := n.entries.Load(s)
	e, ok := value.(*entry)
	if !ok {
		if e = n.add(s); e == nil {
			return n.full, nil
		}
	}
	if !e.used.Load() {
		e.used.Store(true)
	}
	if answer := e.answer.Load(); answer != nil {
		return answer, nil
	}
	return n.slow, e.ready
}

// OtherFamily reports whether s is known to have no address of the client's family. It starts no look-up.
func (n *Names) OtherFamily(s fedfs.Server, client netip.Addr) bool {
	four := client.Is4() || client.Is4In6()
	if addr, literal := s.Addr(); literal {
		return addr.Is4() != four
	}
	if four && !n.only6.Load() || !four && !n.only4.Load() {
		return false
	}
	chosen := n.Known(s).Chosen
	return len(chosen) == 1 && chosen[0].Is4() != four
}

// Known is Lookup for a caller that must start no look-up.
func (n *Names) Known(s fedfs.Server) *Answer {
	value, _ := n.entries.Load(s)
	if e, ok := value.(*entry); ok {
		return cmp.Or(e.answer.Load(), n.slow)
	}
	return n.slow
}

// Await is Lookup for a caller that can wait.
func (n *Names) Await(ctx context.Context, s fedfs.Server) *Answer {
	answer, pending := n.Lookup(s)
	if pending != nil {
		select {
		case <-pending:
			answer, _ = n.Lookup(s)
		case <-ctx.Done():
		}
	}
	return answer
}

// add returns the entry of s, or nil if there can be none.
func (n *Names) add(s fedfs.Server) *entry {
	if n.count.Load() >= maxNames {
		return nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if value, ok := n.entries.Load(s); ok {
		return value.(*entry)
	}
	if n.count.Load() >= maxNames || n.ctx.Err() != nil {
		return nil
	}
	e := &entry{ready: make(chan struct{})}
	if addr, literal := s.Addr(); literal {
		e.answer.Store(newAnswer([]netip.Addr{addr}, s.Port()))
	}
	n.entries.Store(s, e)
	n.count.Add(1)
	n.workers.Go(func() { n.follow(s, e) })
	return e
}

// follow keeps an entry fresh for as long as it is used.
func (n *Names) follow(s fedfs.Server, e *entry) {
	impatience := time.AfterFunc(MaxWait, func() { n.settle(e, n.slow) })
	defer impatience.Stop()
	_, literal := s.Addr()
	for retry, lastUsed := firstRetry, time.Now(); time.Since(lastUsed) < forgetAfter; {
		pause := refreshAfter
		if literal || n.refresh(s, e) {
			retry = firstRetry
		} else {
			pause, retry = retry, min(2*retry, refreshAfter)
		}
		select {
		case <-time.After(pause):
		case <-n.ctx.Done():
			return
		}
		if e.used.Swap(false) || n.cfg.Keep != nil && n.cfg.Keep(s.Host()) {
			lastUsed = time.Now()
		}
	}
	n.entries.Delete(s)
	n.count.Add(-1)
	n.generation.Add(1)
}

// refresh looks s up, and reports whether that gave addresses.
func (n *Names) refresh(s fedfs.Server, e *entry) bool {
	addrs, err := n.resolve(s.Host())
	next, old := newAnswer(addrs, s.Port()), e.answer.Load()
	if failure, ok := errors.AsType[*net.DNSError](err); err != nil && old != nil && (!ok || !failure.IsNotFound) {
		*next = *old // an old address is better than none
	}
	next.Err = err
	if len(next.Chosen) == 1 && next.Chosen[0].Is4() {
		n.only4.Store(true)
	} else if len(next.Chosen) == 1 {
		n.only6.Store(true)
	}
	if !n.settle(e, next) && !slices.Equal(e.answer.Swap(next).Addrs, next.Addrs) {
		n.generation.Add(1)
	}
	return err == nil
}

func (n *Names) resolve(host string) ([]netip.Addr, error) {
	select {
	case n.slots <- struct{}{}:
		defer func() { <-n.slots }()
	case <-n.ctx.Done():
		return nil, n.ctx.Err()
	}
	ctx, cancel := context.WithTimeout(n.ctx, lookupTimeout)
	defer cancel()
	return n.cfg.Resolve(ctx, host)
}

// settle gives an entry its first answer, and reports whether it had none.
func (n *Names) settle(e *entry, answer *Answer) bool {
	if !e.answer.CompareAndSwap(nil, answer) {
		return false
	}
	n.generation.Add(1)
	close(e.ready)
	return true
}
