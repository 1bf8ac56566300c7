package referral

import (
	"context"
	"net/netip"
	"slices"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/referral/rank"
)

// offer is a location that a new mount could go to.
type offer struct {
	rank.Place
	*fedfs.Info
	where fedfs.Location
}

// judge says whether a mount should go where a new one would. In any doubt it stays.
func (e *Engine) judge(ctx context.Context, client netip.Addr, m pathinfo.Mount) pathinfo.Verdict {
	n := e.match(m.Path)
	if m.Detached || n == nil || !n.IsJunction() {
		return pathinfo.Verdict{}
	}
	n.Use(e.uses.now.Load())
	fileset, _ := e.Fileset(ctx, n)
	if fileset == nil {
		return pathinfo.Verdict{}
	}
	e.used(n, fileset)
	var name []byte
	if n.IsWildcard() {
		_, last := m.Path.Split()
		name = []byte(last)
	}
	policy, as := e.policy.Load(), health.Mounting{}
	if !m.Referral {
		as = Mounting(n)
	}
	if m.TLS {
		as.Way |= health.WithTLS
	}
	places, pending := e.order(nil, policy, fileset.FSLs, client, as, nil)
	if pending != nil { // the epoch moves when DNS answers
		return pathinfo.Verdict{}
	}
	var offers []offer
	for _, place := range places {
		fsl := &fileset.FSLs[place.Index]
		path, ok := pathFor(name, fsl)
		if spelling, _ := e.Names.Spell(fsl.Location.Server, policy.Form, client); m.Referral && spelling.First == "" {
			return pathinfo.Verdict{} // its address is not known, and may be the mount's
		} else if ok {
			offers = append(offers, offer{place, &fsl.Info, fedfs.Location{Server: fsl.Location.Server, Path: path}})
		}
	}
	if len(offers) == 0 {
		return pathinfo.Verdict{}
	}
	own, sure := e.mounted(offers, m)
	switch {
	case own >= 0:
		return pathinfo.Verdict{Advice: advise(offers, offers[own], m.ReadOnly), To: offers[0].where}
	case sure:
		return pathinfo.Verdict{Advice: pathinfo.Replaced, To: offers[0].where}
	}
	return pathinfo.Verdict{}
}

// mounted returns the index of the offer that m is a mount of, or -1 and whether that is certain.
// It looks up the junction's names, but never one that a client gives.
func (e *Engine) mounted(offers []offer, m pathinfo.Mount) (own int, sure bool) {
	addr, literal := m.Location.Server.Addr()
	sure = true
	own = slices.IndexFunc(offers, func(o offer) bool {
		server := o.where.Server
		switch {
		case o.where.Path != m.Location.Path, !m.Referral && server.Port() != m.Location.Server.Port():
			return false
		case server.Host() == m.Location.Server.Host():
			return true
		case !literal:
			return false
		}
		answer, _ := e.Names.Lookup(server)
		sure = sure && len(answer.Addrs) > 0
		return slices.Contains(answer.Addrs, addr)
	})
	return own, sure
}

// advise compares a mount's own location with the first offer.
func advise(offers []offer, own offer, readOnly bool) pathinfo.Advice {
	best := offers[0]
	// splits reports whether what was written to from would be missing at best.
	splits := func(from offer) bool {
		return from.Writable && best.Writable && from.State() > best.State() && (from.ClassSimul == 0 || from.ClassSimul != best.ClassSimul)
	}
	switch {
	case !best.Outranks(own.Place), best.State() > own.State(), best.State() == rank.Down:
		return pathinfo.Stay
	case !readOnly && splits(own):
		return pathinfo.Pinned
	case own.State() > best.State():
		return pathinfo.Leave
	case best.Writable && !own.Writable && !slices.ContainsFunc(offers, splits): // it may have come from any of them
		return pathinfo.MoveBack
	}
	return pathinfo.MoveIfIdle
}
