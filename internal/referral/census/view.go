package census

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

// Silence is how long a follower goes unheard before it counts as silent.
const Silence = 5 * pathinfo.PollInterval

// View is a copy of a census, in the form in which it is saved, and passed to other gateways.
type View struct {
	// Now is by the clock that all its other times are by.
	Now time.Time `json:"now"`
	// Since is when the record begins, and Started when the gateway did. Either is zero if no
	// client can have come earlier.
	Since   time.Time `json:"since,omitzero"`
	Started time.Time `json:"started,omitzero"`
	// Overflowed is when a client last did not fit.
	Overflowed time.Time  `json:"overflowed,omitzero"`
	Followers  []Follower `json:"followers,omitempty"`
	Referrals  []Referral `json:"referrals,omitempty"`
}

// Follower is a client that reports its mounts.
type Follower struct {
	Address netip.Addr `json:"address"`
	// Tag tells it from others at that address.
	Tag      uint32    `json:"tag"`
	Hostname string    `json:"hostname,omitempty"`
	Seen     time.Time `json:"seen"`
	Holdings []Holding `json:"holdings,omitempty"`
}

// Referral is the last time that a server was first in a client's answer.
type Referral struct {
	Address netip.Addr   `json:"address"`
	Server  fedfs.Server `json:"server"`
	At      time.Time    `json:"at"`
}

// View returns the clients that were heard of within a span, and the followers that are not silent.
func (c *Census) View(now time.Time, span time.Duration) View {
	v := View{Now: now, Started: c.started}
	if at := c.overflowed.Load(); at != 0 {
		v.Overflowed = time.Unix(at, 0)
	}
	for key, last := range c.referrals.Range {
		if p, at := key.(pair), time.Unix(int64(last.(*atomic.Uint32).Load()), 0); now.Sub(at) < span+time.Second {
			v.Referrals = append(v.Referrals, Referral{netip.AddrFrom16(p.client).Unmap(), p.server, at})
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	v.Since = c.since
	for _, all := range c.followers {
		for _, f := range all {
			if f.whole && now.Sub(f.Seen) < max(span, Silence) {
				v.Followers = append(v.Followers, f.Follower)
				v.Followers[len(v.Followers)-1].Seen = f.Seen.Truncate(time.Second) // which packs well
			}
		}
	}
	return v
}

// Resume gives a new census what an earlier run of the gateway knew when it stopped.
func (c *Census) Resume(v View) {
	if c.since = v.Since; !v.Overflowed.IsZero() {
		c.overflowed.Store(v.Overflowed.Unix())
	}
	for _, r := range v.Referrals {
		c.Referred(r.Address, r.Server, uint32(r.At.Unix()))
	}
	for _, saved := range v.Followers {
		f := &follower{Follower: saved, whole: true}
		c.followers[f.Address] = append(c.followers[f.Address], f)
		c.weigh(f)
	}
}

// Only leaves out the servers that keep refuses. Every follower stays, since it may
// supersede what another gateway knows of it.
func (v View) Only(keep func(fedfs.Server) bool) View {
	v.Referrals = slices.DeleteFunc(v.Referrals, func(r Referral) bool { return !keep(r.Server) })
	for i := range v.Followers {
		f := &v.Followers[i]
		if f.Holdings = slices.DeleteFunc(slices.Clone(f.Holdings), func(h Holding) bool { return !keep(h.Server) }); len(f.Holdings) == 0 {
			f.Hostname = ""
		}
	}
	return v
}

// Doubt says why the view may lack clients of the given span, or is empty.
func (v View) Doubt(span time.Duration) string {
	age := func(t time.Time) time.Duration { return v.Now.Sub(t).Truncate(time.Second) }
	switch {
	case age(v.Started) < Silence:
		return fmt.Sprintf("is too young: the gateway started %s ago, and followers have %s to report; ask again then", age(v.Started), Silence)
	case age(v.Since) < span:
		return fmt.Sprintf("is too young: it goes back only %s; wait, or give --since %[1]s", age(v.Since))
	case age(v.Overflowed) < max(span, Silence):
		return fmt.Sprintf("is incomplete: %s ago it had no room for a client", age(v.Overflowed))
	}
	return ""
}

// State is how a client is known to use a server.
type State string

// The states.
const (
	// Following is for a follower that reports the mounts, and Silent for one that did until it was last heard.
	Following State = "following"
	Silent    State = "silent"
	// Referred is for a client that does not follow. Nothing tells when that one unmounts.
	Referred State = "referred"
)

// Client is a client of one server.
type Client struct {
	Address  netip.Addr `json:"address"`
	Hostname string     `json:"hostname,omitempty"`
	State    State      `json:"state"`
	// Seen is when it was last heard, or referred.
	Seen time.Time `json:"seen"`
	Holding
}

// Merge returns the clients of views that were taken at about one moment, by server and address.
// Its times are by the first one's clock, from which the others may differ.
func Merge(views ...View) []Client {
	now := views[0].Now
	type identity struct {
		address netip.Addr
		tag     uint32
	}
	latest, heard := map[identity]Follower{}, map[netip.Addr]time.Time{}
	referred := map[pair]Referral{}
	for _, v := range views {
		skew := now.Sub(v.Now)
		if skew.Abs() < pathinfo.PollInterval { // more likely the time that the question took
			skew = 0
		}
		for _, f := range v.Followers {
			if f.Seen = f.Seen.Add(skew); f.Seen.After(latest[identity{f.Address, f.Tag}].Seen) {
				latest[identity{f.Address, f.Tag}] = f
			}
			if f.Seen.After(heard[f.Address]) {
				heard[f.Address] = f.Seen
			}
		}
		for _, r := range v.Referrals {
			if r.At = r.At.Add(skew); r.At.After(referred[pair{r.Address.As16(), r.Server}].At) {
				referred[pair{r.Address.As16(), r.Server}] = r
			}
		}
	}
	clients := []Client{}
	for _, f := range latest {
		state := Following
		if now.Sub(f.Seen) > Silence {
			state = Silent
		}
		for _, h := range f.Holdings {
			clients = append(clients, Client{f.Address, f.Hostname, state, f.Seen, h})
		}
	}
	for _, r := range referred {
		if last := heard[r.Address]; now.Sub(last) > Silence && !last.After(r.At.Add(pathinfo.PollInterval)) { // or else its follower has told, or will
			clients = append(clients, Client{Address: r.Address, State: Referred, Seen: r.At, Holding: Holding{Server: r.Server}})
		}
	}
	slices.SortFunc(clients, func(a, b Client) int {
		return cmp.Or(cmp.Compare(a.Server.Host(), b.Server.Host()), a.Address.Compare(b.Address), cmp.Compare(a.Server.Port(), b.Server.Port()), cmp.Compare(a.Hostname, b.Hostname))
	})
	return clients
}
