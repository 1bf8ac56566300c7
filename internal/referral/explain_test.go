package referral

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/wirename"
)

func TestExplainFollowsThePathAsAClient(t *testing.T) {
	r := startRig(t, nil)
	r.junction("/proj/a", r.fsls("127.0.0.2:/a"))
	r.junction("/home/*", r.fsls("127.0.0.2:/home/&", "127.0.0.3:/"+strings.Repeat("&", 100)))
	r.change(func(tx *namespace.Tx) error {
		fsn, root := fedfs.FSN{UUID: uuid.New(), NSDB: fedfs.Builtin()}, pathname.MustParse("/.domainroot/example.test/sub")
		err := errors.Join(tx.AddDomain("example.test"), tx.Mkdir(root), tx.PutBuiltin(fsn.UUID, &fedfs.Fileset{FSLs: r.fsls("127.0.0.4:/r", "127.0.0.5:/r")}))
		if err == nil {
			_, err = tx.SetReplication(root, fsn)
		}
		return err
	})
	for path, want := range map[string][2]string{
		"/proj/a":                       {"junction /proj/a /", "127.0.0.2:/a"},
		"/proj/a/b/c":                   {"junction /proj/a /b/c", "127.0.0.2:/a"},
		"/home/bob/x":                   {"wildcard /home/bob /x", "127.0.0.2:/home/bob"},
		"/proj":                         {"directory / /proj", ""},
		"/":                             {"directory / /", ""},
		"/.domainroot/example.test/sub": {"directory /.domainroot/example.test /sub", "127.0.0.4:/.domainroot/example.test 127.0.0.5:/.domainroot/example.test"},
	} {
		if e := r.explained(path, "127.0.0.1"); fmt.Sprint(e.Kind, " ", e.Root, " ", e.Rest) != want[0] {
			t.Errorf("%s: got %+v", path, e)
		}
		r.wantSent(path, want[1])
	}
	if why := r.explained("/home/bob", "::1").Places[1].Omitted; !strings.Contains(why, "not valid") {
		t.Errorf("the location is left out because %q", why)
	}
	for _, path := range []string{"/none", "/proj/none/a", "/home/*", "/home/.hidden"} {
		_, err := r.Explain(t.Context(), ExplainRequest{Path: pathname.MustParse(path), Client: netip.IPv6Loopback()})
		if !errors.Is(err, namespace.ErrNotFound) {
			t.Errorf("%s: got %v", path, err)
		}
	}
}

// Each call of sent compares explain's cuts with those on the wire.
func TestExplainShowsWhatIsCut(t *testing.T) {
	r := startRig(t, func(cfg *Config) { cfg.Policy.Form = wirename.AsBoth })
	cuts := func(path string, locations ...string) (got []Cut) {
		r.junction(path, r.fsls(locations...))
		r.sent(path)
		for _, place := range r.explained(path, "127.0.0.1").Places {
			for _, entry := range place.Entries {
				got = append(got, entry.Cut)
			}
		}
		return got
	}
	got := cuts("/many", "n1.test:/", "n2.test:/", "n3.test:/", "n4.test:/", "127.0.0.5:/", "n6.test:/")
	if want := append(make([]Cut, 10), CutByCount); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}

	long := strings.Repeat("/"+strings.Repeat("n", 252), 15)
	if got := cuts("/huge", "127.0.0.2:"+long+long[:250], "127.0.0.3:/"); !slices.Equal(got, []Cut{CutBySize, ""}) {
		t.Errorf("got %q", got)
	}
	seen := map[string]bool{}
	for size := 100; size < 200; size += 4 {
		seen[fmt.Sprintf("%q", cuts(fmt.Sprint("/", size), "127.0.0.2:"+long, "127.0.0.3:"+long[:size], "127.0.0.4:/"))] = true
	}
	if len(seen) != 3 || !seen[`["" "" ""]`] || !seen[`["" "" "size"]`] || !seen[`["" "size" "size"]`] {
		t.Errorf("saw %v", seen)
	}
}
