package manifest

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"

	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
)

// This file holds the steps for sites and the costs between them.

// sitePair names two sites, in order.
type sitePair [2]string

func pairOf(a, b string) sitePair { return sitePair{min(a, b), max(a, b)} }

func (p *planner) listsSite(name string) bool {
	return slices.ContainsFunc(p.want.Sites, func(s Site) bool { return s.Name == name })
}

func (p *planner) planSites(tx *namespace.Tx) {
	// A network is in one site only, so one that moves must leave its old site first.
	owners := map[netip.Prefix]string{}
	for _, s := range p.want.Sites {
		networks, _ := edit.CanonicalPrefixes(s.Networks) // its own step reports a bad one
		for _, network := range networks {
			owners[network] = s.Name
		}
	}
	for _, name := range slices.Sorted(maps.Keys(tx.Settings().Sites)) {
		if p.mode == Prune || p.listsSite(name) {
			p.tryRemoval(tx, releaseStep(name, owners))
		}
	}
	for _, s := range p.want.Sites {
		p.try(tx, s.Source, siteStep(s.Name, s.Networks))
	}
	costs := map[sitePair]uint32{}
	for _, s := range p.want.Sites {
		for _, other := range slices.Sorted(maps.Keys(s.Costs)) {
			pair, cost := pairOf(s.Name, other), s.Costs[other]
			switch first, twice := costs[pair]; {
			case twice && first != cost:
				p.problems.Add(s.Source, fmt.Errorf("the cost between %q and %q is both %d and %d; it is the same in both directions", s.Name, other, first, cost))
			case p.mode == Prune && !p.listsSite(other):
				p.problems.Add(s.Source, fmt.Errorf("there is a cost to the site %.80q, which is not listed", other))
			case !twice:
				costs[pair] = cost
				p.try(tx, s.Source, costStep(pair, &cost))
			}
		}
	}
}

// unlistedSites returns the steps that remove the costs and sites which the manifest lacks.
func (p *planner) unlistedSites(have *namespace.Settings) []step {
	wanted := map[sitePair]bool{}
	for _, s := range p.want.Sites {
		for other := range s.Costs {
			wanted[pairOf(s.Name, other)] = true
		}
	}
	var costs, sites []step
	for _, name := range slices.Sorted(maps.Keys(have.Sites)) {
		for _, other := range slices.Sorted(maps.Keys(have.Sites[name].Costs)) {
			if pair := pairOf(name, other); !wanted[pair] {
				costs = append(costs, costStep(pair, nil))
			}
		}
		if !p.listsSite(name) {
			sites = append(sites, removeSiteStep(name))
		}
	}
	return append(costs, sites...)
}

// releaseStep takes from a site the networks that other sites are to have.
func releaseStep(name string, owners map[netip.Prefix]string) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		have := tx.Settings().Sites[name].Prefixes
		kept := slices.DeleteFunc(slices.Clone(have), func(network netip.Prefix) bool {
			owner, ok := owners[network]
			return ok && owner != name
		})
		if len(kept) == len(have) {
			return nil, nil
		}
		return siteStep(name, kept)(tx)
	}
}

func siteStep(name string, networks []netip.Prefix) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		from := describeSite(tx, name)
		err := edit.Site(tx, name, networks)
		if to := describeSite(tx, name); to != from {
			return changeOf(SiteObject, name, from, to), err
		}
		return nil, err
	}
}

func removeSiteStep(name string) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		if from := describeSite(tx, name); from != "" {
			return changeOf(SiteObject, name, from, ""), edit.RemoveSite(tx, name)
		}
		return nil, nil
	}
}

func describeSite(tx *namespace.Tx, name string) string {
	if site, ok := tx.Settings().Sites[name]; ok {
		return fmt.Sprint(site.Prefixes)
	}
	return ""
}

// costStep sets a cost, or with nil removes it.
func costStep(pair sitePair, cost *uint32) step {
	return func(tx *namespace.Tx) ([]Change, error) {
		var from, to string
		if have, ok := edit.CostBetween(tx.Settings(), pair[0], pair[1]); ok {
			from = strconv.FormatUint(uint64(have), 10)
		}
		if cost != nil {
			to = strconv.FormatUint(uint64(*cost), 10)
		}
		if from == to {
			return nil, nil
		}
		return changeOf(CostObject, pair[0]+" "+pair[1], from, to), edit.SiteCost(tx, pair[0], pair[1], cost)
	}
}
