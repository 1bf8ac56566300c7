package referral

import (
	"fmt"
	"testing"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/namespacetest"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
)

func TestListingsAreBounded(t *testing.T) {
	const long = 128
	for _, c := range []struct{ width, most int }{{4, pathinfo.MaxNames}, {long, pathinfo.MaxNameBytes / long}} {
		ns := namespacetest.New(t)
		for _, count := range []int{c.most, c.most + 1} {
			have := ns.Root().Len()
			if _, err := ns.UpdateEach(t.Context(), count-have, func(tx *namespace.Tx, i int) error {
				return tx.Mkdir(pathname.MustParse(fmt.Sprintf("/%0*d", c.width, have+i)))
			}); err != nil {
				t.Fatal(err)
			}
			if a := listing(ns.Root()); len(a.Entries) != c.most || a.Partial != (count > c.most) {
				t.Errorf("of %d names of %d bytes, %d are listed; partial: %v", count, c.width, len(a.Entries), a.Partial)
			}
		}
	}
}
