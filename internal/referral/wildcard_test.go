package referral

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
)

// askWildcards returns a function that tells what a client finds at a path.
func askWildcards(t *testing.T, r *rig, minor uint32) func(path string) string {
	client, err := nfsclient.Dial(t.Context(), r.nfs, nfsclient.Options{Minor: minor})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	return func(path string) string {
		result, err := client.Resolve(t.Context(), pathname.MustParse(path))
		switch {
		case errors.Is(err, nfsproto.ErrNoEnt):
			return "nothing"
		case err != nil:
			return err.Error()
		case !result.Referral:
			return "directory"
		}
		text := result.Root.String() + " ->"
		for _, l := range result.Locations {
			text += fmt.Sprintf(" %s:%s", l.Servers[0], l.Path)
		}
		return text
	}
}

const wildcardManifest = `version = 1
directories = ['/home/shared']
junction = [
  {path = '/home/*', locations = ['127.0.0.2:/home/&']},
  {path = '/home/ann', locations = ['127.0.0.3:/R&D']},
  {path = '/home/.own', locations = ['127.0.0.3:/own']},
  {path = '/twice/*', locations = ['127.0.0.2:/&/&-&', '127.0.0.3:/&']},
  {path = '/dots/*', locations = ['127.0.0.2:/home/.&']},
  {path = '/long/*', locations = ['127.0.0.2:/&.d']},
  {path = '/deep/*', locations = ['127.0.0.2:/&/&/&/&/&/&/&/&/&/&/&/&/&/&/&/&/&', '127.0.0.2:/&/&/&/&/&/&/&/&/&/&/&/&/&/&/&/&']},
]`

func startWildcardRig(t *testing.T) *rig {
	r := startRig(t, nil)
	m, _, err := manifest.Parse("f", wildcardManifest)
	r.must(err)
	steps, _, err := m.Plan(r.Namespace, manifest.Merge)
	r.must(err)
	for _, step := range steps {
		r.change(func(tx *namespace.Tx) error {
			_, err := step.Run(tx)
			return err
		})
	}
	return r
}

func TestWildcardAnswers(t *testing.T) {
	r := startWildcardRig(t)
	long := strings.Repeat("n", pathname.MaxName)
	for minor := range uint32(3) {
		ask := askWildcards(t, r, minor)
		for path, want := range map[string]string{
			"/home/bob":       "/home/bob -> 127.0.0.2:/home/bob",
			"/home/bob/x":     "/home/bob -> 127.0.0.2:/home/bob",
			"/home/ann":       "/home/ann -> 127.0.0.3:/R&D",
			"/home/shared":    "directory",
			"/home/shared/x":  "nothing",
			"/home/.git":      "nothing",
			"/home/.own":      "/home/.own -> 127.0.0.3:/own",
			"/home/*":         "nothing",
			`/home/a&$1 \1%s`: `/home/a&$1 \1%s -> 127.0.0.2:/home/a&$1 \1%s`,
			"/home/h:é":       "/home/h:é -> 127.0.0.2:/home/h:é",
			"/twice/&":        "/twice/& -> 127.0.0.2:/&/&-& 127.0.0.3:/&",
			"/dots/x":         "/dots/x -> 127.0.0.2:/home/.x",
			"/home/" + long:   "/home/" + long + " -> 127.0.0.2:/home/" + long,
			// A location that the name makes too long is dropped, and the others stay.
			"/twice/" + long: "/twice/" + long + " -> 127.0.0.3:/" + long,
			"/long/" + long:  "/long/" + long + " ->",
			"/deep/" + long:  "/deep/" + long + " ->",
		} {
			if got := ask(path); got != want {
				t.Errorf("4.%d: %.40s gave %.300q, want %.300q", minor, path, got, want)
			}
		}
	}
}

func TestWildcardNamesAreNotKept(t *testing.T) {
	r := startWildcardRig(t)
	ask := askWildcards(t, r, 1)
	const names, padding = 4000, 200
	heapAfter := func(first int) int64 {
		for i := first; i < first+names; i++ {
			path := fmt.Sprintf("/home/%0*d", padding, i)
			if got := ask(path); !strings.HasSuffix(got, ":"+path) {
				t.Fatal(got)
			}
		}
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // which empties the pools
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	summary, warm := r.Namespace.Summary(), heapAfter(0)
	if grown := heapAfter(names) - warm; grown > names*padding/4 || r.Namespace.Summary().Head != summary.Head {
		t.Errorf("%d more bytes after %d more names; the namespace went from %+v to %+v", grown, names, summary, r.Namespace.Summary())
	}
}
