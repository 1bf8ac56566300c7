package referral

import (
	"fmt"
	"slices"
	"testing"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/nfs4"
)

func TestListAgreesWithNext(t *testing.T) {
	const entries = 70
	r := startRig(t, nil)
	r.junction("/*", r.fsls("127.0.0.2:/&"))
	_, err := r.Namespace.UpdateEach(t.Context(), entries, func(tx *namespace.Tx, i int) error {
		return tx.Mkdir(pathname.MustParse(fmt.Sprint("/", entries-i)))
	})
	r.must(err)
	root := tree{r.Namespace}.Root()
	var want []nfs4.Node
	for n := root.Next(0); n != nil; n = root.Next(n.Stat().Cookie) {
		want = append(want, n)
	}
	for _, room := range []int{1, 7, 32, 100} {
		var got []nfs4.Node
		for after := nfs4.Cookie(0); ; after = got[len(got)-1].Stat().Cookie {
			some := root.(nfs4.Lister).List(make([]nfs4.Node, 0, room), after)
			if got = append(got, some...); len(some) == 0 {
				break
			}
		}
		if len(got) != entries || !slices.Equal(got, want) {
			t.Errorf("with room for %d: %d entries, or not in the order of Next", room, len(got))
		}
	}
	room := make([]nfs4.Node, 0, 32)
	if n := testing.AllocsPerRun(100, func() { root.(nfs4.Lister).List(room, 0) }); n > 0 {
		t.Errorf("%v allocations", n)
	}
}
