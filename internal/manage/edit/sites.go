package edit

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"github.com/fedgate/fedgate/internal/namespace"
)

const (
	maxSites        = 1024
	maxSitePrefixes = 4096
	maxSiteName     = 63 // bytes
)

// Site gives a site exactly these prefixes, and makes it if need be. It keeps the
// site's costs, and writes nothing if nothing changes.
func Site(tx *namespace.Tx, name string, prefixes []netip.Prefix) error {
	if err := checkSiteName(name); err != nil {
		return err
	}
	prefixes, err := CanonicalPrefixes(prefixes)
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

// RemovePrefixes takes prefixes out of a site, which stays even if it has no others.
func RemovePrefixes(tx *namespace.Tx, name string, prefixes []netip.Prefix, ifExists bool) error {
	site, err := findSite(tx, name)
	if err != nil {
		return err
	}
	if prefixes, err = CanonicalPrefixes(prefixes); err != nil {
		return err
	}
	kept := slices.Clone(site.Prefixes)
	for _, prefix := range prefixes {
		i := slices.Index(kept, prefix)
		if i < 0 && ifExists {
			continue
		} else if i < 0 {
			return fmt.Errorf("%s %w in site %q; `fedgate site ls` lists its prefixes", prefix, namespace.ErrNotFound, name)
		}
		kept = slices.Delete(kept, i, i+1)
	}
	return Site(tx, name, kept)
}

// RemoveSite removes a site, and the costs between it and others.
func RemoveSite(tx *namespace.Tx, name string) error {
	if _, err := findSite(tx, name); err != nil {
		return err
	}
	for _, other := range SitesWithCostTo(tx.Settings(), name) {
		if err := StoreCost(tx, other, name, nil); err != nil {
			return err
		}
	}
	return tx.SetSite(name, nil)
}

// SiteCost sets the cost between two sites, in both directions, or with nil
// restores the default. It is stored once, with the site whose name sorts first.
func SiteCost(tx *namespace.Tx, a, b string, cost *uint32) error {
	for _, name := range []string{a, b} {
		if _, err := findSite(tx, name); err != nil {
			return err
		}
	}
	if a == b {
		return errors.New("the cost within a site is always 0; name two different sites")
	}
	a, b = min(a, b), max(a, b)
	if err := StoreCost(tx, b, a, nil); err != nil {
		return err
	}
	return StoreCost(tx, a, b, cost)
}

// StoreCost changes one entry in the record of the site from, if it differs.
func StoreCost(tx *namespace.Tx, from, to string, cost *uint32) error {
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

// CostBetween returns the cost on record between two sites.
func CostBetween(settings *namespace.Settings, a, b string) (cost uint32, ok bool) {
	if cost, ok = settings.Sites[a].Costs[b]; !ok {
		cost, ok = settings.Sites[b].Costs[a]
	}
	return cost, ok
}

// SitesWithCostTo returns the sites whose records name a site.
func SitesWithCostTo(settings *namespace.Settings, name string) (others []string) {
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

// CanonicalPrefixes returns a sorted copy without repeats, and with IPv4-mapped
// prefixes as IPv4, which is how addresses are looked up.
func CanonicalPrefixes(prefixes []netip.Prefix) ([]netip.Prefix, error) {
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

// CheckSites finds a network that is in two sites, or a cost to a site that is missing.
func CheckSites(settings *namespace.Settings) error {
	owners := map[netip.Prefix]string{}
	for name, site := range settings.Sites {
		for _, prefix := range site.Prefixes {
			if other, taken := owners[prefix]; taken {
				return fmt.Errorf("%s would be in both of the sites %q and %q", prefix, min(name, other), max(name, other))
			}
			owners[prefix] = name
		}
		for other := range site.Costs {
			if _, ok := settings.Sites[other]; !ok {
				return fmt.Errorf("there would be a cost between the site %q and %q, which is none", name, other)
			}
		}
	}
	return nil
}
