package pathinfo

import (
	"reflect"
	"slices"
	"testing"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
)

func sample(locations, names int) Answer {
	where, _ := fedfs.ParseLocation("nfs://[::1]:2050//a/&")
	return Answer{
		Kind: Junction, Wildcard: true, Partial: true, Options: mountopt.MustParse("ro,vers=3"),
		Locations: slices.Repeat([]Location{{where, true}}, locations), Entries: slices.Repeat([]Entry{{"é", Link, "t"}}, names), Target: "../t", Depth: 2,
	}
}

func TestLimits(t *testing.T) {
	want := sample(MaxLocations, MaxNames)
	if got, err := decode(append(encode(want), "more"...)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("the largest answer came back changed: %v", err)
	}
	for name, a := range map[string]Answer{
		"locations": sample(MaxLocations+1, 0), "names": sample(0, MaxNames+1), "kind": {Kind: Link + 1},
		"no target": {Kind: Link}, "a NUL": {Kind: Link, Target: "a\x00"},
		"a slash": {Entries: []Entry{{Name: "a/b"}}}, "dots": {Entries: []Entry{{Name: ".."}}},
	} {
		if _, err := decode(encode(a)); err == nil {
			t.Errorf("%s: it was taken", name)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(encode(sample(2, 2)))
	f.Fuzz(func(t *testing.T, data []byte) {
		if a, err := decode(data); err == nil {
			if again, err := decode(encode(a)); err != nil || !reflect.DeepEqual(again, a) {
				t.Errorf("%+v became %+v, %v", a, again, err)
			}
		}
	})
}
