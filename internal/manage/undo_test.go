package manage

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

func (r rig) takeBack(number uint64) error {
	return r.Undo(context.Background(), UndoRequest{Number: number}, func(ApplyEvent) error { return nil })
}

func (r rig) entries(t *testing.T, request LogRequest) (all []LogEntry) {
	must(t, r.Log(t.Context(), request, func(e LogEntry) error {
		all = append(all, e)
		return nil
	}))
	return all
}

func TestUndoTakesBackAnyApply(t *testing.T) {
	r, next := startRig(t), rapid.Custom(drawManifest)
	for seed := range 40 {
		before, nodes := r.text(t), r.nodes()
		if len(r.prune(t, next.Example(seed))) == 0 {
			continue
		}
		after := r.text(t)
		if must(t, r.takeBack(0)); r.text(t) != before {
			t.Fatalf("seed %d: got\n%s\nwant\n%s", seed, r.text(t), before)
		}
		for path, n := range r.nodes() {
			if n.ID() != nodes[path].ID() {
				t.Fatalf("seed %d: %s has another id", seed, path)
			}
		}
		if must(t, r.takeBack(0)); r.text(t) != after {
			t.Fatalf("seed %d: undone twice:\n%s\nwant\n%s", seed, r.text(t), after)
		}
	}
}

func TestLargeChangeIsOne(t *testing.T) {
	r := startRig(t)
	empty := r.text(t)
	r.prune(t, manifestFrom(t, "version = 1\n"+junctionTables("/d/%d", 1000)))
	if all := r.entries(t, LogRequest{}); len(all) != 1 || len(all[0].Changes) != listedChanges || all[0].Omitted != 1001-listedChanges {
		t.Fatalf("got %+v", all)
	}
	if one := r.entries(t, LogRequest{Number: 1}); len(one[0].Changes) != 1001 {
		t.Errorf("%d objects are listed", len(one[0].Changes))
	}

	// An obstacle in the part that would be taken back last stops all of it.
	location, _ := fedfs.ParseLocation("other:/")
	_, err := r.AddLocation(t.Context(), LocationRequest{pathname.MustParse("/d/0"), fedfs.LocationEdit{Location: location}})
	must(t, err)
	before := r.text(t)
	if err := r.takeBack(1); err == nil || !strings.Contains(err.Error(), `"/d/0" has changed since`) || !strings.Contains(err.Error(), "that was change 2 ") || r.text(t) != before {
		t.Fatalf("got %v", err)
	}
	must(t, r.takeBack(2))

	// An undo that is cut short goes on where it stopped.
	crash, commits := errors.New("crash"), 0
	err = r.undo(t.Context(), UndoRequest{Number: 1}, func(ApplyEvent) error { return nil }, func(c *namespace.Change, p *namespace.Part) error {
		if commits++; commits == 3 {
			return crash
		}
		return c.Update(t.Context(), func(tx *namespace.Tx) error { return tx.Revert(p) })
	})
	if left := r.ns.Summary().Junctions; !errors.Is(err, crash) || left == 0 || left == 1000 {
		t.Fatalf("%v, with %d junctions left", err, left)
	}
	if must(t, r.takeBack(1)); r.text(t) != empty {
		t.Errorf("left:\n%.300s", r.text(t))
	}
	if err := r.takeBack(1); err == nil || !strings.Contains(err.Error(), "already, by change 5") {
		t.Errorf("got %v", err)
	}
}

func TestUndoThatMeetsAChangeNamesOnlyThat(t *testing.T) {
	r := startRig(t)
	r.prune(t, manifestFrom(t, "version = 1\n"+junctionTables("/d/%d", 600)))
	before := r.text(t)
	r.prune(t, &manifest.Manifest{Version: manifest.Version})
	err := r.Undo(t.Context(), UndoRequest{Number: 2}, func(e ApplyEvent) (err error) {
		if len(e.Changes) > 0 {
			_, err = r.run(r.Apply, manifest.Merge, manifestFrom(t, "version = 1\n[[junction]]\npath = '/d/99'\nlocations = ['other:/']"))
		}
		return err
	})
	if err == nil {
		t.Fatal("the undo met nothing")
	}
	if err = r.takeBack(2); !strings.Contains(fmt.Sprint(err), "that was change 4 ") || strings.Contains(err.Error(), "change 3") {
		t.Fatalf("got %v", err)
	}
	if must(t, errors.Join(r.takeBack(4), r.takeBack(2))); r.text(t) != before {
		t.Error("the namespace came back otherwise")
	}
}

// The history's copy of large filesets must not push a commit over its limits.
func TestLargeFilesetsFitTheirCommits(t *testing.T) {
	r, random := startRig(t), rand.New(rand.NewPCG(1, 1))
	draw := func() *manifest.Manifest {
		m := &manifest.Manifest{Version: manifest.Version}
		for i := range 20 {
			e := manifest.Entry{Path: pathname.MustParse(fmt.Sprint("/", i))}
			for range fedfs.MaxFSLs {
				text := "h:/"
				for range 14 {
					text += fmt.Sprintf("%016x", random.Uint64())
				}
				location, _ := fedfs.ParseLocation(text)
				e.Locations = append(e.Locations, location)
			}
			m.Junctions = append(m.Junctions, e)
		}
		return m
	}
	r.prune(t, draw())
	r.prune(t, draw())
	before := r.text(t)
	r.prune(t, &manifest.Manifest{Version: manifest.Version})
	if must(t, r.takeBack(0)); r.text(t) != before {
		t.Error("the filesets came back otherwise")
	}
}

func TestOneOfTwoPrunesWins(t *testing.T) {
	r := startRig(t)
	first, second := manifestFrom(t, "version = 1\n"+junctionTables("/a/%d", 600)), manifestFrom(t, "version = 1\n"+junctionTables("/b/%d", 600))
	err := r.Apply(t.Context(), ApplyRequest{Mode: manifest.Prune, Manifest: *first}, func(e ApplyEvent) error {
		if len(e.Changes) > 0 {
			r.prune(t, second)
		}
		return nil
	})
	if !errors.Is(err, namespace.ErrOvertaken) || len(r.prune(t, second)) > 0 {
		t.Errorf("got %v, and %d junctions", err, r.ns.Summary().Junctions)
	}
}
