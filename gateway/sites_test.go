package gateway

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/namespace"
)

func TestSiteAndDrainLimits(t *testing.T) {
	r := startReferralRig(t, nil)
	loopback := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{127, 1, byte(i >> 8), byte(i)}) }
	for limit, plan := range map[int]func(*namespace.Tx, int) error{
		maxSites:  func(tx *namespace.Tx, i int) error { return planSite(tx, fmt.Sprint("s", i), nil) },
		maxDrains: func(tx *namespace.Tx, i int) error { return planDrain(tx, loopback(i).String(), true) },
	} {
		_, err := r.ns.UpdateEach(t.Context(), limit, plan)
		r.must(err)
		r.change(func(tx *namespace.Tx) error { return plan(tx, 0) })
		if err := r.ns.Try(func(tx *namespace.Tx) error { return plan(tx, limit) }); !errors.Is(err, namespace.ErrLimit) {
			t.Errorf("one more than %d: got %v", limit, err)
		}
	}
	var prefixes []string
	for i := range maxSitePrefixes {
		prefixes = append(prefixes, loopback(i).String()+"/32")
	}
	r.must(r.site("s0", prefixes...))
	if err := r.site("s0", "::1/128"); !errors.Is(err, namespace.ErrLimit) {
		t.Errorf("one more prefix: got %v", err)
	}
	if name := strings.Repeat("n", maxSiteName); checkSiteName(name) != nil || checkSiteName(name+"n") == nil {
		t.Error("the longest name is not the limit")
	}
}

func TestRemovingAHubRemovesItsCosts(t *testing.T) {
	const branches = 500
	r := startReferralRig(t, nil)
	r.must(r.site("hub"))
	_, err := r.ns.UpdateEach(t.Context(), branches, func(tx *namespace.Tx, i int) error {
		name := fmt.Sprint("branch", i)
		return errors.Join(planSite(tx, name, nil), planSiteCost(tx, "hub", name, new(uint32(5))))
	})
	r.must(err)
	_, err = r.removeSite(t.Context(), control.SiteRequest{Name: "hub"})
	r.must(err)
	if settings := r.ns.Settings(); len(settings.Sites) != branches || len(sitesWithCostTo(settings, "hub")) > 0 {
		t.Errorf("%d sites are left, with costs in %v", len(settings.Sites), sitesWithCostTo(settings, "hub"))
	}
}
