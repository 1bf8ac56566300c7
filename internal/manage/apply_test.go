package manage

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
)

func (r rig) run(operation func(context.Context, ApplyRequest, func(ApplyEvent) error) error, mode manifest.Mode, m *manifest.Manifest) (changes []manifest.Change, err error) {
	err = operation(context.Background(), ApplyRequest{Mode: mode, Manifest: *m}, func(e ApplyEvent) error {
		changes = append(changes, e.Changes...)
		return nil
	})
	return changes, err
}

func (r rig) prune(t rapid.TB, m *manifest.Manifest) []manifest.Change {
	changes, err := r.run(r.Apply, manifest.Prune, m)
	if err != nil {
		t.Fatal(err)
	}
	return changes
}

func (r rig) text(t rapid.TB) string {
	var text strings.Builder
	m, err := r.Export(context.Background(), ExportRequest{})
	if err = errors.Join(err, m.Write(&text)); err != nil {
		t.Fatal(err)
	}
	return text.String()
}

func (r rig) nodes() map[pathname.Path]*namespace.Node {
	nodes := map[pathname.Path]*namespace.Node{}
	for n := range r.ns.Root().Walk() {
		nodes[n.Path()] = n
	}
	return nodes
}

func manifestFrom(t rapid.TB, text string) *manifest.Manifest {
	m, _, err := manifest.Parse("f", text)
	if err != nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	return m
}

// junctionTables returns n junctions, with paths from a format.
func junctionTables(format string, n int) (text string) {
	for i := range n {
		text += fmt.Sprintf("[[junction]]\npath = '"+format+"'\nlocations = ['h:/%d']\n", i, i)
	}
	return text
}

// drawManifest draws from so few names that two manifests meet in every way.
func drawManifest(t *rapid.T) *manifest.Manifest {
	pick := func(choices ...string) string { return rapid.SampledFrom(choices).Draw(t, "") }
	m := &manifest.Manifest{Version: manifest.Version}
	used := map[string]bool{}
	contents := func() manifest.Contents {
		return manifestFrom(t, "version = 1\n[[junction]]\npath = '/x'\n"+pick(
			"locations = ['a:/x']", "locations = ['a:/x', 'b:/x']", "locations = ['b:/x', 'a:/x']\nspread = true\nttl = 1",
			"descriptions = ['d']\n[[junction.location]]\nat = 'a:/x'\nwritable = false")).Junctions[0].Contents
	}
	entry := func(path string) manifest.Entry {
		e := manifest.Entry{Path: pathname.MustParse(path)}
		switch target := pick("own", "one", "two", "localhost:1", "builtin"); target {
		case "own":
			e.Contents = contents()
		case "one", "two":
			if e.Fileset = target; !used[target] {
				m.Filesets = append(m.Filesets, manifest.Fileset{Name: target, Contents: contents()})
			}
			used[target] = true
		default:
			nsdb, _ := fedfs.ParseNSDBName(target)
			e.UUID, e.NSDB = new(manifest.FilesetFSN("elsewhere").UUID), &nsdb
			if !nsdb.IsBuiltin() {
				m.NSDBs = []manifest.NSDB{{Name: fedfs.NSDBURL{NSDBName: nsdb}, FollowReferrals: rapid.Bool().Draw(t, "")}}
			}
		}
		return e
	}
	var fill func(dir string, depth int)
	fill = func(dir string, depth int) {
		for _, name := range []string{"/*", "/a", "/b"} {
			if kind := pick("none", "junction", "directory"); kind == "junction" {
				m.Junctions = append(m.Junctions, entry(dir+name))
			} else if kind == "directory" && name != "/*" && depth > 0 {
				m.Directories = append(m.Directories, pathname.MustParse(dir+name))
				fill(dir+name, depth-1)
			}
		}
	}
	roots := []string{""}
	if rapid.Bool().Draw(t, "domain") {
		m.Domains, roots = []string{"example.com"}, append(roots, "/.domainroot/example.com")
	}
	for i, root := range roots {
		if fill(root, 2-i); rapid.Bool().Draw(t, "replicated") {
			m.Replications = append(m.Replications, entry(root+"/"))
		}
	}
	networks := rapid.Permutation([]string{"10.0.0.0/8", "10.1.0.0/16", "fd00::/8"}).Draw(t, "networks")
	for i, name := range rapid.SliceOfDistinct(rapid.SampledFrom([]string{"x", "y", "z"}), rapid.ID).Draw(t, "sites") {
		site := manifest.Site{Name: name, Networks: []netip.Prefix{netip.MustParsePrefix(networks[i])}}
		if i > 0 && rapid.Bool().Draw(t, "cost") {
			site.Costs = map[string]uint32{m.Sites[0].Name: rapid.Uint32Range(0, 1).Draw(t, "")}
		}
		m.Sites = append(m.Sites, site)
	}
	m.Drained = rapid.SliceOfDistinct(rapid.SampledFrom([]string{"A", "::1"}), rapid.ID).Draw(t, "drained")
	return m
}

// Whatever a gateway held before, it ends up as one that held nothing.
func TestApplyReachesAnyState(t *testing.T) {
	used, fresh := startRig(t), startRig(t)
	empty := &manifest.Manifest{Version: manifest.Version}
	next := rapid.Custom(drawManifest)
	for seed := range 60 {
		m := next.Example(seed)
		before, old := used.nodes(), used.text(t)
		planned, err := used.run(used.Plan, manifest.Prune, m)
		if err != nil || used.text(t) != old {
			t.Fatalf("seed %d: the plan failed or changed something: %v", seed, err)
		}
		made := used.prune(t, m)
		if !slices.EqualFunc(planned, made, func(a, b manifest.Change) bool { return a.Action == b.Action && a.Name == b.Name }) {
			t.Fatalf("seed %d: planned %v, made %v", seed, planned, made)
		}
		for path, n := range used.nodes() {
			if was := before[path]; was != nil && (was.IsJunction() == n.IsJunction()) != (was.ID() == n.ID()) {
				t.Fatalf("seed %d: %s had the id %d, and has %d", seed, path, was.ID(), n.ID())
			}
		}
		text := used.text(t)
		if again := slices.Concat(used.prune(t, m), used.prune(t, manifestFrom(t, text))); len(again) > 0 {
			t.Fatalf("seed %d: a second run made %v", seed, again)
		}
		for _, from := range []*manifest.Manifest{m, manifestFrom(t, text)} {
			fresh.prune(t, empty)
			if fresh.prune(t, from); fresh.text(t) != text {
				t.Fatalf("seed %d: got\n%s\nbut from nothing\n%s", seed, text, fresh.text(t))
			}
		}
	}
}

func TestChangedJunctionKeepsItsUUIDs(t *testing.T) {
	r := startRig(t)
	const head = "version = 1\n[[junction]]\npath = '/a'\n"
	r.prune(t, manifestFrom(t, head+"locations = ['a:/x']"))
	fsn, old, _ := r.ns.Root().Child("a").Target()
	r.prune(t, manifestFrom(t, head+"locations = ['b:/x', 'a:/x']"))
	if got, now, _ := r.ns.Root().Child("a").Target(); got != fsn || now.FSLs[1].UUID != old.FSLs[0].UUID {
		t.Errorf("%v with %v became %v with %v", fsn, old, got, now)
	}
}

// Each step is committed alone here, which shows clients the most that they could see.
func TestNoEntryVanishesForAMoment(t *testing.T) {
	const maxSwept = 64 // as many as the planner lets go in one step
	r := startRig(t)
	const one = "[[junction]]\nlocations = ['h:/']\npath = "
	r.prune(t, manifestFrom(t, "version = 1\n"+junctionTables("/d/%d", maxSwept)+one+"'/j'"))
	steps, _, err := manifestFrom(t, "version = 1\n"+one+"'/j/x'\n"+one+"'/d'").Plan(r.ns, manifest.Prune)
	if err != nil || len(steps) == 0 {
		t.Fatal(len(steps), err)
	}
	for i := range steps {
		if _, err := r.applyBatch(t.Context(), r.begin(t.Context()), steps[i:i+1]); err != nil {
			t.Fatal(err)
		}
		d, j := r.ns.Root().Child("d"), r.ns.Root().Child("j")
		if d == nil || j == nil || !d.IsJunction() && d.Len() != maxSwept || !j.IsJunction() && j.Len() != 1 {
			t.Fatalf("after %v: %v", steps[i].Changes, slices.Collect(maps.Keys(r.nodes())))
		}
	}
}

func TestLargeChangesFitTheirCommits(t *testing.T) {
	r := startRig(t)
	r.prune(t, manifestFrom(t, "version = 1\n"+junctionTables("/d/%d/j", 1500)+junctionTables("/e/%d", 1500)))
	r.prune(t, manifestFrom(t, "version = 1\n[[junction]]\npath = '/e'\nlocations = ['h:/']"))
	if got := r.ns.Summary(); got.Junctions != 1 || got.Directories != 1 {
		t.Errorf("got %+v", got)
	}
}

func TestImportRechecksAndCanBeFinished(t *testing.T) {
	r := startRig(t)
	const total = 3 * batchChanges
	m := manifestFrom(t, "version = 1\n"+junctionTables("/%d", total))
	steps, _, err := m.Plan(r.ns, manifest.Import)
	if err != nil {
		t.Fatal(err)
	}
	// Between the plan and its steps, someone takes a path of the second batch.
	r.prune(t, manifestFrom(t, "version = 1\n[[junction]]\npath = '/300'\nlocations = ['other:/']"))
	made, err := r.applyBatch(t.Context(), r.begin(t.Context()), steps)
	if err == nil || !strings.Contains(err.Error(), `"/300" conflicts`) || len(made) == 0 || r.ns.Summary().Junctions != len(made)+1 {
		t.Fatalf("%d made, of %d junctions: %v", len(made), r.ns.Summary().Junctions, err)
	}
	rest, err := r.run(r.Apply, manifest.Import, m)
	if err != nil || len(made)+len(rest) != total-1 {
		t.Errorf("%d and %d made: %v", len(made), len(rest), err)
	}
	if _, f, _ := r.ns.Root().Child("300").Target(); f.FSLs[0].Location.String() != "other:/" {
		t.Errorf("overwritten with %v", f.FSLs)
	}
}

func TestOneFaultStopsEverything(t *testing.T) {
	r := startRig(t)
	const junction = "[[junction]]\nlocations = ['h:/']\npath = "
	r.prune(t, manifestFrom(t, "version = 1\n"+junction+"'/full/j'\n[[site]]\nname = 'old'\nnetworks = ['10.0.0.0/8']"))
	before, deep := r.text(t), strings.Repeat("/"+strings.Repeat("n", 250), 10)
	for table, want := range map[string]string{
		junction + "'/full'":                                                  `f:5: the directory "/full" is not empty; --prune`,
		junction + "'/full/j/x'":                                              `f:5: "/full/j/x" is below the junction "/full/j"`,
		junction + "'/*/x'":                                                   "reserved for wildcard",
		junction + "'/.domainroot/a.test/x'":                                  `add the domain "a.test" first`,
		"[[replication]]\npath = '/full'\nlocations = ['h:/']":                "only / and domain roots",
		"[[junction]]\npath = '" + deep + "'\nlocations = ['h:" + deep + "']": "4,096 bytes",
		"[[junction]]\npath = '/l'\nnsdb = 'localhost'\nfsn = '" + strings.Repeat("1", 32) + "'": "no connection parameters",
		"[[nsdb]]\nname = 'localhost'\nca = 'x'":                                                 "PEM",
		"[[site]]\nname = 'a b'":                                                                 "not a site name",
		"[[site]]\nname = 'new'\nnetworks = ['10.0.0.0/8']":                                      `exists already in site "old"`,
		"[[site]]\nname = 'a'\ncosts = {b = 1}\n[[site]]\nname = 'b'\ncosts = {a = 2}":           "both 1 and 2",
	} {
		_, err := r.run(r.Apply, manifest.Merge, manifestFrom(t, "version = 1\n"+junction+"'/first'\n"+table))
		if err == nil || !strings.Contains(err.Error(), want) || r.text(t) != before {
			t.Errorf("%.80s: got %.300v, want %s and no change", table, err, want)
		}
	}
}
