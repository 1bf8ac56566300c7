package namespace

import (
	"math/rand/v2"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
)

func TestTargetSetActsAsAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	other, _ := fedfs.ParseNSDBName("localhost")
	set, model := newTargetSet(), map[fedfs.FSN]*target{}
	for range 100_000 {
		fsn := fedfs.FSN{UUID: uuid.UUID{byte(random.IntN(256)), byte(random.IntN(32))}, NSDB: []fedfs.NSDBName{fedfs.Builtin(), other}[random.IntN(2)]}
		if got := set.find(fsn); got != model[fsn] {
			t.Fatalf("found %p for %v, want %p", got, fsn, model[fsn])
		}
		if random.IntN(3) == 0 {
			set.remove(fsn)
			delete(model, fsn)
		} else if got := set.obtain(fsn); got.fsn != fsn || model[fsn] != nil && model[fsn] != got {
			t.Fatalf("obtained another target for %v", fsn)
		} else {
			model[fsn] = got
		}
	}
}
