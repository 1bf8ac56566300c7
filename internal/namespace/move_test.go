package namespace_test

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"unsafe"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/storetest"
	"github.com/fedgate/fedgate/internal/pathname"
)

func move(from, to string) plan {
	return func(tx *namespace.Tx) error { return tx.Move(path(from), path(to), nil) }
}

func link(at, target string) plan {
	return func(tx *namespace.Tx) error { return tx.AddLink(path(at), target) }
}

func moveAndLink(from, to string) plan {
	return func(tx *namespace.Tx) error {
		if err := move(from, to)(tx); err != nil {
			return err
		}
		return link(from, pathname.TargetFor(path(from), path(to)))(tx)
	}
}

func (f *fixture) records() map[string]string {
	var c storetest.Copy
	if err := f.Snapshot(f.t.Context(), c.Load); err != nil {
		f.t.Fatal(err)
	}
	return c.Records()
}

func TestMoveWritesFewRecordsAndKeepsIdentities(t *testing.T) {
	f := newFixture(t)
	if _, err := f.UpdateEach(t.Context(), 1500, func(tx *namespace.Tx, i int) error { return mkdir(fmt.Sprint("/old/", i%30, "/", i))(tx) }); err != nil {
		t.Fatal(err)
	}
	f.do(junction("/old/j"), link("/old/l", "j"), func(tx *namespace.Tx) error { return tx.SetOptions(path("/old"), "ro") })
	before, deep, top := f.records(), f.find("/old/7/37"), f.find("/old")
	f.do(moveAndLink("/old", "/younger/new"))
	written := 0
	for key, value := range f.records() {
		if before[key] != value {
			written++
		}
	}
	if written != 6 { // the head, the history, the root, the link, and the two directories
		t.Errorf("%d records were written", written)
	}
	moved, left := f.find("/younger/new"), f.find("/old")
	if deep.Path() != path("/younger/new/7/37") || f.Directory(top.ID()) != moved || moved.Options() != "ro" || moved.Change() < f.find("/younger").ID() {
		t.Errorf("it is at %s, with the options %q", deep.Path(), moved.Options())
	}
	if left.Link() != "younger/new" || left.Cookie() != top.Cookie() || left.Options() != "" || f.Present(left.ID()) != left {
		t.Errorf("the link leads to %q", left.Link())
	}
	followed, restored := f.dump(), newFixture(t)
	restored.restore(f.image(), false, nil)
	if f.reopen(); f.dump() != followed || restored.identities() != f.identities() {
		t.Error("a load or a restore gives another tree")
	}
	if s := must(namespace.Survey(f.image().Records)); s.Links != 2 || s.Directories != f.Summary().Directories {
		t.Errorf("the survey is %#v", s)
	}
}

func TestMovesAndLinksAreRefused(t *testing.T) {
	f := newFixture(t)
	deep := strings.Repeat("/d", pathname.MaxComponents)
	f.do(mkdir("/a/b"), mkdir(deep), junction("/a/*"), junction("/j"), link("/l", "a"), func(tx *namespace.Tx) error { return tx.AddDomain("example.com") })
	before := f.dump()
	for want, p := range map[string]plan{
		`"/none" does not exist`:   move("/none", "/x"),
		`"/j" exists already`:      move("/a", "/j"),
		`"/a" exists already`:      move("/a", "/a"),
		"into itself":              move("/a", "/a/b/c"),
		"the root is always":       move("/", "/x"),
		"for domain roots":         move("/.domainroot/example.com", "/x"),
		"different file systems":   move("/a", "/.domainroot/example.com/a"),
		"must keep the name":       move("/a/*", "/a/c"),
		"for wildcard junctions":   move("/j", "/*"),
		"on another server":        move("/a", "/j/a"),
		"does not follow":          move("/j", "/l/j"),
		"at most 256 components":   move("/d", "/x/d"),
		"target is empty":          link("/x", ""),
		"the limit is 4096":        link("/x", strings.Repeat("x", 4097)),
		"holds a NUL":              link("/x", "a\x00"),
		"is reserved for wildcard": link("/*", "a"),
		"and is a symbolic link":   junction("/l"),
		"link, not a junction":     remove("/l"),
		"with `fedgate rm`":        rmdir("/l"),
		"has no mount options":     func(tx *namespace.Tx) error { return tx.SetOptions(path("/l"), "ro") },
	} {
		if err := f.Update(t.Context(), p); err == nil || !strings.Contains(err.Error(), want) || f.dump() != before {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	f.do(link("/x", strings.Repeat("x", 4096)), move("/j", "/.domainroot/example.com/j"), move("/a/*", "/b/*"), move("/d", "/longer"))
	f.reopen()
}

func TestUndoAfterMoves(t *testing.T) {
	almost := strings.Repeat("/d", pathname.MaxComponents-1)
	for name, test := range map[string]struct {
		setUp []plan
		first plan
		later []plan
	}{
		"into itself":              {[]plan{mkdir("/a/b")}, move("/a/b", "/b"), []plan{move("/a", "/b/a")}},
		"too deep":                 {[]plan{mkdir("/x/y/d")}, move("/x/y/d", "/d"), []plan{mkdir(almost)}},
		"its directory has sunk":   {[]plan{mkdir(almost + "/e")}, rmdir(almost + "/e"), []plan{move("/d", "/x/d")}},
		"its directory is removed": {[]plan{mkdir("/a/b")}, move("/a/b", "/b"), []plan{rmdir("/a")}},
	} {
		f := newFixture(t)
		f.do(append(test.setUp, test.first)...)
		number := f.Summary().Revision
		f.do(test.later...)
		if _, refused := errors.AsType[*namespace.Obstacles](f.undo(number)); !refused {
			t.Errorf("%s: the undo was not refused", name)
		}
	}
}

func TestUndoRevivesNothingTwice(t *testing.T) {
	for _, steps := range [][]plan{{mkdir("/a"), rmdir("/a")}, {junction("/a"), remove("/a")}, {link("/a", "x"), on((*namespace.Tx).RemoveLink)("/a")}} {
		f := newFixture(t)
		f.do(steps...)
		if err := errors.Join(f.undo(2), f.undo(3), f.undo(2)); err != nil { // 4 has removed it too
			t.Fatal(err)
		}
		f.do(move("/a", "/b"))
		r := must(f.Reversal(t.Context(), func(p *namespace.Part) bool { return p.Change == 4 }))
		err := f.Try(func(tx *namespace.Tx) error { return errors.Join(tx.Revert(r.Parts[0]), tx.CheckRevived()) })
		if _, refused := errors.AsType[*namespace.Obstacles](err); !refused {
			t.Errorf("got %v with\n%s", err, f.dump())
		}
	}
}

func TestReadersSeeAMoveWhole(t *testing.T) {
	f := newFixture(t)
	f.do(mkdir("/a/d/e"), mkdir("/b"))
	n, done := f.find("/a/d/e"), make(chan struct{})
	var reader sync.WaitGroup
	reader.Go(func() {
		for {
			if at := n.Path().String(); at != "/a/d/e" && at != "/b/x/e" || f.Directory(n.Parent().ID()) == nil {
				t.Errorf("it is at %s, or its directory's handle is stale", at)
			}
			select {
			case <-done:
				return
			default:
			}
		}
	})
	for range 20 {
		f.do(move("/a/d", "/b/x"), move("/b/x", "/a/d"))
	}
	close(done)
	reader.Wait()
}

func TestNodeFitsACacheLine(t *testing.T) {
	if size := unsafe.Sizeof(namespace.Node{}); size > 64 {
		t.Errorf("a node has %d bytes", size)
	}
}
