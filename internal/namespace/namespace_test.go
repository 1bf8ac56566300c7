package namespace_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
	"github.com/fedgate/fedgate/internal/pathname"
)

type plan = func(*namespace.Tx) error

var path = pathname.MustParse

type fixture struct {
	*namespace.Namespace
	t     *testing.T
	file  string
	store *boltstore.Store
	now   func() time.Time
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, file: filepath.Join(t.TempDir(), "db")}
	f.reopen()
	t.Cleanup(func() { _ = f.store.Close() })
	return f
}

func (f *fixture) reopen() {
	f.t.Helper()
	if f.store != nil {
		_ = f.store.Close()
	}
	var err error
	if f.store, err = boltstore.Open(f.file); err == nil {
		f.Namespace, err = namespace.Open(f.t.Context(), namespace.Config{Store: f.store, Now: f.now})
	}
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) do(plans ...plan) {
	f.t.Helper()
	for _, p := range plans {
		if err := f.Update(f.t.Context(), p); err != nil {
			f.t.Fatal(err)
		}
	}
}

func (f *fixture) find(text string) *namespace.Node {
	f.t.Helper()
	n, err := f.Find(path(text))
	if err != nil {
		f.t.Fatal(err)
	}
	return n
}

// dump describes everything that a client could see.
func (f *fixture) dump() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%+v %+v\n", f.Summary(), f.Settings().NSDBs[ldap.NSDB])
	for _, n := range slices.AppendSeq([]*namespace.Node{f.Root()}, f.Root().Walk()) {
		fsn, builtin, _ := n.Target()
		fmt.Fprintln(&b, n.Path(), n.ID(), n.Cookie(), n.Change(), n.Len(), n.FilesetRoot().ID(), fsn, builtin, n.Link(), f.Present(n.ID()) == n)
	}
	return b.String()
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var ldap = fedfs.FSN{UUID: uuid.New(), NSDB: must(fedfs.ParseNSDBName("localhost:1"))}

func fileset(locations ...string) *fedfs.Fileset {
	f := &fedfs.Fileset{}
	for _, text := range locations {
		f.FSLs = append(f.FSLs, fedfs.FSL{Location: must(fedfs.ParseLocation(text))})
	}
	return f
}

func on(method func(*namespace.Tx, pathname.Path) error) func(string) plan {
	return func(text string) plan { return func(tx *namespace.Tx) error { return method(tx, path(text)) } }
}

var (
	mkdir    = on((*namespace.Tx).Mkdir)
	rmdir    = on((*namespace.Tx).Rmdir)
	remove   = on((*namespace.Tx).RemoveJunction)
	revert   = on((*namespace.Tx).RevertJunction)
	junction = on(func(tx *namespace.Tx, p pathname.Path) error {
		fsn := fedfs.FSN{UUID: uuid.New(), NSDB: fedfs.Builtin()}
		if err := tx.AddJunction(p, fsn); err != nil {
			return err
		}
		return tx.PutBuiltin(fsn.UUID, fileset("127.0.0.2:/a", "127.0.0.3:/a"))
	})
)

func pointAt(text string, fsn fedfs.FSN) plan {
	return func(tx *namespace.Tx) error { return tx.AddJunction(path(text), fsn) }
}

func addNSDB(tx *namespace.Tx) error {
	return tx.SetNSDB(ldap.NSDB, fedfs.NSDBParams{CA: []byte{1}, FollowReferrals: true})
}

func TestRefusalsChangeNothing(t *testing.T) {
	f := newFixture(t)
	f.do(mkdir("/d/e"), junction("/j"), mkdir("/w"), junction("/w/*"), func(tx *namespace.Tx) error { return tx.AddDomain("example.test") })
	before := f.dump()
	for i, c := range []struct {
		plan plan
		want error
	}{
		{mkdir("/d"), nil},
		{mkdir("/j"), namespace.ErrNotLocal},
		{mkdir("/j/x"), namespace.ErrNotLocal},
		{mkdir("/new/*"), namespace.ErrReserved},
		{mkdir("/.domainroot/other.test/x"), namespace.ErrReserved},
		{rmdir("/"), namespace.ErrReserved},
		{rmdir("/.domainroot/example.test"), namespace.ErrReserved},
		{rmdir("/d"), namespace.ErrNotEmpty},
		{rmdir("/w"), namespace.ErrNotEmpty},
		{rmdir("/j"), namespace.ErrNotDirectory},
		{rmdir("/x"), namespace.ErrNotFound},
		{junction("/"), namespace.ErrReserved},
		{junction("/j"), namespace.ErrExists},
		{junction("/j/x"), namespace.ErrNotLocal},
		{junction("/d"), namespace.ErrNotEmpty},
		{junction("/x/y"), namespace.ErrNotFound},
		{junction("/.domainroot/example.test"), namespace.ErrReserved},
		{pointAt("/x", ldap), namespace.ErrUnknownNSDB},
		{remove("/d"), namespace.ErrNotJunction},
		{revert("/d"), namespace.ErrNotJunction},
		{remove("/x"), namespace.ErrNotFound},
		{func(tx *namespace.Tx) error { return tx.AddDomain("example.test") }, namespace.ErrExists},
		{func(tx *namespace.Tx) error { return tx.SetNSDB(fedfs.Builtin(), fedfs.NSDBParams{}) }, namespace.ErrReserved},
		{func(tx *namespace.Tx) error {
			return tx.PutBuiltin(uuid.New(), fileset(slices.Repeat([]string{"h:/"}, fedfs.MaxFSLs+1)...))
		}, namespace.ErrLimit},
	} {
		if err := f.Update(t.Context(), c.plan); !errors.Is(err, c.want) {
			t.Errorf("case %d: %v, want %v", i, err, c.want)
		}
		if f.dump() != before {
			t.Fatalf("case %d changed the namespace", i)
		}
	}
}

func TestChangeOfKindMakesANewObjectInTheSamePlace(t *testing.T) {
	f := newFixture(t)
	f.do(mkdir("/a"), mkdir("/b"))
	for _, step := range []plan{junction("/a"), revert("/a")} {
		old, change := f.find("/a"), f.Root().Change()
		f.do(step)
		n := f.find("/a")
		if n.ID() <= old.ID() || n.IsJunction() == old.IsJunction() || n.Cookie() != old.Cookie() || f.Root().Next(0) != n {
			t.Errorf("was %d at %d, is %d at %d", old.ID(), old.Cookie(), n.ID(), n.Cookie())
		}
		if f.Directory(old.ID()) != nil || f.Root().Change() <= change {
			t.Error("the old id still works, or the parent did not change")
		}
	}
}

func TestListingSurvivesChanges(t *testing.T) {
	f := newFixture(t)
	f.do(mkdir("/c"), mkdir("/b"), junction("/*"), mkdir("/a"), mkdir("/z"))
	cookie := f.find("/b").Cookie()
	f.do(rmdir("/b"), rmdir("/c"), rmdir("/z"), mkdir("/b"))
	f.reopen()
	var names []string
	for n := f.Root().Next(cookie); n != nil; n = f.Root().Next(n.Cookie()) {
		names = append(names, n.Name())
	}
	if !slices.Equal(names, []string{"a", "b"}) || f.Root().Next(1<<64-1) != nil {
		t.Errorf("the rest of the listing is %q", names)
	}
}

func TestWildcardMatches(t *testing.T) {
	f := newFixture(t)
	f.do(junction("/*"), mkdir("/own"), mkdir("/.own"))
	for name, want := range map[string]*namespace.Node{
		"own": f.find("/own"), ".own": f.find("/.own"), "other": f.find("/*"), ".other": nil, "*": nil,
	} {
		if got := f.Root().Match([]byte(name)); got != want {
			t.Errorf("%q matched %v", name, got)
		}
	}
}

func TestBuiltinFSNLastsWhileItIsUsed(t *testing.T) {
	f := newFixture(t)
	f.do(junction("/a"))
	fsn, _, _ := f.find("/a").Target()
	f.do(pointAt("/b", fsn), func(tx *namespace.Tx) error {
		_, err := tx.SetReplication(path("/"), fsn)
		return err
	})
	for _, step := range []plan{remove("/a"), revert("/b"), func(tx *namespace.Tx) error {
		_, err := tx.SetReplication(path("/b"), fedfs.FSN{})
		return err
	}} {
		if f.reopen(); f.Builtin(fsn.UUID) == nil {
			t.Fatal("the FSN went too early")
		}
		f.do(step)
	}
	for range 2 {
		if f.Builtin(fsn.UUID) != nil {
			t.Error("the FSN stayed")
		}
		f.reopen()
	}
}

func TestNSDBInUseStays(t *testing.T) {
	f := newFixture(t)
	forget := func(tx *namespace.Tx) error { return tx.RemoveNSDB(ldap.NSDB) }
	f.do(addNSDB, pointAt("/a", ldap))
	if err := f.Update(t.Context(), forget); !errors.Is(err, namespace.ErrInUse) {
		t.Errorf("got %v", err)
	}
	if f.do(remove("/a"), forget); len(f.Settings().NSDBs) != 0 {
		t.Errorf("left %v", f.Settings().NSDBs)
	}
}

func TestIDsAreNeverReused(t *testing.T) {
	f := newFixture(t)
	backup := must(os.ReadFile(f.file))
	f.do(mkdir("/a"))
	used := f.Summary().Head

	t.Log("the clock goes back")
	f.now = func() time.Time { return time.Unix(0, 0) }
	f.reopen()
	if f.do(mkdir("/b")); f.find("/b").ID() <= used {
		t.Errorf("id %d is not above %d", f.find("/b").ID(), used)
	}

	t.Log("an old file is copied back")
	used, f.now = f.Summary().Head, nil
	_ = f.store.Close()
	if err := os.WriteFile(f.file, backup, 0o600); err != nil {
		t.Fatal(err)
	}
	f.reopen()
	if f.do(mkdir("/c")); f.find("/c").ID() <= used {
		t.Errorf("id %d is not above %d", f.find("/c").ID(), used)
	}
}

func TestUpdateEachSpansBatches(t *testing.T) {
	f := newFixture(t)
	const n = 3000
	deep := strings.Repeat("/d", pathname.MaxComponents-1)
	done, err := f.UpdateEach(t.Context(), n, func(tx *namespace.Tx, i int) error {
		dir := fmt.Sprint("/", i)
		if i%499 == 0 {
			dir += deep[2:]
		}
		return errors.Join(mkdir(dir)(tx), junction(dir+"/j")(tx))
	})
	if f.reopen(); done != n || err != nil || f.Summary().Junctions != n {
		t.Errorf("did %d, %v; the store has %d", done, err, f.Summary().Junctions)
	}
}

// Steps that share a commit must do what they do one at a time, and memory that
// followed the changes must equal memory that was loaded.
func TestRandomSteps(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	single, batched := newFixture(t), newFixture(t)
	shape := func(f *fixture) (paths []string) {
		for n := range f.Root().Walk() {
			_, builtin, _ := n.Target()
			paths = append(paths, fmt.Sprint(n.Path(), n.IsJunction(), builtin))
		}
		return paths
	}
	verbs := []func(string) plan{mkdir, rmdir, rmdir, junction, junction, remove, revert}
	for round := range 60 {
		var steps []plan
		for range 25 {
			name := ""
			for range 1 + random.IntN(3) {
				name += "/" + string("ab"[random.IntN(2)])
			}
			if step := verbs[random.IntN(len(verbs))](name); single.Update(t.Context(), step) == nil {
				steps = append(steps, step)
			}
		}
		batched.do(func(tx *namespace.Tx) (err error) {
			for _, step := range steps {
				err = errors.Join(err, step(tx))
			}
			return err
		})
		if got, want := shape(batched), shape(single); !reflect.DeepEqual(got, want) {
			t.Fatalf("round %d: batched %q, singly %q", round, got, want)
		}
		followed := batched.dump()
		if batched.reopen(); batched.dump() != followed {
			t.Fatalf("round %d: loaded\n%s\nfollowed\n%s", round, batched.dump(), followed)
		}
	}
}

func TestReadersNeverMissAReplacedEntry(t *testing.T) {
	f := newFixture(t)
	f.do(mkdir("/a"))
	var reader sync.WaitGroup
	stop := make(chan struct{})
	reader.Go(func() {
		for {
			select {
			case <-stop:
				return
			default:
			}
			n := f.Root().Match([]byte("a"))
			if n == nil || f.Root().Next(0) == nil {
				t.Error("the entry vanished")
				return
			}
		}
	})
	for range 50 {
		f.do(junction("/a"), revert("/a"))
	}
	close(stop)
	reader.Wait()
}
