package manage

import (
	"context"
	"maps"
	"net/netip"
	"slices"

	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
)

// SiteRequest names prefixes to add to a site or to remove from it. A removal without
// any is that of the site.
type SiteRequest struct {
	Name     string         `json:"name"`
	Prefixes []netip.Prefix `json:"prefixes,omitempty"`
	// IfExists has a removal pass over the prefixes that the site lacks.
	IfExists bool `json:"if_exists,omitempty"`
}

// SiteCostRequest sets the cost between two sites, in both directions.
type SiteCostRequest struct {
	A string `json:"a"`
	B string `json:"b"`
	// Cost is missing to restore the default.
	Cost *uint32 `json:"cost,omitempty"`
}

// Site is a site in a listing.
type Site struct {
	Name     string         `json:"name"`
	Prefixes []netip.Prefix `json:"prefixes"`
	// Costs holds the costs on record, by the other site's name.
	Costs map[string]uint32 `json:"costs"`
}

// AddSite adds prefixes to a site, which it makes if need be.
func (m *Manager) AddSite(ctx context.Context, r SiteRequest) (Result, error) {
	return m.update(ctx, func(tx *namespace.Tx) error {
		return edit.Site(tx, r.Name, slices.Concat(tx.Settings().Sites[r.Name].Prefixes, r.Prefixes))
	})
}

// RemoveSite removes prefixes from a site, or the site.
func (m *Manager) RemoveSite(ctx context.Context, r SiteRequest) (Result, error) {
	if len(r.Prefixes) > 0 {
		return m.update(ctx, func(tx *namespace.Tx) error { return edit.RemovePrefixes(tx, r.Name, r.Prefixes, r.IfExists) })
	}
	// The costs of a hub may lie with more sites than one commit can change.
	others := edit.SitesWithCostTo(m.ns.Settings(), r.Name)
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	c := m.begin(ctx)
	_, err := c.UpdateEach(ctx, len(others)+1, func(tx *namespace.Tx, i int) error {
		if i < len(others) {
			return edit.StoreCost(tx, others[i], r.Name, nil)
		}
		return edit.RemoveSite(tx, r.Name)
	})
	return m.result(c, err)
}

// SetSiteCost sets the cost between two sites.
func (m *Manager) SetSiteCost(ctx context.Context, r SiteCostRequest) (Result, error) {
	return m.update(ctx, func(tx *namespace.Tx) error { return edit.SiteCost(tx, r.A, r.B, r.Cost) })
}

// Sites lists the sites, by name.
func (m *Manager) Sites(context.Context) ([]Site, error) {
	settings := m.ns.Settings()
	sites := []Site{}
	for _, name := range slices.Sorted(maps.Keys(settings.Sites)) {
		site := Site{Name: name, Prefixes: append([]netip.Prefix{}, settings.Sites[name].Prefixes...), Costs: map[string]uint32{}}
		for other := range settings.Sites {
			if cost, ok := edit.CostBetween(settings, name, other); ok {
				site.Costs[other] = cost
			}
		}
		sites = append(sites, site)
	}
	return sites, nil
}
