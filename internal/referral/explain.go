package referral

import (
	"context"
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/referral/rank"
	"github.com/fedgate/fedgate/nfs4"
)

// referralTrace is what the locator tells Explain while it makes a referral.
type referralTrace struct {
	as     health.Mounting // given by Explain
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

func (t *referralTrace) mounting() (m health.Mounting) {
	if t != nil {
		m = t.as
	}
	return m
}

func (t *referralTrace) start(fsls []fedfs.FSL, from *rank.Site) {
	*t = referralTrace{as: t.as, fsls: fsls, from: from, facts: make([]locationFacts, len(fsls))}
}

func (t *referralTrace) add(places []rank.Place, i, entries int) {
	t.places = append(t.places, tracedPlace{places[i], rank.DecidedBy(places, i), entries})
}

// Explain returns the locations that a client gets for a path, and why. It fails if the
// path does not exist; an FSN that does not resolve is part of the answer.
func (e *Engine) Explain(ctx context.Context, r ExplainRequest) (Explanation, error) {
	if !r.Client.IsValid() {
		return Explanation{}, errors.New("the order depends on the client: give its IP address")
	}
	x := Explanation{Path: r.Path, Client: r.Client.Unmap(), Places: []Place{}}
	q, err := e.walkAsClient(&x)
	if err != nil {
		return Explanation{}, err
	}
	q.TLS = r.TLS
	var (
		answer nfs4.Referral
		trace  = referralTrace{as: Mounting(q.Node.(node).Node)}
	)
	if err := e.resolve(ctx, q, &answer, &trace); err != nil {
		x.Error = failure.Of(err)
	}
	if trace.fsls == nil {
		trace.from = e.topology().sites.Of(x.Client)
	}
	x.ClientSite = trace.from.Name()
	entries := cutEntries(x.Root, answer.Locations)
	for _, p := range trace.places {
		fsl, facts := &trace.fsls[p.Index], trace.facts[p.Index]
		place := Place{
			Location: fsl.Location, DecidedBy: p.key, State: locationState(fsl, facts.Standing), Drained: facts.Drained,
			Writable: fsl.Writable, Rank: p.Rank(), Site: facts.site.Name(), Cost: facts.Cost, Order: p.Order(),
			Health: e.prober.Status(trace.as.Server(fsl.Location.Server)), OtherFamily: facts.OtherFamily, Entries: entries[:p.entries],
		}
		if entries = entries[p.entries:]; p.entries == 0 {
			place.Omitted = e.whyOmitted(fsl.Location, q.Name)
		}
		x.Places = append(x.Places, place)
	}
	return x, nil
}

// walkAsClient follows x.Path as far as the gateway serves it, notes in x what it
// found, and returns the question that the NFS server would ask there.
func (e *Engine) walkAsClient(x *Explanation) (nfs4.Query, error) {
	names := x.Path.Components()
	n, depth := e.Namespace.Root(), 0
	for ; depth < len(names) && !n.IsJunction(); depth++ {
		if n = n.Match([]byte(names[depth])); n == nil {
			if names[depth] == namespace.WildcardName {
				return nfs4.Query{}, fmt.Errorf("%q %w for clients; to explain a wildcard, give a name that it answers", x.Path, namespace.ErrNotFound)
			}
			return nfs4.Query{}, fmt.Errorf("%q %w", x.Path, namespace.ErrNotFound)
		} else if n.Link() != "" {
			return nfs4.Query{}, namespace.ThroughLink(n.Path(), n.Link())
		}
	}
	q := nfs4.Query{Node: node{n.FilesetRoot()}, Client: x.Client}
	x.FSN, _, _ = n.FilesetRoot().Target()
	x.Options = Options(n)
	x.NotByReferral = x.Options.NotByReferral()
	switch {
	case n.IsWildcard():
		x.Kind, q.Name = WildcardReferral, []byte(names[depth-1])
	case n.IsJunction():
		x.Kind = JunctionReferral
	default:
		x.Kind, depth = DirectoryReplicas, n.FilesetRoot().Path().Len()
	}
	x.Root, _ = pathname.New(names[:depth]...) // no part of a valid path is invalid
	x.Rest, _ = pathname.New(names[depth:]...)
	return q, nil
}

func locationState(fsl *fedfs.FSL, s rank.Standing) LocationState {
	switch {
	case s.Down:
		return LocationDown
	case s.Drained:
		return LocationDrained
	case fsl.Going:
		return LocationGoing
	}
	return LocationUsable
}

// whyOmitted says why a location is in neither attribute.
func (e *Engine) whyOmitted(l fedfs.Location, name []byte) string {
	if name != nil {
		if _, err := pathinfo.Expand(l.Path, string(name)); err != nil {
			return fmt.Sprintf("with this name its path is not valid: %v", err)
		}
	}
	const why = "its port can be sent only with an address"
	if answer, _ := e.Names.Lookup(l.Server); answer.Err != nil {
		return fmt.Sprintf("%s: %v", why, answer.Err)
	}
	return why
}

// cutEntries marks the locations that fs_locations has no room for.
func cutEntries(root pathname.Path, locations []nfs4.Location) []ReferralEntry {
	cuts := [...]Cut{nfsproto.CutByCount: CutByCount, nfsproto.CutBySize: CutBySize}
	room := nfsproto.RoomBeside(pathname.EncodedSize(root))
	entries := make([]ReferralEntry, len(locations))
	for i, l := range locations {
		entries[i] = ReferralEntry{Server: l.Server, Path: l.Path, Cut: cuts[room.Take(l.Server, l.Path)]}
	}
	return entries
}
