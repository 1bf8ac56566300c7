package statuspage

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// siteOf returns a site whose namespace has these junctions, made in this order.
func siteOf(t testing.TB, paths []string) *site {
	store, err := boltstore.Open(filepath.Join(t.TempDir(), "store"))
	must(t, err)
	t.Cleanup(func() { must(t, store.Close()) })
	ns, err := namespace.Open(t.Context(), namespace.Config{Store: store})
	must(t, err)
	location, _ := fedfs.ParseLocation("127.0.0.2:/Export")
	fsls, _ := fedfs.AppendWritable(nil, []fedfs.Location{location}, false)
	fsn := fedfs.FSN{UUID: uuid.New(), NSDB: fedfs.Builtin()}
	_, err = ns.UpdateEach(t.Context(), len(paths), func(tx *namespace.Tx, i int) error {
		path := pathname.MustParse(paths[i])
		parent, _ := path.Split()
		if i == 0 {
			must(t, tx.PutBuiltin(fsn.UUID, &fedfs.Fileset{FSLs: fsls}))
		}
		must(t, tx.Mkdir(parent))
		return tx.AddJunction(path, fsn)
	})
	must(t, err)
	return &site{Config: Config{Namespace: ns, Server: func(fedfs.Server) referral.ServerState { return referral.ServerState{} }}}
}

// search follows a search from the root to its end, and returns what it found and in how many requests.
func (s *site) search(query string, budget int) (found []string, requests int) {
	for after := "/"; after != ""; requests++ {
		v := browseView{Query: query}
		s.fill(&v, s.Namespace.Root(), pathname.MustParse(after).Components(), budget)
		for _, row := range v.Rows {
			found = append(found, row.Path)
		}
		after = v.After
	}
	return found, requests
}

func TestSearchGoesOnWhereItPaused(t *testing.T) {
	s := siteOf(t, []string{"/b/x/1", "/b/x/2", "/b/*", "/a/x", "/b!", "/c/d/e/x"})
	const entries = 12
	for budget := 1; budget <= entries; budget++ {
		got, requests := s.search("/X", budget)
		if want := []string{"/a/x", "/b/x", "/b/x/1", "/b/x/2", "/c/d/e/x"}; !slices.Equal(got, want) || requests != (entries+budget-1)/budget {
			t.Errorf("with a budget of %d: %q in %d requests", budget, got, requests)
		}
	}
}

func TestLargeDirectory(t *testing.T) {
	paths := []string{"/*"}
	for i := range maxSorted + 1 {
		paths = append(paths, fmt.Sprintf("/%d", maxSorted-i))
	}
	s := siteOf(t, paths)
	if got, _ := s.search("", maxSearched); !slices.Equal(got, paths) {
		t.Errorf("listed %d of %d, starting with %q", len(got), len(paths), got[:3])
	}
	if got, _ := s.search("", 1); !slices.Equal(got, paths) {
		t.Errorf("one at a time, listed %d of %d", len(got), len(paths))
	}
}

// BenchmarkSearch is the most work that one request can cause.
func BenchmarkSearch(b *testing.B) {
	paths := make([]string, maxSearched+1)
	for i := range paths {
		paths[i] = fmt.Sprintf("/home/user%d", i)
	}
	s := siteOf(b, paths)
	for b.Loop() {
		s.fill(&browseView{Query: "nothing"}, s.Namespace.Root(), nil, maxSearched)
	}
}
