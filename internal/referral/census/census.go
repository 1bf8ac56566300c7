// Package census remembers which clients use which file servers: what followers report, and
// where clients were referred. It is one gateway's own knowledge, and no part of the store.
package census

import (
	"hash/maphash"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
)

const (
	// DefaultSpan is how far back a client counts. Linux drops an idle referral's mount
	// within about 17 minutes, and autofs within 7.
	DefaultSpan = time.Hour
	// Memory is how long a client is remembered. Lack of room can shorten that to about minMemory.
	Memory    = 7 * 24 * time.Hour
	minMemory = time.Hour
	// maxServers bounds the servers of one follower, among which each of its mounts is looked for.
	maxServers = 1000
)

// Limits bounds what peers can make a Census hold. What does not fit is noted in View.Overflowed.
type Limits struct {
	// Referrals counts pairs of a client and a server.
	Referrals int
	// Bytes is roughly what the followers' reports take, and PerAddress counts those of one address.
	Bytes, PerAddress int
}

// DefaultLimits has room for some 50,000 clients that use 10 servers each.
var DefaultLimits = Limits{Referrals: 500_000, Bytes: 128 << 20, PerAddress: 256}

// Census is safe for concurrent use.
type Census struct {
	limits     Limits
	started    time.Time
	overflowed atomic.Int64 // the last time, in seconds since 1970

	referrals sync.Map // pair to *atomic.Uint32, the last time
	pairs     atomic.Int64
	// noted has hashes of pairs with their times, which spare a busy client's referrals the map.
	noted [1024]atomic.Uint64
	seed  maphash.Seed

	mu        sync.Mutex
	since     time.Time // see View
	followers map[netip.Addr][]*follower
	bytes     int
}

type pair struct {
	client [16]byte
	server fedfs.Server
}

type follower struct {
	Follower
	// serial is that of the last whole report, if there has been one.
	serial uint64
	whole  bool
	// coming is the report whose pages are under way.
	coming  []Holding
	counted int // the mounts in it
	bytes   int
}

// Holding is what a follower has mounted of one server.
type Holding struct {
	Server fedfs.Server `json:"server"`
	// Mounts counts the Detached ones too, which are no longer at their paths but still held.
	Mounts   int `json:"mounts"`
	Detached int `json:"detached,omitempty"`
	// Path is that of one of them, if possible one that is detached or cannot be, and Holders says who holds that.
	Path    pathname.Path `json:"path,omitzero"`
	Holders string        `json:"holders,omitempty"`
}

// New returns an empty census. first says that no client can have come before now.
func New(limits Limits, now time.Time, first bool) *Census {
	c := &Census{limits: limits, seed: maphash.MakeSeed(), followers: map[netip.Addr][]*follower{}}
	if !first {
		c.since, c.started = now, now
	}
	return c
}

// Referred notes that a client was sent to a server. Only the first time allocates or takes a lock.
func (c *Census) Referred(client netip.Addr, server fedfs.Server, now uint32) {
	address := client.As16()
	hash := maphash.Bytes(c.seed, address[:]) ^ fedfs.ServerHash(server)
	slot, stamp := &c.noted[hash%uint64(len(c.noted))], hash+uint64(now)
	if slot.Load() == stamp {
		return
	}
	slot.Store(stamp)
	value, ok := c.referrals.Load(pair{address, server})
	if !ok {
		if c.pairs.Load() >= int64(c.limits.Referrals) {
			c.overflowed.Store(int64(now))
			return
		}
		if value, ok = c.referrals.LoadOrStore(pair{address, server}, new(atomic.Uint32)); !ok {
			c.pairs.Add(1)
		}
	}
	if last := value.(*atomic.Uint32); last.Load() < now {
		last.Store(now)
	}
}

// Heard notes that a follower is there, and reports whether its report is.
func (c *Census) Heard(client netip.Addr, who pathinfo.Follower, now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.find(client, who)
	if f == nil || !f.whole || f.serial != who.Serial {
		return false
	}
	f.Seen = now
	return true
}

func (c *Census) find(client netip.Addr, who pathinfo.Follower) *follower {
	if i := slices.IndexFunc(c.followers[client], func(f *follower) bool { return f.Tag == who.ID.ID() }); i >= 0 {
		return c.followers[client][i]
	}
	return nil
}

// Reported takes a page of a report. The report before stands until the last page has come.
func (c *Census) Reported(client netip.Addr, p pathinfo.Page, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.find(client, p.Follower)
	if c.bytes >= c.limits.Bytes && (f == nil || len(p.Mounts) > 0) || f == nil && len(c.followers[client]) >= c.limits.PerAddress {
		c.overflowed.Store(now.Unix())
		return
	}
	if f == nil {
		f = &follower{Follower: Follower{Address: client, Tag: p.ID.ID(), Seen: now}}
		c.followers[client] = append(c.followers[client], f)
	}
	if p.First {
		f.coming, f.counted = []Holding{}, 0
	}
	if f.counted += len(p.Mounts); f.counted > pathinfo.MaxMounts || len(f.coming) > maxServers {
		f.coming = nil
		c.overflowed.Store(now.Unix())
	}
	if f.coming != nil { // or else its first page is missing
		for _, m := range p.Mounts {
			f.coming = hold(f.coming, m)
		}
		if p.Last {
			f.Hostname, f.Seen, f.Holdings, f.serial, f.whole, f.coming = p.Hostname, now, f.coming, p.Serial, true, nil
		}
	}
	c.weigh(f)
}

func hold(holdings []Holding, m pathinfo.Mount) []Holding {
	i := slices.IndexFunc(holdings, func(h Holding) bool { return h.Server == m.Location.Server })
	if i < 0 {
		i, holdings = len(holdings), append(holdings, Holding{Server: m.Location.Server, Path: m.Path})
	}
	h := &holdings[i]
	if h.Mounts++; m.Detached {
		h.Detached, h.Path, h.Holders = h.Detached+1, m.Path, m.Holders
	} else if h.Detached == 0 && m.Holders != "" {
		h.Path, h.Holders = m.Path, m.Holders
	}
	return holdings
}

func (c *Census) weigh(f *follower) {
	const followerBytes, holdingBytes = 400, 100
	c.bytes -= f.bytes
	f.bytes = followerBytes
	for _, holdings := range [][]Holding{f.Holdings, f.coming} {
		for _, h := range holdings {
			f.bytes += holdingBytes + len(h.Server.Host()) + len(h.Path.String()) + len(h.Holders)
		}
	}
	c.bytes += f.bytes
}

// Tidy forgets old clients, and younger ones too while that is needed to keep a quarter of the room free.
func (c *Census) Tidy(now time.Time) {
	for span := Memory; span >= minMemory && c.forget(now.Add(-span)); {
		span /= 2
	}
}

func (c *Census) forget(before time.Time) (crowded bool) {
	for key, last := range c.referrals.Range {
		if int64(last.(*atomic.Uint32).Load()) < before.Unix() {
			c.referrals.Delete(key)
			c.pairs.Add(-1)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for client, all := range c.followers {
		if c.followers[client] = slices.DeleteFunc(all, func(f *follower) bool {
			if f.Seen.Before(before) {
				c.bytes -= f.bytes
			}
			return f.Seen.Before(before)
		}); len(c.followers[client]) == 0 {
			delete(c.followers, client)
		}
	}
	if before.After(c.since) {
		c.since = before
	}
	return c.bytes > c.limits.Bytes/4*3 || int(c.pairs.Load()) > c.limits.Referrals/4*3
}
