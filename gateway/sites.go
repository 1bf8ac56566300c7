package gateway

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/namespace"
)

const (
	maxSites        = 1024
	maxSitePrefixes = 4096
	maxSiteName     = 63 // bytes
)

func (g *Gateway) routeSites() {
	control.Handle(g.control, control.AddSite, g.addSite)
	control.Handle(g.control, control.RemoveSite, g.removeSite)
	control.Handle(g.control, control.SetSiteCost, g.setSiteCost)
	control.Handle(g.control, control.ListSites, g.listSites)
	control.Handle(g.control, control.Drain, g.drain)
	control.Handle(g.control, control.Undrain, g.undrain)
	control.Handle(g.control, control.ListDrains, g.listDrains)
	control.Handle(g.control, control.ListServers, g.listServers)
	control.Handle(g.control, control.Explain, g.explain)
}

func (g *Gateway) addSite(ctx context.Context, r control.SiteRequest) (control.None, error) {
	return control.None{}, g.update(ctx, func(tx *namespace.Tx) error {
		return planSite(tx, r.Name, slices.Concat(tx.Settings().Sites[r.Name].Prefixes, r.Prefixes))
	})
}

func (g *Gateway) removeSite(ctx context.Context, r control.SiteRequest) (control.None, error) {
	if len(r.Prefixes) > 0 {
		return control.None{}, g.update(ctx, func(tx *namespace.Tx) error { return planRemovePrefixes(tx, r.Name, r.Prefixes) })
	}
	// The costs of a hub may lie with more sites than one commit can change.
	others := sitesWithCostTo(g.ns.Settings(), r.Name)
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	_, err := g.ns.UpdateEach(ctx, len(others)+1, func(tx *namespace.Tx, i int) error {
		if i < len(others) {
			return storeCost(tx, others[i], r.Name, nil)
		}
		return planRemoveSite(tx, r.Name)
	})
	return control.None{}, err
}

func (g *Gateway) setSiteCost(ctx context.Context, r control.SiteCostRequest) (control.None, error) {
	return control.None{}, g.update(ctx, func(tx *namespace.Tx) error { return planSiteCost(tx, r.A, r.B, r.Cost) })
}

func (g *Gateway) listSites(context.Context, control.None) ([]control.Site, error) {
	settings := g.ns.Settings()
	sites := []control.Site{}
	for _, name := range slices.Sorted(maps.Keys(settings.Sites)) {
		site := control.Site{Name: name, Prefixes: append([]netip.Prefix{}, settings.Sites[name].Prefixes...), Costs: map[string]uint32{}}
		for other := range settings.Sites {
			if cost, ok := siteCost(settings, name, other); ok {
				site.Costs[other] = cost
			}
		}
		sites = append(sites, site)
	}
	return sites, nil
}

// planSite gives a site exactly these prefixes, and makes it if need be. It keeps the
// site's costs, and writes nothing if nothing changes.
func planSite(tx *namespace.Tx, name string, prefixes []netip.Prefix) error {
	if err := checkSiteName(name); err != nil {
		return err
	}
	prefixes, err := canonicalPrefixes(prefixes)
	if err != nil {
		return err
	}
	sites := tx.Settings().Sites
	site, exists := sites[name]
	switch {
	case exists && slices.Equal(site.Prefixes, prefixes):
		return nil
	case !exists && len(sites) >= maxSites:
		return fmt.Errorf("one more site is %w of %d", namespace.ErrLimit, maxSites)
	case len(prefixes) > maxSitePrefixes:
		return fmt.Errorf("%d prefixes are %w of %d for a site", len(prefixes), namespace.ErrLimit, maxSitePrefixes)
	}
	for other, theirs := range sites {
		for _, prefix := range theirs.Prefixes {
			if _, taken := slices.BinarySearchFunc(prefixes, prefix, netip.Prefix.Compare); taken && other != name {
				return fmt.Errorf("%s %w in site %q; `fedgate site rm %s %s` frees it", prefix, namespace.ErrExists, other, other, prefix)
			}
		}
	}
	site.Prefixes = prefixes
	return tx.SetSite(name, &site)
}

// planRemovePrefixes takes prefixes out of a site, which stays even if it has no others.
func planRemovePrefixes(tx *namespace.Tx, name string, prefixes []netip.Prefix) error {
	site, err := findSite(tx, name)
	if err != nil {
		return err
	}
	if prefixes, err = canonicalPrefixes(prefixes); err != nil {
		return err
	}
	kept := slices.Clone(site.Prefixes)
	for _, prefix := range prefixes {
		i := slices.Index(kept, prefix)
		if i < 0 {
			return fmt.Errorf("%s %w in site %q; `fedgate site ls` lists its prefixes", prefix, namespace.ErrNotFound, name)
		}
		kept = slices.Delete(kept, i, i+1)
	}
	return planSite(tx, name, kept)
}

// planRemoveSite removes a site, and the costs between it and others.
func planRemoveSite(tx *namespace.Tx, name string) error {
	if _, err := findSite(tx, name); err != nil {
		return err
	}
	for _, other := range sitesWithCostTo(tx.Settings(), name) {
		if err := storeCost(tx, other, name, nil); err != nil {
			return err
		}
	}
	return tx.SetSite(name, nil)
}

// planSiteCost sets the cost between two sites, in both directions, or with nil
// restores the default. It is stored once, with the site whose name sorts first.
func planSiteCost(tx *namespace.Tx, a, b string, cost *uint32) error {
	for _, name := range []string{a, b} {
		if _, err := findSite(tx, name); err != nil {
			return err
		}
	}
	if a == b {
		return errors.New("the cost within a site is always 0; name two different sites")
	}
	a, b = min(a, b), max(a, b)
	if err := storeCost(tx, b, a, nil); err != nil {
		return err
	}
	return storeCost(tx, a, b, cost)
}

// storeCost changes one entry in the record of the site from, if it differs.
func storeCost(tx *namespace.Tx, from, to string, cost *uint32) error {
	site := tx.Settings().Sites[from]
	if old, ok := site.Costs[to]; ok == (cost != nil) && (!ok || old == *cost) {
		return nil
	}
	costs := map[string]uint32{}
	maps.Copy(costs, site.Costs)
	if delete(costs, to); cost != nil {
		costs[to] = *cost
	}
	site.Costs = costs
	return tx.SetSite(from, &site)
}

// siteCost returns the cost on record between two sites.
func siteCost(settings *namespace.Settings, a, b string) (cost uint32, ok bool) {
	if cost, ok = settings.Sites[a].Costs[b]; !ok {
		cost, ok = settings.Sites[b].Costs[a]
	}
	return cost, ok
}

// sitesWithCostTo returns the sites whose records name a site.
func sitesWithCostTo(settings *namespace.Settings, name string) (others []string) {
	for other, site := range settings.Sites {
		if _, ok := site.Costs[name]; ok {
			others = append(others, other)
		}
	}
	return others
}

func findSite(tx *namespace.Tx, name string) (namespace.Site, error) {
	site, ok := tx.Settings().Sites[name]
	if !ok {
		return site, fmt.Errorf("site %.80q %w; `fedgate site ls` lists the sites", name, namespace.ErrNotFound)
	}
	return site, nil
}

func checkSiteName(name string) error {
	odd := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_.", r)
	}
	if name == "" || len(name) > maxSiteName || name[0] == '-' || strings.ContainsFunc(name, odd) {
		return fmt.Errorf("%.80q is not a site name: use 1 to %d bytes of letters, digits, dots, underscores and, after the first, hyphens", name, maxSiteName)
	}
	return nil
}

// canonicalPrefixes returns a sorted copy without repeats, and with IPv4-mapped
// prefixes as IPv4, which is how addresses are looked up.
func canonicalPrefixes(prefixes []netip.Prefix) ([]netip.Prefix, error) {
	const mappedBits = 96
	canonical := make([]netip.Prefix, len(prefixes))
	for i, prefix := range prefixes {
		switch {
		case !prefix.IsValid():
			return nil, errors.New("a prefix is empty")
		case prefix != prefix.Masked():
			return nil, fmt.Errorf("%s has bits set beyond its length; did you mean %s?", prefix, prefix.Masked())
		case prefix.Addr().Is4In6():
			prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-mappedBits)
		}
		canonical[i] = prefix
	}
	slices.SortFunc(canonical, netip.Prefix.Compare)
	return slices.Compact(canonical), nil
}
