package namespace

import (
	"encoding/hex"
	"errors"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace/store"
)

func unhex(text string) string {
	data, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		panic(err)
	}
	return string(data)
}

const fsnHex = "22222222222222222222222222222222"

// version1 has every kind of record and field, as the first format stores them. It
// must load in every later release: never change it.
func version1() map[string]string {
	return map[string]string{
		"@head": unhex("00000001 11111111111111111111111111111111 0000000000000064"),
		"f/" + unhex(fsnHex): unhex(`0000012c  00000000 00000001 00000001 64000000
			00000001 33333333333333333333333333333333 00000003 683a3100  00000001 00000001 70000000
			ffffffff 0000003c 00000015 0102030405060708090a0000  00000001 00000001 6b000000 00000001 76000000 00000000`),
		"n/" + unhex("0000000000000000"): unhex(`00000006 000000000000000a 000000000000000a 0000000000000032
			44444444444444444444444444444444 00000004 6e736462`),
		"n/" + unhex("000000000000000a") + "d": unhex("00000000 0000000000000014 0000000000000014 0000000000000028"),
		"n/" + unhex("0000000000000014") + "j": unhex("00000005 000000000000001e 0000000000000019" + fsnHex + "00000007 6275696c74696e00"),
		"s/drain/h":                            `{}`,
		"s/nsdb/nsdb":                          `{"ca":"AQ==","follow_referrals":true}`,
		"s/site/east":                          `{"prefixes":["127.0.0.0/8"],"costs":{"west":5}}`,
	}
}

func load(records map[string]string) (*tree, error) {
	return loadTree(func(yield func(store.Record, error) bool) {
		for _, key := range slices.Sorted(maps.Keys(records)) {
			if !yield(store.Record{Key: []byte(key), Value: []byte(records[key])}, nil) {
				return
			}
		}
	})
}

func TestVersion1Loads(t *testing.T) {
	tree, err := load(version1())
	if err != nil {
		t.Fatal(err)
	}
	root := tree.root.Load()
	d := root.Child("d")
	j := d.Child("j")
	got := []Stamp{tree.head.stamp, root.ID(), root.Change(), d.ID(), d.Change(), d.FilesetRoot().ID(), j.ID(), j.Cookie()}
	if want := []Stamp{100, 10, 50, 20, 40, 10, 30, 25}; !slices.Equal(got, want) {
		t.Errorf("stamps %v, want %v", got, want)
	}

	location, _ := fedfs.ParseLocation("nfs://h:1//p")
	want := &fedfs.Fileset{TTL: 300, Notes: &fedfs.Notes{Descriptions: []string{"d"}}, FSLs: []fedfs.FSL{{
		UUID: uuid.MustParse(strings.Repeat("3", 32)), Location: location,
		Info: fedfs.Info{
			Currency: -1, ValidFor: 60, Writable: true, Split: true, VarSub: true,
			ClassSimul: 1, ClassHandle: 2, ClassFileid: 3, ClassWritever: 4, ClassChange: 5, ClassReaddir: 6,
			ReadRank: 7, ReadOrder: 8, WriteRank: 9, WriteOrder: 10,
		},
		Notes: &fedfs.Notes{Annotations: []fedfs.Annotation{{Key: "k", Value: "v"}}},
	}}}
	fsn, fileset, _ := j.Target()
	if !reflect.DeepEqual(fileset, want) {
		t.Errorf("fileset %+v, want %+v", fileset, want)
	}
	if r := filesetRecord(fsn.UUID, want); version1()[string(r.Key)] != string(r.Value) {
		t.Errorf("the fileset is now written as %x", r.Value)
	}

	replicas, _, _ := root.Target()
	settings := &Settings{
		NSDBs:   map[fedfs.NSDBName]fedfs.NSDBParams{replicas.NSDB: {CA: []byte{1}, FollowReferrals: true}},
		Sites:   map[string]Site{"east": {[]netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}, map[string]uint32{"west": 5}}},
		Drained: map[string]struct{}{"h": {}},
	}
	if got := tree.settings.Load(); !reflect.DeepEqual(got, settings) {
		t.Errorf("settings %+v, want %+v", got, settings)
	}
}

// version2 is version1 after a migration and two changes. It has a history, options, and a
// directory that is younger than what it holds. Never change it either.
func version2() map[string]string {
	records := version1()
	delete(records, "n/"+unhex("000000000000000a")+"d")
	maps.Copy(records, map[string]string{
		"@head": unhex(`00000002 11111111111111111111111111111111 00000000000000c8  0000000000000002 0000000000000001 0000000000000002
			0000000000000080 0000000000000064  00000002 0000000000000077 00000000000000c8 0000000000000000 0000000000000064`),
		"h/" + unhex("0000000000000001"): unhex(`00000000 0000000000000002 00000000 00000000000000c8
			00000001 77000000 00000001 76000000 00000001 67000000 00000001 63000000  0000000000000001 00000000 00000000
			00000020 00000009 732f647261696e2f68000000 00000000 00000002 7b7d0000 00000000`),
		"n/" + unhex("000000000000000a") + "p": unhex("00000008 0000000000000096 0000000000000096 00000000000000a0 00000002 726f0000"),
		"n/" + unhex("0000000000000096") + "d": unhex("00000000 0000000000000014 00000000000000a0 0000000000000028"),
	})
	return records
}

func TestVersion2Loads(t *testing.T) {
	records := version2()
	tree, err := load(records)
	if err != nil {
		t.Fatal(err)
	}
	p := tree.root.Load().Child("p")
	if j := p.Child("d").Child("j"); p.Options() != "ro" || j.Path().String() != "/p/d/j" || j.ID() != 30 {
		t.Errorf("/p has the options %q, and the junction is %d at %s", p.Options(), j.ID(), j.Path())
	}
	old, _ := load(version1())
	if h := tree.head; h.revision != 2 || h.first != 1 || h.next != 2 || !h.lineage.Covers(old.head.lineage) || string(h.record().Value) != records["@head"] {
		t.Errorf("the head is %+v", h)
	}
	value := records["h/"+unhex("0000000000000001")]
	part, err := decodePart(1, []byte(value))
	d, errDifferences := part.Differences()
	if err != nil || errDifferences != nil || part.Change != 2 || part.Undoes != 1 || part.Author != (Author{Who: "w", Via: "v", Gateway: "g", What: "c"}) || d.Before.IsDrained("h") || !d.After.IsDrained("h") {
		t.Errorf("the part is %+v, with %+v: %v, %v", part, d, err, errDifferences)
	}
	if part.edits, _ = part.decodeEdits(); string(new(head).appendPart(part).Value) != value {
		t.Errorf("the part is now written as %x", new(head).appendPart(part).Value)
	}

	link := "n/" + unhex("000000000000000a") + "l"
	records[link] = unhex("00000010 00000000000000aa 00000000000000aa 00000000000000aa 00000003 702f6400")
	if tree, err = load(records); err != nil || tree.root.Load().Child("l").Link() != "p/d" {
		t.Errorf("the link is lost: %v", err)
	}

	records["s/grant/150/user:u"], records["s/token/t"] = `{"role":"write"}`, `{"sha256":"ab","created":"2020-01-01T00:00:00Z","expires":"2021-01-01T00:00:00Z"}`
	if tree, err = load(records); err != nil || tree.role(&Caller{Names: []string{"user:u"}}, tree.root.Load().Child("p").Child("d")) != Writer ||
		tree.access.tokenNames["ab"] != "t" || tree.access.tokens["t"].Expires.Year() != 2021 {
		t.Errorf("the grant or the token is lost: %v", err)
	}

	// What the format has room for is no damage.
	records["s/later/x"] = "{}"
	if _, err := load(records); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("an unknown setting gave %v", err)
	}
}

func FuzzPart(f *testing.F) {
	f.Add([]byte(version2()["h/"+unhex("0000000000000001")]))
	tree, _ := load(version2())
	f.Fuzz(func(t *testing.T, value []byte) {
		part, err := decodePart(0, value)
		if err == nil {
			_, err = part.Differences()
			_ = newTx(tree, 1000).Revert(part)
		}
		if err != nil && !errors.Is(err, store.ErrDamaged) {
			t.Errorf("an error of no known kind: %v", err)
		}
	})
}

func TestBadStoresAreRefused(t *testing.T) {
	for key, value := range version1() {
		records := version1()
		records[key] = value[:len(value)-1]
		if _, err := load(records); !errors.Is(err, store.ErrDamaged) {
			t.Errorf("a short %q gave %v", key, err)
		}
	}
	for _, key := range []string{"@head", "n/" + unhex("0000000000000000"), "n/" + unhex("000000000000000a") + "d"} {
		records := version1()
		delete(records, key)
		if _, err := load(records); !errors.Is(err, store.ErrDamaged) {
			t.Errorf("no %q gave %v", key, err)
		}
	}
	if _, err := load(map[string]string{"@head": unhex("00000003"), "x": "y"}); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("a newer format gave %v", err)
	}
}

func FuzzRecord(f *testing.F) {
	for key, value := range version1() {
		f.Add(key, value)
	}
	f.Fuzz(func(t *testing.T, key, value string) {
		records := version1()
		records[key] = value
		if _, err := load(records); err != nil && !errors.Is(err, store.ErrDamaged) && !errors.Is(err, ErrNewerFormat) {
			t.Errorf("an error of no known kind: %v", err)
		}
	})
}
