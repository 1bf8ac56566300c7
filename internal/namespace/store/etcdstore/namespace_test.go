package etcdstore_test

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/statedir"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
	"github.com/fedgate/fedgate/internal/pathname"
)

func open(t testing.TB, cluster *etcd.Cluster, prefix string) (*namespace.Namespace, error) {
	st, err := etcdstore.Open(t.Context(), statedir.Meaning(etcdstore.Config{
		Members: cluster.Addresses(), Prefix: prefix, Copy: filepath.Join(t.TempDir(), "copy"),
	}))
	if err != nil {
		return nil, err
	}
	t.Cleanup(func() { _ = st.Close() })
	return namespace.Open(t.Context(), namespace.Config{Store: st})
}

func TestStartingTogether(t *testing.T) {
	t.Parallel()
	cluster := etcd.Start(t, etcd.Config{})
	for round := range 5 {
		ids := make([]uuid.UUID, 4)
		var starts sync.WaitGroup
		for i := range ids {
			starts.Go(func() {
				if ns, err := open(t, cluster, strconv.Itoa(round)); err != nil {
					t.Error(err)
				} else {
					ids[i] = ns.ID()
				}
			})
		}
		starts.Wait()
		for _, id := range ids {
			if id != ids[0] || id == uuid.Nil {
				t.Fatalf("the gateways have the namespaces %v", ids)
			}
		}
	}
}

// addJunctions makes n junctions with two locations each.
func addJunctions(b *testing.B, ns *namespace.Namespace, n int) {
	_, err := ns.UpdateEach(b.Context(), n, func(tx *namespace.Tx, i int) error {
		path := pathname.MustParse(fmt.Sprintf("/home/%d/user%d", i/1000, i))
		dir, _ := path.Split()
		fsn, fileset := fedfs.FSN{UUID: uuid.New(), NSDB: fedfs.Builtin()}, &fedfs.Fileset{}
		for _, server := range []string{"127.0.0.2", "127.0.0.3"} {
			location, _ := fedfs.ParseLocation(server + ":" + path.String())
			fileset.FSLs = append(fileset.FSLs, fedfs.FSL{UUID: uuid.New(), Location: location})
		}
		return cmp.Or(tx.Mkdir(dir), tx.PutBuiltin(fsn.UUID, fileset), tx.AddJunction(path, fsn))
	})
	if err != nil {
		b.Fatal(err)
	}
}

// BenchmarkNamespace works on three members, with FEDGATE_TEST_JUNCTIONS junctions or 50,000.
// All share this machine, so it does the work of four.
func BenchmarkNamespace(b *testing.B) {
	junctions, err := strconv.Atoi(cmp.Or(os.Getenv("FEDGATE_TEST_JUNCTIONS"), "50000"))
	if err != nil {
		b.Fatal(err)
	}
	cluster := etcd.Start(b, etcd.Config{Members: 3})
	prefix := ""
	join := func(b *testing.B) *namespace.Namespace {
		ns, err := open(b, cluster, prefix)
		if err != nil {
			b.Fatal(err)
		}
		return ns
	}
	b.Run("add", func(b *testing.B) {
		for b.Loop() {
			prefix = uuid.NewString()[:8]
			addJunctions(b, join(b), junctions)
		}
	})
	b.Run("load", func(b *testing.B) {
		for b.Loop() {
			if got := join(b).Summary().Junctions; got != junctions {
				b.Fatalf("loaded %d junctions", got)
			}
		}
	})
	b.Run("one change, seen on another gateway", func(b *testing.B) {
		prefix = "small"
		here, there := join(b), join(b)
		for b.Loop() {
			path := pathname.MustParse("/" + uuid.NewString())
			if err := here.Update(b.Context(), func(tx *namespace.Tx) error { return tx.Mkdir(path) }); err != nil {
				b.Fatal(err)
			}
			lab.Eventually(b, func() error {
				_, err := there.Find(path)
				return err
			})
		}
	})
}
