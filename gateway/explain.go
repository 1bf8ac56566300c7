package gateway

import (
	"context"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/rank"
	"github.com/fedgate/fedgate/nfs4"
)

// referralTrace is what the locator tells explain while it makes a referral.
type referralTrace struct {
	fsls   []fedfs.FSL
	from   *rank.Site
	facts  []locationFacts // by index in fsls
	places []tracedPlace   // best first
}

type locationFacts struct {
	rank.Standing
	site *rank.Site
}

type tracedPlace struct {
	rank.Place
	key     rank.Key
	entries int // how many of the referral's locations it gave
}

func (t *referralTrace) start(fsls []fedfs.FSL, from *rank.Site) {
	*t = referralTrace{fsls: fsls, from: from, facts: make([]locationFacts, len(fsls))}
}

func (t *referralTrace) add(places []rank.Place, i, entries int) {
	t.places = append(t.places, tracedPlace{places[i], rank.DecidedBy(places, i), entries})
}

// explain returns the locations that a client gets for a path, and why. It fails if the
// path does not exist; an FSN that does not resolve is part of the answer.
func (g *Gateway) explain(ctx context.Context, r control.ExplainRequest) (control.Explanation, error) {
	if !r.Client.IsValid() {
		return control.Explanation{}, errors.New("the order depends on the client: give its IP address")
	}
	e := control.Explanation{Path: r.Path, Client: r.Client.Unmap(), Places: []control.Place{}}
	q, err := g.walkAsClient(&e)
	if err != nil {
		return control.Explanation{}, err
	}
	var (
		referral nfs4.Referral
		trace    referralTrace
	)
	if err := g.locator.resolve(ctx, q, &referral, &trace); err != nil {
		e.Error = explainError(err)
	}
	if trace.fsls == nil {
		trace.from = g.locator.topology().sites.Of(e.Client)
	}
	e.ClientSite = trace.from.Name()
	entries := cutEntries(e.Root, referral.Locations)
	for _, p := range trace.places {
		fsl, facts := &trace.fsls[p.Index], trace.facts[p.Index]
		place := control.Place{
			Location: fsl.Location, DecidedBy: p.key, State: locationState(fsl, facts.Standing), Drained: facts.Drained,
			Writable: fsl.Writable, Rank: p.Rank(), Site: facts.site.Name(), Cost: facts.Cost, Order: p.Order(),
			Health: g.locator.prober.Status(fsl.Location.Server), Entries: entries[:p.entries],
		}
		if entries = entries[p.entries:]; p.entries == 0 {
			place.Omitted = g.whyOmitted(fsl.Location, q.Name)
		}
		e.Places = append(e.Places, place)
	}
	return e, nil
}

// walkAsClient follows e.Path as far as the gateway serves it, notes in e what it
// found, and returns the question that the NFS server would ask there.
func (g *Gateway) walkAsClient(e *control.Explanation) (nfs4.Query, error) {
	names := e.Path.Components()
	n, depth := g.ns.Root(), 0
	for ; depth < len(names) && !n.IsJunction(); depth++ {
		if n = n.Match([]byte(names[depth])); n == nil {
			if names[depth] == namespace.WildcardName {
				return nfs4.Query{}, fmt.Errorf("%q %w for clients; to explain a wildcard, give a name that it answers", e.Path, namespace.ErrNotFound)
			}
			return nfs4.Query{}, fmt.Errorf("%q %w", e.Path, namespace.ErrNotFound)
		}
	}
	q := nfs4.Query{Node: node{n.FilesetRoot()}, Client: e.Client}
	e.FSN, _, _ = n.FilesetRoot().Target()
	switch {
	case n.IsWildcard():
		e.Kind, q.Name = control.WildcardReferral, []byte(names[depth-1])
	case n.IsJunction():
		e.Kind = control.JunctionReferral
	default:
		e.Kind, depth = control.DirectoryReplicas, n.FilesetRoot().Path().Len()
	}
	e.Root, _ = pathname.New(names[:depth]...) // no part of a valid path is invalid
	e.Rest, _ = pathname.New(names[depth:]...)
	return q, nil
}

func locationState(fsl *fedfs.FSL, s rank.Standing) control.LocationState {
	switch {
	case s.Down:
		return control.LocationDown
	case s.Drained:
		return control.LocationDrained
	case fsl.Going:
		return control.LocationGoing
	}
	return control.LocationUsable
}

// whyOmitted says why a location is in neither attribute.
func (g *Gateway) whyOmitted(l fedfs.Location, name []byte) string {
	if name != nil {
		if _, err := expandWildcard(l.Path, string(name)); err != nil {
			return fmt.Sprintf("with this name its path is not valid: %v", err)
		}
	}
	const why = "its port can be sent only with an address"
	if answer, _ := g.locator.names.Lookup(l.Server); answer.Err != nil {
		return fmt.Sprintf("%s: %v", why, answer.Err)
	}
	return why
}

// cutEntries marks the locations that fs_locations has no room for.
func cutEntries(root pathname.Path, locations []nfs4.Location) []control.ReferralEntry {
	cuts := [...]control.Cut{nfsproto.CutByCount: control.CutByCount, nfsproto.CutBySize: control.CutBySize}
	room := nfsproto.RoomBeside(pathname.EncodedSize(root))
	entries := make([]control.ReferralEntry, len(locations))
	for i, l := range locations {
		entries[i] = control.ReferralEntry{Server: l.Server, Path: l.Path, Cut: cuts[room.Take(l.Server, l.Path)]}
	}
	return entries
}
