package namespace_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/storetest"
)

// identities is dump without what an undo must move forward.
func (f *fixture) identities() string {
	var b strings.Builder
	fmt.Fprintln(&b, *f.Settings())
	for _, n := range slices.AppendSeq([]*namespace.Node{f.Root()}, f.Root().Walk()) {
		fsn, builtin, _ := n.Target()
		fmt.Fprintln(&b, n.Path(), n.ID(), n.Cookie(), n.Len(), n.Options(), n.Link(), fsn, builtin)
	}
	return b.String()
}

func (f *fixture) undo(number uint64) error {
	r, err := f.Reversal(f.t.Context(), func(p *namespace.Part) bool { return p.Change == number })
	if err != nil {
		return err
	}
	c := f.Begin(namespace.Author{})
	for _, p := range r.Parts {
		if err := c.Update(f.t.Context(), func(tx *namespace.Tx) error { return tx.Revert(p) }); err != nil {
			return err
		}
	}
	return nil
}

func (f *fixture) numbers() (all []uint64) {
	for p, err := range f.History(f.t.Context()) {
		if err != nil {
			f.t.Fatal(err)
		}
		all = append(all, p.Change)
	}
	return all
}

func randomStep(random *rand.Rand) plan {
	name := func() (text string) {
		for range 1 + random.IntN(3) {
			text += "/" + string("ab"[random.IntN(2)])
		}
		return text
	}
	at, other, word := name(), name(), fmt.Sprint("v", random.IntN(3))
	steps := []plan{
		mkdir(at), mkdir(at), rmdir(at), junction(at), junction(at), remove(at), revert(at), addNSDB, pointAt(at, ldap),
		move(at, other), move(other, at), moveAndLink(at, other), link(at, word), on((*namespace.Tx).RemoveLink)(at),
		func(tx *namespace.Tx) error { return tx.RemoveNSDB(ldap.NSDB) },
		func(tx *namespace.Tx) error { return tx.SetOptions(path(at), word) },
		func(tx *namespace.Tx) error { return tx.SetDrained("h", word == "v0") },
		func(tx *namespace.Tx) error { // shares a fileset
			fsn, err := tx.Junction(path(other))
			if err != nil {
				return err
			}
			return tx.AddJunction(path(at), fsn)
		},
		func(tx *namespace.Tx) error {
			fsn, err := tx.Junction(path(at))
			if err != nil {
				return err
			}
			return tx.PutBuiltin(fsn.UUID, fileset("h:/"+word))
		},
	}
	return steps[random.IntN(len(steps))]
}

func TestUndoingAllGoesBackThroughEveryState(t *testing.T) {
	for seed := range uint64(4) {
		f, random := newFixture(t), rand.New(rand.NewPCG(seed, 0))
		states := []string{f.identities()}
		for range 150 {
			if _ = f.Update(t.Context(), randomStep(random)); int(f.Summary().Revision) == len(states) {
				states = append(states, f.identities())
			}
		}
		if len(states) < 20 {
			t.Fatalf("seed %d: only %d changes", seed, len(states)-1)
		}
		for number := len(states) - 1; number > 0; number-- {
			if err := f.undo(uint64(number)); err != nil || f.identities() != states[number-1] {
				t.Fatalf("seed %d: undoing %d: %v\n%s\nwant\n%s", seed, number, err, f.identities(), states[number-1])
			}
		}
	}
}

// An undo out of order either changes nothing, or leaves what a gateway can load, and what
// memory alone would save.
func TestUndoOutOfOrderBreaksNothing(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(7, 0))
	outcomes := map[bool]int{}
	for range 400 {
		_ = f.Update(t.Context(), randomStep(random))
		before, revision := f.dump(), f.Summary().Revision
		if revision < 5 || random.IntN(2) == 0 {
			continue
		}
		err := f.undo(revision - random.Uint64N(5))
		_, refused := errors.AsType[*namespace.Obstacles](err)
		if outcomes[refused]++; err != nil && (!refused || f.dump() != before) {
			t.Fatalf("%v, and now\n%s", err, f.dump())
		}
		followed := f.dump()
		if f.reopen(); f.dump() != followed {
			t.Fatalf("loaded\n%s\nfollowed\n%s", f.dump(), followed)
		}
		for n := range f.Root().Walk() {
			if fsn, builtin, ok := n.Target(); ok && fsn.NSDB.IsBuiltin() && builtin == nil || fsn == ldap && len(f.Settings().NSDBs) == 0 {
				t.Fatalf("%s leads nowhere", n.Path())
			}
		}
		var stored, dumped storetest.Copy
		if err := errors.Join(f.Snapshot(t.Context(), stored.Load), f.Dump(dumped.Load)); err != nil {
			t.Fatal(err)
		}
		want, got := stored.Records(), dumped.Records()
		for _, records := range []map[string]string{want, got} {
			maps.DeleteFunc(records, func(key, _ string) bool { return key == namespace.HeadKey || strings.HasPrefix(key, "h/") })
		}
		if !maps.Equal(got, want) {
			t.Fatalf("memory has %q, and the store %q", got, want)
		}
	}
	if outcomes[true] < 10 || outcomes[false] < 10 {
		t.Errorf("refused and not: %v", outcomes)
	}
}

func TestUndoMovesChangeAttributesForward(t *testing.T) {
	f := newFixture(t)
	f.do(mkdir("/a/b"), rmdir("/a/b"))
	last := f.Summary().Head
	if err := f.undo(2); err != nil || f.find("/a").Change() <= last || f.find("/a/b").Change() <= last {
		t.Errorf("%v, with\n%s", err, f.dump())
	}
}

func TestWhatChangesNothingIsNoChange(t *testing.T) {
	f := newFixture(t)
	f.do(mkdir("/a"), addNSDB)
	before := f.dump()
	if f.do(mkdir("/a"), addNSDB); f.dump() != before {
		t.Errorf("was\n%s\nis\n%s", before, f.dump())
	}
}

func TestTrim(t *testing.T) {
	f, now := newFixture(t), time.Now()
	f.now = func() time.Time { return now }
	f.reopen()
	many := func(dir string) {
		now = now.Add(time.Hour)
		if _, err := f.UpdateEach(t.Context(), 600, func(tx *namespace.Tx, i int) error { return mkdir(fmt.Sprint(dir, "/", i))(tx) }); err != nil {
			t.Fatal(err)
		}
	}
	trim := func(age time.Duration, size uint64, want string) {
		t.Helper()
		if err := f.Trim(t.Context(), age, size); err != nil || fmt.Sprint(f.numbers()) != want {
			t.Fatalf("to %v and %d bytes: %v, %v; want %s", age, size, err, f.numbers(), want)
		}
	}
	for _, dir := range []string{"/a", "/b", "/c", "/d"} {
		many(dir)
	}
	before := f.Summary()
	trim(3*time.Hour, before.HistoryBytes, `[4 4 3 3 2 2 1 1]`)
	trim(3*time.Hour-time.Minute, before.HistoryBytes, `[4 4 3 3 2 2]`)
	trim(time.Hour*9, f.Summary().HistoryBytes-1, `[4 4 3 3]`)
	trim(0, 0, `[4 4]`)
	if after := f.Summary(); after.Head != before.Head || after.HistoryBytes > before.HistoryBytes/3 {
		t.Errorf("it went from %#v to %#v", before, after)
	}
	if f.reopen(); !errors.Is(f.undo(3), namespace.ErrNotFound) || f.undo(4) != nil || f.Root().Len() != 3 {
		t.Errorf("after undoing 3 and 4, the root has %d entries", f.Root().Len())
	}
}

func TestLineageIsNotFooledByTime(t *testing.T) {
	a := newFixture(t)
	a.do(mkdir("/shared"))
	shared, b := a.Summary().Lineage, newFixture(t)
	b.restore(a.image(), false, nil)
	a.do(mkdir("/a"))
	b.do(mkdir("/b"))
	b.reopen()
	b.do(mkdir("/later"))
	ofA, ofB := a.Summary().Lineage, b.Summary().Lineage
	if !ofA.Covers(shared) || !ofB.Covers(shared) || shared.Covers(ofA) || ofB.Covers(ofA) || ofA.Covers(ofB) {
		t.Errorf("%v forked into %v and %v", shared, ofA, ofB)
	}
}

func TestExclusiveAndGuardedChanges(t *testing.T) {
	f := newFixture(t)
	begin := func(exclusive, guarded bool) func(string, error) {
		c := f.Begin(namespace.Author{})
		c.Exclusive, c.Guarded = exclusive, guarded
		return func(dir string, want error) {
			t.Helper()
			if err := c.Update(t.Context(), mkdir(dir)); !errors.Is(err, want) {
				t.Errorf("%s: got %v, want %v", dir, err, want)
			}
		}
	}
	first, rival, guarded := begin(true, false), begin(true, false), begin(false, true)
	first("/1", nil)
	rival("/rival", namespace.ErrOvertaken)
	guarded("/guarded", namespace.ErrOvertaken)
	f.do(mkdir("/ordinary"))
	first("/2", nil)
	later := begin(true, true)
	later("/3", nil)
	first("/too-late", namespace.ErrOvertaken)
	f.do(mkdir("/another"))
	later("/4", nil)
	if got := fmt.Sprint(f.numbers()); got != "[3 4 3 1 2 1]" {
		t.Errorf("the history has %s", got)
	}
}

func TestAChangeAndItsUndoDoNotRunAtOnce(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	empty, running := f.identities(), f.Begin(namespace.Author{})
	want := func(err error, text string) {
		t.Helper()
		if !strings.Contains(fmt.Sprint(err), text) {
			t.Fatalf("got %v, want %s", err, text)
		}
	}
	want(running.Update(ctx, mkdir("/1")), "<nil>")
	undo, first := f.Begin(namespace.Author{}), running.Last
	want(running.Update(ctx, mkdir("/2")), "<nil>")
	want(undo.Update(ctx, func(tx *namespace.Tx) error { return tx.Revert(first) }), "change 1 is not finished")
	want(running.Update(ctx, mkdir("/3")), "<nil>")
	if r, err := f.Reversal(ctx, func(*namespace.Part) bool { return true }); err != nil || !r.Of.Time.Equal(first.Time) {
		t.Errorf("the change is dated %v, and began at %v: %v", r.Of.Time, first.Time, err)
	}

	want(f.undo(1), "<nil>") // during a pause
	want(running.Update(ctx, mkdir("/4")), "an undo of this very change")
	if got := f.identities(); got != empty {
		t.Errorf("left behind:\n%s", got)
	}
}

func TestAChangeDoesNotOutlastARestore(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	f.do(mkdir("/kept"))
	image, running, waiting := f.image(), f.Begin(namespace.Author{}), f.Begin(namespace.Author{})
	if err := running.Update(ctx, mkdir("/1")); err != nil {
		t.Fatal(err)
	}
	f.restore(image, true, nil)
	if err := running.Update(ctx, mkdir("/2")); !errors.Is(err, namespace.ErrOverruled) {
		t.Errorf("after the restore: %v", err)
	}
	// One that had made no commit simply comes after it.
	if err := errors.Join(waiting.Update(ctx, mkdir("/3")), waiting.Update(ctx, mkdir("/4"))); err != nil {
		t.Error(err)
	}
	if got := fmt.Sprint(f.numbers()); got != "[4 4 3 1]" {
		t.Errorf("the history has %s", got)
	}
}
