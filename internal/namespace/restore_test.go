package namespace_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/storetest"
)

func (f *fixture) image() namespace.Image {
	f.t.Helper()
	var records storetest.Copy
	if err := f.Snapshot(f.t.Context(), records.Load); err != nil {
		f.t.Fatal(err)
	}
	return must(namespace.Check(storetest.Content(records.Records(), nil)))
}

func (f *fixture) restore(image namespace.Image, force bool, want error) {
	f.t.Helper()
	before := f.dump()
	keep := func(store.Records) (string, error) { return "", nil }
	if _, err := f.Restore(f.t.Context(), namespace.Restoration{Image: image, Force: force, Keep: keep}); !errors.Is(err, want) {
		f.t.Fatalf("restore: %v, want %v", err, want)
	}
	if want != nil && f.dump() != before {
		f.t.Fatal("a refused restore changed the namespace")
	}
}

func making(name string) plan { return func(tx *namespace.Tx) error { return tx.Mkdir(path(name)) } }

func removing(name string) plan { return func(tx *namespace.Tx) error { return tx.Rmdir(path(name)) } }

func TestRestoreKeepsIdentities(t *testing.T) {
	from, to := newFixture(t), newFixture(t)
	from.do(making("/a/b"), making("/c"), func(tx *namespace.Tx) error { return tx.AddDomain("example.test") })
	to.restore(from.image(), false, nil)
	for range 2 {
		_, got, _ := strings.Cut(to.dump(), "\n")
		if _, want, _ := strings.Cut(from.dump(), "\n"); got != want || to.ID() != from.ID() {
			t.Errorf("restored %s:\n%swant %s:\n%s", to.ID(), got, from.ID(), want)
		}
		to.reopen()
	}
}

func TestRestoreNeverGoesBack(t *testing.T) {
	f := newFixture(t)
	f.now = func() time.Time { return time.Unix(1, 0) } // the clock must not be what saves it
	f.reopen()
	f.do(making("/same"), making("/changed"), making("/removed"))
	image, same := f.image(), f.find("/same").Change()
	f.do(making("/changed/later"), removing("/removed"))
	last := f.Summary().Head

	f.restore(image, true, nil)
	for _, name := range []string{"/", "/changed", "/removed"} {
		if change := f.find(name).Change(); change <= last {
			t.Errorf("%s has the change attribute %d, and clients have seen up to %d", name, change, last)
		}
	}
	if change := f.find("/same").Change(); change != same {
		t.Errorf("a directory that is as it was went from %d to %d", same, change)
	}
	if f.do(making("/new")); f.find("/new").ID() <= last {
		t.Errorf("the id %d may have been given before", f.find("/new").ID())
	}
}

func TestRestoreNeedsForce(t *testing.T) {
	source := newFixture(t)
	source.do(making("/a"))
	image := source.image()
	source.restore(image, false, namespace.ErrOccupied)
	source.do(removing("/a"))
	source.restore(image, false, nil)

	for name, plans := range map[string][]plan{
		"a directory": {making("/b")},
		"emptied":     {making("/b"), removing("/b")},
		"a setting":   {func(tx *namespace.Tx) error { return tx.SetDrained("h", true) }},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.do(plans...)
			f.restore(image, false, namespace.ErrOccupied)
			if f.restore(image, true, nil); f.ID() != image.ID || f.Root().Len() != 1 || len(f.Settings().Drained) > 0 {
				t.Errorf("restored:\n%s", f.dump())
			}
		})
	}
}

func TestCheckRefusesNonsense(t *testing.T) {
	for _, records := range []map[string]string{nil, {"key": "value"}} {
		if _, err := namespace.Check(storetest.Content(records, nil)); !errors.Is(err, store.ErrDamaged) {
			t.Errorf("%q gave %v", records, err)
		}
	}
}
