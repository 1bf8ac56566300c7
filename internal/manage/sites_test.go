package manage

import (
	"errors"
	"fmt"
	"testing"

	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
)

func TestRemovingAHubRemovesItsCosts(t *testing.T) {
	const branches = 500
	r := startRig(t)
	_, err := r.AddSite(t.Context(), SiteRequest{Name: "hub"})
	must(t, err)
	_, err = r.ns.UpdateEach(t.Context(), branches, func(tx *namespace.Tx, i int) error {
		name := fmt.Sprint("branch", i)
		return errors.Join(edit.Site(tx, name, nil), edit.SiteCost(tx, "hub", name, new(uint32(5))))
	})
	must(t, err)
	_, err = r.RemoveSite(t.Context(), SiteRequest{Name: "hub"})
	must(t, err)
	if settings := r.ns.Settings(); len(settings.Sites) != branches || len(edit.SitesWithCostTo(settings, "hub")) > 0 {
		t.Errorf("%d sites are left, with costs in %v", len(settings.Sites), edit.SitesWithCostTo(settings, "hub"))
	}
}
