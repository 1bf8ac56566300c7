package rank

import (
	"cmp"
	"net/netip"
	"slices"
	"sort"

	"github.com/fedgate/fedgate/internal/namespace"
)

// DefaultCost is the cost between two sites that have none on record, and from or to
// whatever is in no site. Within a site it is 0.
const DefaultCost = 100

// Site is a site in a Sites. A nil *Site stands for being in none.
type Site struct {
	name  string
	costs map[*Site]uint32
}

// Name returns the site's name, or "" for none.
func (s *Site) Name() string {
	if s == nil {
		return ""
	}
	return s.name
}

// Cost returns the cost of reaching other from s, which is also that of the way back.
func (s *Site) Cost(other *Site) uint32 {
	switch {
	case s == nil || other == nil:
		return DefaultCost
	case s == other:
		return 0
	}
	if cost, ok := s.costs[other]; ok {
		return cost
	}
	return DefaultCost
}

// Sites is the stored sites, arranged for look-ups that allocate nothing.
type Sites struct {
	byName   map[string]*Site
	networks []network // by first address, and the wider before the narrower
}

type network struct {
	prefix netip.Prefix
	site   *Site
	within int // the index of the narrowest network around this one, or -1
}

// NewSites compiles stored sites. A cost needs to be on record in one direction only.
func NewSites(stored map[string]namespace.Site) *Sites {
	s := &Sites{byName: make(map[string]*Site, len(stored))}
	for name, record := range stored {
		site := &Site{name: name, costs: map[*Site]uint32{}}
		s.byName[name] = site
		for _, prefix := range record.Prefixes {
			s.networks = append(s.networks, network{prefix: prefix.Masked(), site: site})
		}
	}
	for name, record := range stored {
		for otherName, cost := range record.Costs {
			if site, other := s.byName[name], s.byName[otherName]; other != nil {
				site.costs[other] = cost
				if _, ok := stored[otherName].Costs[name]; !ok {
					other.costs[site] = cost
				}
			}
		}
	}
	slices.SortFunc(s.networks, func(a, b network) int {
		return cmp.Or(a.prefix.Addr().Compare(b.prefix.Addr()), cmp.Compare(a.prefix.Bits(), b.prefix.Bits()), cmp.Compare(a.site.name, b.site.name))
	})
	for i := range s.networks {
		s.networks[i].within = s.around(i-1, s.networks[i].prefix.Addr())
	}
	return s
}

// Named returns the site with that name, or nil.
func (s *Sites) Named(name string) *Site { return s.byName[name] }

// Of returns the site with the longest prefix that holds addr, or nil.
func (s *Sites) Of(addr netip.Addr) *Site {
	if len(s.networks) == 0 {
		return nil
	}
	addr = addr.Unmap().WithZone("")
	after := sort.Search(len(s.networks), func(i int) bool { return addr.Less(s.networks[i].prefix.Addr()) })
	if i := s.around(after-1, addr); i >= 0 {
		return s.networks[i].site
	}
	return nil
}

// around returns the narrowest network that holds addr, given the last one that starts
// at or before it. Prefixes nest or lie apart, so it is that one or one around it.
func (s *Sites) around(i int, addr netip.Addr) int {
	for i >= 0 && !s.networks[i].prefix.Contains(addr) {
		i = s.networks[i].within
	}
	return i
}
