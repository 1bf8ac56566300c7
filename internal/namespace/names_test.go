package namespace

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestNameSetActsAsAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for _, tc := range []struct{ names, reserved int }{{3, 0}, {9, 0}, {9, 5}, {3000, 0}, {3000, 700}} {
		var set nameSet
		set.reserve(tc.reserved)
		model := map[string]*Node{}
		for range 30_000 {
			i := random.IntN(tc.names)
			name := fmt.Sprint(i, strings.Repeat("x", i%40)) // on both sides of each size of node
			switch n := set.find(name); {
			case n != model[name] || set.count != len(model):
				t.Fatalf("%+v: found %p for %q among %d, want %p among %d", tc, n, name, set.count, model[name], len(model))
			case n == nil:
				model[name] = &Node{name: name}
				set.add(model[name])
			case random.IntN(2) == 0:
				set.remove(n)
				delete(model, name)
			}
		}
		for _, n := range set.buckets {
			length := 0
			for ; n != nil; n = n.next {
				length++
			}
			if length > 16 {
				t.Errorf("%+v: a bucket holds %d names", tc, length)
			}
		}
	}
}
