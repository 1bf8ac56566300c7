package manifest

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/pathname"
)

func TestOnlyLargePlansGoByName(t *testing.T) {
	for n, wantFirst := range map[int]string{fewEntries: "/1000", fewEntries + 1: "/0001"} {
		var entries []Entry
		for i := n; i > 0; i-- {
			entries = append(entries, Entry{Path: pathname.MustParse(fmt.Sprintf("/%04d", i))})
		}
		if got := inStoredOrder(entries); len(got) != n || got[0].Path.String() != wantFirst {
			t.Errorf("%d entries become %d, from %s", n, len(got), got[0].Path)
		}
	}
}

func TestUUIDsRise(t *testing.T) {
	ids := ascendingUUIDs(100)
	if !slices.IsSortedFunc(ids, func(a, b uuid.UUID) int { return strings.Compare(a.String(), b.String()) }) ||
		len(slices.Compact(ids)) != 100 || ids[0].Version() != 4 {
		t.Errorf("got %v", ids)
	}
}
