package etcdstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.uber.org/goleak"
	"go.uber.org/zap/zaptest"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var record = storetest.Record

func TestSuite(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	for _, start := range []string{"from the local copy", "from nothing"} {
		t.Run(start, func(t *testing.T) {
			storetest.Run(t, func(t *testing.T) storetest.Opener {
				cfg := Config{Members: cluster.Addresses(), Prefix: fmt.Sprintf("%-*s", MaxPrefixBytes, t.Name()), MustCatchUp: true, Glance: glance}
				return func() (store.Store, error) {
					if cfg.Copy == "" || start == "from nothing" {
						cfg.Copy = filepath.Join(t.TempDir(), "copy")
					}
					return Open(t.Context(), cfg)
				}
			})
		})
	}
}

// node is a gateway's store. The record "id" says what namespace it holds, and "lineage"
// starts with that of each state that it accounts for.
type node struct {
	*Store
	t    *testing.T
	cfg  Config
	copy *storetest.Copy
	kept storetest.Copy
}

// glance calls content unused that has the id "new".
func glance(records store.Records) (found Identity, _ error) {
	for r, err := range records {
		if err != nil {
			return found, err
		} else if string(r.Key) == "id" {
			found = Identity{ID: string(r.Value), Unused: string(r.Value) == "new"}
		}
	}
	return found, nil
}

func newNode(t *testing.T, name string, members []string) *node {
	n := &node{t: t, cfg: Config{
		Members: members, Prefix: "/p", Name: name, Instance: name, Copy: filepath.Join(t.TempDir(), "copy"),
		Logger: zaptest.NewLogger(t).Named(name),
		Glance: glance, Head: "lineage",
		Covers: func(later, earlier []byte) bool { return len(earlier) > 0 && bytes.HasPrefix(later, earlier) },
	}}
	t.Cleanup(n.stop)
	return n
}

func start(t *testing.T, name string, members []string) *node {
	t.Helper()
	n := newNode(t, name, members)
	n.restart()
	return n
}

func (n *node) stop() {
	if n.Store != nil {
		if err := n.Close(); err != nil {
			n.t.Error(err)
		}
		n.Store = nil
	}
}

func (n *node) try() (err error) {
	n.stop()
	if n.Store, err = Open(n.t.Context(), n.cfg); err != nil {
		return err
	}
	n.copy = &storetest.Copy{}
	return n.Follow(n.t.Context(), n.copy)
}

func (n *node) restart() {
	n.t.Helper()
	if err := n.try(); err != nil {
		n.t.Fatal(err)
	}
}

// set writes key=value pairs.
func (n *node) set(pairs ...string) error {
	b := store.Batch{If: record("never", "")}
	for key, value := range parse(pairs) {
		b.Then = append(b.Then, record(key, value))
	}
	return n.Commit(n.t.Context(), b)
}

func parse(pairs []string) map[string]string {
	records := map[string]string{}
	for _, pair := range pairs {
		key, value, _ := strings.Cut(pair, "=")
		records[key] = value
	}
	return records
}

func (n *node) must(pairs ...string) {
	n.t.Helper()
	lab.Eventually(n.t, func() error { return n.set(pairs...) })
}

func (n *node) replace(force bool, pairs ...string) error {
	return n.Replace(n.t.Context(), store.Replacement{
		If: record("never", ""), Force: force, Keep: n.kept.Load,
		Records: func([]byte) store.Records { return storetest.Content(parse(pairs), nil) },
	})
}

func (n *node) differs(state State, pairs ...string) error {
	if standing, got := n.Standing(), n.copy.Records(); standing.State != state || !maps.Equal(got, parse(pairs)) {
		return fmt.Errorf("%s is %s (%v) with %.40q, want %s with %.40q", n.cfg.Name, standing.State, fmt.Sprint(standing.Problem), got, state, pairs)
	}
	return nil
}

func (n *node) is(state State, pairs ...string) {
	n.t.Helper()
	if err := n.differs(state, pairs...); err != nil {
		n.t.Fatal(err)
	}
}

func (n *node) becomes(state State, pairs ...string) {
	n.t.Helper()
	lab.Eventually(n.t, func() error { return n.differs(state, pairs...) })
}

// diverges waits for the state Diverged, for the given reason.
func (n *node) diverges(reason string, pairs ...string) {
	n.t.Helper()
	lab.Eventually(n.t, func() error {
		if problem := fmt.Sprint(n.Standing().Problem); !strings.Contains(problem, reason) {
			return fmt.Errorf("the problem of %s is %q, want %q", n.cfg.Name, problem, reason)
		}
		return n.differs(Diverged, pairs...)
	})
	wantError(n.t, n.set("refused=1"), store.ErrUnavailable)
}

func wantError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func dataKeys(t *testing.T, cluster *etcd.Cluster) (count int64) {
	cluster.KV(t, func(ctx context.Context, kv pb.KVClient) error {
		reply, err := kv.Range(ctx, &pb.RangeRequest{Key: []byte("/p/data/"), RangeEnd: []byte("/p/data0"), CountOnly: true})
		count = reply.GetCount()
		return err
	})
	return count
}

func TestLostAnswer(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	route := cluster.NewRoute(t)
	a, b := start(t, "a", route.Addresses()), start(t, "b", cluster.Addresses())
	a.must("id=x")

	// A second sending would find its condition false, and must not pass for a conflict.
	route.DropAnswers()
	result := make(chan error)
	go func() {
		result <- a.Commit(t.Context(), store.Batch{If: record("k", ""), Then: []store.Record{record("k", "a")}})
	}()
	b.becomes(Current, "id=x", "k=a")
	b.must("k=b")
	route.Heal()
	wantError(t, <-result, nil)
	a.becomes(Current, "id=x", "k=b")
	if changes := a.Standing().Changes; changes != 3 {
		t.Errorf("%d changes, want 3", changes)
	}
}

func TestMemberCutOff(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{Members: 3})
	a := start(t, "a", cluster.Addresses())
	a.must("id=x")
	followed := slices.Index(cluster.Addresses(), a.Standing().Member)
	others := slices.Delete(cluster.Addresses(), followed, followed+1)
	b, stuck := start(t, "b", others), start(t, "stuck", cluster.Addresses()[followed:followed+1])

	cluster.Members[followed].CutOff()
	b.must("k=1")
	a.becomes(Current, "id=x", "k=1")
	stuck.becomes(CutOff, "id=x")
	wantError(t, stuck.set("k=2"), store.ErrUnavailable)
	cluster.Members[followed].Heal()
	stuck.becomes(Current, "id=x", "k=1")
}

func TestStartWithoutEtcd(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	route := cluster.NewRoute(t)
	a, b := start(t, "a", route.Addresses()), start(t, "b", cluster.Addresses())
	a.must("id=x", "k=1")
	route.CutOff()
	a.stop()
	b.must("k=2")

	fresh := newNode(t, "fresh", route.Addresses())
	result := make(chan error)
	go func() { result <- fresh.try() }()
	a.cfg.MustCatchUp = true
	wantError(t, a.try(), store.ErrUnavailable)
	wantError(t, <-result, store.ErrUnavailable)

	a.cfg.MustCatchUp = false
	a.restart()
	a.is(LocalCopy, "id=x", "k=1")
	wantError(t, a.set("k=3"), store.ErrUnavailable)
	route.Heal()
	a.becomes(Current, "id=x", "k=2")
}

func TestCatchUp(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	route := cluster.NewRoute(t)
	a, b := start(t, "a", route.Addresses()), start(t, "b", cluster.Addresses())
	lineage := "lineage="
	for _, compact := range []bool{false, true} {
		wantLoads := func(before int) {
			t.Helper()
			if loaded := a.look().loads > before; loaded != compact {
				t.Errorf("compacted: %v, but loaded anew: %v", compact, loaded)
			}
		}
		miss := func(pairs ...string) {
			lineage += "+"
			b.must(append(pairs, lineage)...)
			if compact {
				cluster.Compact(t)
			}
		}
		a.must("id=x", "gone=1", "k=")
		a.stop()
		miss("gone=", "k=1")
		a.restart()
		a.is(Current, "id=x", "k=1", lineage)
		wantLoads(0)

		before := a.look().loads
		route.CutOff()
		a.becomes(CutOff, "id=x", "k=1", lineage)
		miss("k=")
		route.Heal()
		a.becomes(Current, "id=x", lineage)
		wantLoads(before)
	}
}

func (n *node) isDisputedBy(names ...string) {
	n.t.Helper()
	lab.Eventually(n.t, func() error {
		if got := n.Standing().Disputes; !slices.Equal(got, names) {
			return fmt.Errorf("%s sees disputes by %q, want %q", n.cfg.Name, got, names)
		}
		return nil
	})
}

func (n *node) hasKept(pairs ...string) {
	n.t.Helper()
	if got := n.kept.Records(); !maps.Equal(got, parse(pairs)) {
		n.t.Errorf("%s kept %q, want %q", n.cfg.Name, got, pairs)
	}
}

func TestWiped(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	a, b := start(t, "a", cluster.Addresses()), start(t, "b", cluster.Addresses())
	a.must("id=x", "lineage=1")
	b.becomes(Current, "id=x", "lineage=1")

	cluster.Revert(t, "")
	a.diverges("no namespace", "id=x", "lineage=1")
	b.restart()
	b.diverges("no namespace", "id=x", "lineage=1")
	c := start(t, "c", cluster.Addresses())
	c.isDisputedBy("a", "b")
	wantError(t, c.set("id=y"), store.ErrDisputed)
	wantError(t, c.replace(false, "id=x"), store.ErrDisputed)
	wantError(t, a.replace(false, "id=x"), store.ErrUnavailable)

	wantError(t, a.replace(true, "id=x", "lineage=12"), nil)
	a.is(Current, "id=x", "lineage=12")
	b.becomes(Current, "id=x", "lineage=12")
	c.becomes(Current, "id=x", "lineage=12")
	if n := dataKeys(t, cluster); n != 2 {
		t.Errorf("%d keys are left, want the 2 records", n)
	}
	c.must("k=1")
}

func TestForeign(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	stray, unused, group := newNode(t, "stray", cluster.Addresses()), newNode(t, "unused", cluster.Addresses()), start(t, "group", cluster.Addresses())
	group.must("id=x", "lineage=x")
	for n, id := range map[*node]string{stray: "id=y", unused: "id=new"} {
		n.cfg.Prefix = "/" + id
		n.restart()
		n.must(id)
		n.cfg.Prefix = group.cfg.Prefix
		n.restart()
	}
	unused.is(Current, "id=x", "lineage=x")
	stray.diverges(`etcd has namespace "x"`, "id=y")
	wantError(t, group.set("k=1"), nil) // a gateway of another namespace has no say

	wantError(t, stray.replace(true, "id=y"), nil)
	stray.hasKept("id=x", "lineage=x", "k=1")
	group.becomes(Current, "id=y")
}

func TestOldSnapshot(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	a, away := start(t, "a", cluster.Addresses()), start(t, "away", cluster.Addresses())
	a.must("id=x", "lineage=1")
	saved := cluster.Save(t)
	ours := []string{"id=x", "lineage=1a"}
	a.must(ours...)
	away.becomes(Current, ours...)
	away.stop()

	cluster.Revert(t, saved)
	a.diverges("old snapshot", ours...)
	b := start(t, "b", cluster.Addresses())
	b.isDisputedBy("a")
	wantError(t, b.set("lineage=1b"), store.ErrDisputed)

	// With nobody to object, another history overtakes ours, and etcd forgets the past.
	a.stop()
	b.must("lineage=1b")
	b.must("lineage=1bb")
	cluster.Compact(t)
	away.restart()
	away.diverges("old snapshot", ours...)
	wantError(t, b.replace(true, "id=x", "lineage=1bbb"), nil)
	a.restart()
	a.diverges("old snapshot", ours...)

	var theirs Version
	wantError(t, away.Theirs(t.Context(), func(found Version, _ store.Records) error {
		theirs = found
		return nil
	}), nil)
	wantError(t, away.Yield(t.Context(), theirs), nil)
	away.is(Current, "id=x", "lineage=1bbb")
	b.isDisputedBy("a")

	wantError(t, a.replace(true, ours...), nil)
	a.hasKept("id=x", "lineage=1bbb")
	b.becomes(Current, ours...)
	away.becomes(Current, ours...)
}

func TestLostCopyIsFetchedAgain(t *testing.T) {
	t.Parallel()
	a := start(t, "a", etcd.Start(t, etcd.Config{}).Addresses())
	a.must("id=x", "k=1")
	wantError(t, os.Remove(a.cfg.Copy), nil)
	lab.Eventually(t, func() error {
		_, err := os.Stat(a.cfg.Copy)
		return errors.Join(err, a.Standing().CopyProblem, a.differs(Current, "id=x", "k=1"))
	})
	if value, err := a.Get(t.Context(), []byte("k")); string(value) != "1" {
		t.Errorf("got %q, %v", value, err)
	}
}

func TestOthersWriteUnderThePrefix(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	a := start(t, "a", cluster.Addresses())
	a.must("id=x", "k=1")
	write := func(ops ...*pb.RequestOp) {
		cluster.KV(t, func(ctx context.Context, kv pb.KVClient) error {
			_, err := kv.Txn(ctx, &pb.TxnRequest{Success: ops})
			return err
		})
	}
	write(put(a.keys.record(0, []byte("id")), nil, 0))
	a.diverges("other than a gateway", "id=x", "k=1")
	b := newNode(t, "b", cluster.Addresses())
	wantError(t, b.try(), store.ErrUnavailable)
	wantError(t, a.replace(true, "id=x", "k=1"), nil)

	write(put(a.keys.current(), []byte("someone else's"), 0))
	a.diverges("not fedgate's", "id=x", "k=1")
	if err := a.replace(true, "id=x"); err == nil {
		t.Error("someone else's key was replaced")
	}
}

func TestDamagedCopy(t *testing.T) {
	t.Parallel()
	a := start(t, "a", etcd.Start(t, etcd.Config{}).Addresses())
	a.must("id=x", "k=recognisable")
	a.stop()
	data, err := os.ReadFile(a.cfg.Copy)
	wantError(t, err, nil)
	wantError(t, os.WriteFile(a.cfg.Copy, []byte(strings.ReplaceAll(string(data), "recognisable", "RECOGNISABLE")), 0o600), nil)
	a.restart()
	a.is(Current, "id=x", "k=recognisable")
}

func TestPagesAreOfOneRevision(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	a := start(t, "a", cluster.Addresses())
	pairs := []string{"id=x", "z=old"}
	for i := range pageRecords {
		pairs = append(pairs, strconv.Itoa(i)+"=v")
	}
	wantError(t, a.replace(false, pairs...), nil)

	m, reply, err := a.cluster.reach(t.Context(), a.keys.current())
	wantError(t, err, nil)
	count, last := 0, ""
	err = (&feed{Store: a.Store}).pages(t.Context(), m, a.look().at.Marker, reply.Header.Revision, pageRecords, func(r store.Record, _ error) bool {
		if count++; count == 1 {
			a.must("z=new")
		}
		last = string(r.Value)
		return true
	})
	if err != nil || count != len(pairs) || last != "old" {
		t.Errorf("%d records ending in %q, want %d ending in the old value: %v", count, last, len(pairs), err)
	}

	wantError(t, a.replace(true, "id=y"), nil)
	if n := dataKeys(t, cluster); n != 1 {
		t.Errorf("%d keys are left after a sweep of several pages, want the 1 record", n)
	}
}

func TestChangeDuringReplace(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	a, b := start(t, "a", cluster.Addresses()), start(t, "b", cluster.Addresses())
	a.must("id=x")
	during := func(act func()) error {
		return a.Replace(t.Context(), store.Replacement{If: record("never", ""), Records: func([]byte) store.Records {
			act()
			return storetest.Content(parse([]string{"id=y", "lost=1"}), nil)
		}})
	}
	wantError(t, during(func() { b.must("k=1") }), store.ErrConflict)
	a.is(Current, "id=x", "k=1")
	if n := dataKeys(t, cluster); n != 3 {
		t.Errorf("%d keys are left, want 2 records and their marker", n)
	}
	wantError(t, during(func() { wantError(t, b.replace(false, "id=z"), nil) }), store.ErrUnavailable)
	a.becomes(Current, "id=z")
	if n := dataKeys(t, cluster); n != 1 {
		t.Errorf("%d keys are left, want the 1 record", n)
	}
}

// A gateway that dies in a Replace cannot tidy up, and nor can one that is cut off.
func TestAbandonedReplace(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	route := cluster.NewRoute(t)
	a, b := start(t, "a", route.Addresses()), start(t, "b", cluster.Addresses())
	a.must("id=x")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	err := a.Replace(ctx, store.Replacement{If: record("never", ""), Records: func([]byte) store.Records {
		return func(yield func(store.Record, error) bool) {
			for i := 0; yield(record(fmt.Sprintf("%09d", i), "v"), nil); i++ {
				if i == store.MaxBatchRecords {
					route.CutOff()
					cancel()
				}
			}
		}
	}})
	wantError(t, err, store.ErrUnavailable)
	if n := dataKeys(t, cluster); n != store.MaxBatchRecords+2 {
		t.Fatalf("etcd has %d keys, want a batch more than before", n)
	}
	b.must("k=1")
	start(t, "fresh", cluster.Addresses()).is(Current, "id=x", "k=1")
	wantError(t, b.replace(false, "id=x"), nil)
	if n := dataKeys(t, cluster); n != 1 {
		t.Errorf("%d keys are left, want the 1 record", n)
	}
}

func TestQuota(t *testing.T) {
	t.Parallel()
	a := start(t, "a", etcd.Start(t, etcd.Config{Args: []string{"--quota-backend-bytes", "1000000"}}).Addresses())
	a.must("id=x")
	large := "k=" + strings.Repeat("v", 200_000)
	lab.Eventually(t, func() error {
		if err := a.set(large); !errors.Is(err, store.ErrNoSpace) {
			return fmt.Errorf("a change gave %v", err) //nolint:errorlint // it may be nil
		}
		return nil
	})
	wantError(t, a.replace(false, "id=x"), store.ErrNoSpace)
	a.restart()
	a.is(Current, "id=x", large)
}

func TestGroup(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	a, b := start(t, "a", cluster.Addresses()), start(t, "b", cluster.Addresses())
	lists := func(other Gateway) {
		t.Helper()
		lab.Eventually(t, func() error {
			got, err := a.Group(t.Context())
			if want := []Gateway{{Name: "a", Self: true, Up: true}, other}; err == nil && !reflect.DeepEqual(got, want) {
				err = fmt.Errorf("the group is %+v, want %+v", got, want)
			}
			return err
		})
	}
	a.must("id=x")
	lists(Gateway{Name: "b", Up: true, Format: 1, instance: "b"})
	b.stop()
	a.must("k=1")
	a.must("k=2")
	lists(Gateway{Name: "b", Lag: 2, Format: 1, instance: "b"})
	b.cfg.Instance = "rebuilt"
	b.restart()
	lists(Gateway{Name: "b", Up: true, Format: 1, instance: "rebuilt"})
}

func FuzzMarker(f *testing.F) {
	f.Add(`{"layout":1,"generation":2,"serial":3,"token":"t","previous":"p","namespaces":["n"]}`)
	f.Add(`{"layout":2}`)
	f.Add(`null`)
	f.Fuzz(func(t *testing.T, value string) {
		m, err := decodeMarker(&mvccpb.KeyValue{Value: []byte(value)})
		if err != nil {
			if !isDivergence(err) {
				t.Errorf("an error of no known kind: %v", err)
			}
			return
		}
		if again, err := decodeMarker(&mvccpb.KeyValue{Value: encode(m)}); err != nil || m.isZero() || !reflect.DeepEqual(again, m) {
			t.Errorf("%+v came back as %+v: %v", m, again, err)
		}
	})
}
