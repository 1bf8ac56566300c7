package referral

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/census"
	"github.com/fedgate/fedgate/internal/referral/rank"
)

var loopback = netip.MustParseAddr("127.0.0.1")

// TestAdvice describes locations, in their stored order, by words: rw or ro, down or drained,
// same for the same storage, tie for the order of the one before, and own for the mount's.
func TestAdvice(t *testing.T) {
	for _, c := range []struct {
		locations string
		want      pathinfo.Advice
	}{
		{"rw own, ro", pathinfo.Stay},
		{"rw own down", pathinfo.Stay},
		{"rw down, ro own down", pathinfo.Stay},
		{"ro, ro tie own", pathinfo.Stay},
		{"ro own, ro tie", pathinfo.Stay},
		{"ro own drained, ro down", pathinfo.Stay},
		{"keep rw down, ro own", pathinfo.Stay},
		{"keep rw own down, ro", pathinfo.Stay},

		{"rw own down, rw", pathinfo.Pinned},
		{"rw own drained, rw", pathinfo.Pinned},
		{"rw own down same, rw", pathinfo.Pinned},
		{"rw own down, rw, ro", pathinfo.Pinned},

		{"rw own down same, rw same", pathinfo.Leave},
		{"rw own drained same, rw same", pathinfo.Leave},
		{"rw own down mounted-ro, rw", pathinfo.Leave},
		{"rw own down, ro", pathinfo.Leave},
		{"ro own down, ro", pathinfo.Leave},
		{"ro own down, ro drained", pathinfo.Leave},
		{"rw down, rw, ro own down", pathinfo.Leave},

		{"rw, ro own", pathinfo.MoveBack},
		{"rw down same, rw same, ro own", pathinfo.MoveBack},
		{"rw down, rw, ro own", pathinfo.MoveIfIdle}, // its writes may be on the first
		{"rw, rw own", pathinfo.MoveIfIdle},
		{"ro, ro own", pathinfo.MoveIfIdle},
	} {
		var (
			fsls     []fedfs.FSL
			own      int
			order    uint8
			describe = strings.Split(c.locations, ",")
			has      = func(i int, word string) bool { return strings.Contains(" "+describe[i]+" ", " "+word+" ") }
		)
		for i := range describe {
			var fsl fedfs.FSL
			fsl.Location, _ = fedfs.ParseLocation(fmt.Sprintf("127.0.0.%d:/a", i+1))
			if !has(i, "tie") {
				order++
			}
			if fsl.Writable, fsl.ReadOrder, fsl.WriteOrder = has(i, "rw"), order, order; has(i, "same") {
				fsl.ClassSimul = 1
			}
			if fsls = append(fsls, fsl); has(i, "own") {
				own = i
			}
		}
		var offers []offer
		var mounted offer
		for _, p := range (rank.Policy{KeepWritableFirst: has(0, "keep")}).Order(nil, fsls, loopback, func(i int) rank.Standing {
			return rank.Standing{Down: has(i, "down"), Drained: has(i, "drained")}
		}) {
			if offers = append(offers, offer{Place: p, Info: &fsls[p.Index].Info}); p.Index == own {
				mounted = offers[len(offers)-1]
			}
		}
		if got := advise(offers, mounted, has(own, "mounted-ro")); got != c.want {
			t.Errorf("%s: advice %d, want %d", c.locations, got, c.want)
		}
	}
}

func (r *rig) report(f pathinfo.Follower, mounts ...pathinfo.Mount) (pathinfo.Epoch, []pathinfo.Verdict) {
	return r.Report(r.t.Context(), loopback, pathinfo.Page{Follower: f, First: true, Last: true, Mounts: mounts})
}

func TestVerdictsKnowAMountsLocation(t *testing.T) {
	r := startRig(t, nil)
	r.junction("/a", r.fsls("n7.test:/x"))
	r.junction("/port", r.fsls("nfs://n7.test:2050//x"))
	r.junction("/nameless", r.fsls("gone.test:/x"))
	r.junction("/home/*", r.fsls("n7.test:/home/&"))
	for _, text := range []string{"n7.test", "n7.test:2050", "gone.test"} {
		server, _ := fedfs.ParseServer(text)
		r.Names.Await(t.Context(), server)
	}
	for _, c := range []struct {
		path, from string
		referral   bool
		to         string // empty for Stay
	}{
		{"/a", "n7.test:/x", true, ""},
		{"/a", "127.0.0.7:/x", true, ""},
		{"/a", "127.0.0.8:/x", true, "n7.test:/x"},
		{"/a", "n8.test:/x", false, "n7.test:/x"},
		{"/a", "n7.test:/y", true, "n7.test:/x"},
		{"/port", "127.0.0.7:/x", true, ""},
		{"/port", "nfs://n7.test:2050//x", false, ""},
		{"/port", "n7.test:/x", false, "nfs://n7.test:2050//x"},
		{"/nameless", "127.0.0.7:/x", true, ""},
		{"/home/ann", "n7.test:/home/ann", true, ""},
		{"/home/ann", "n8.test:/home/ann", true, "n7.test:/home/ann"},
		{"/home", "n8.test:/home", true, ""},
		{"/removed", "n8.test:/x", true, ""},
	} {
		m := pathinfo.Mount{Path: pathname.MustParse(c.path), Location: r.fsls(c.from)[0].Location, Referral: c.referral}
		_, verdicts := r.report(pathinfo.Follower{}, m)
		if v := verdicts[0]; c.to == "" && v.Advice != pathinfo.Stay || c.to != "" && v != (pathinfo.Verdict{Advice: pathinfo.Replaced, To: r.fsls(c.to)[0].Location}) {
			t.Errorf("%+v: got %v", c, v)
		}
	}
}

func TestEpochMovesWithChanges(t *testing.T) {
	r := startRig(t, nil)
	f := pathinfo.Follower{ID: uuid.New(), Serial: 1}
	if _, known := r.Poll(loopback, f); known {
		t.Fatal("a follower is known before it reports")
	}
	for name, change := range map[string]func(){
		"a junction": func() { r.junction("/a", r.fsls("127.0.0.7:/x")) },
		"the policy": func() { r.SetPolicy(Policy{Policy: rank.Policy{PreferRead: true}}) },
		"LDAP":       func() { r.Reconsider() }, // of the engine that runs then
		"a restart":  r.restart,
	} {
		before, _ := r.report(f)
		if _, known := r.Poll(loopback, f); !known {
			t.Fatal("a follower is not known after it has reported")
		}
		change()
		if after, _ := r.Poll(loopback, f); after == before {
			t.Errorf("%s did not move the epoch", name)
		}
	}
}

func TestCensusOutlastsAStop(t *testing.T) {
	r := startRig(t, func(cfg *Config) { cfg.CensusFile = filepath.Join(t.TempDir(), "clients.json") })
	r.junction("/a", r.fsls("127.0.0.7:/x", "127.0.0.8:/x"))
	r.explained("/a", "127.0.0.2") // which is no client
	r.ask("/a")
	later := func() census.View { return r.Census.View(time.Now().Add(time.Minute), time.Hour) }
	r.restart()
	if clients := census.Merge(later()); len(clients) != 1 || clients[0].Address != loopback || clients[0].Server.Host() != "127.0.0.7" || later().Doubt(time.Hour) != "" {
		t.Fatalf("after a stop: %v, %q", clients, later().Doubt(time.Hour))
	}
	crashed := Start(r.cfg) // it finds what a killed gateway leaves
	defer crashed.Close()
	if doubt := crashed.Census.View(time.Now().Add(time.Minute), time.Hour).Doubt(time.Hour); !strings.Contains(doubt, "too young") {
		t.Fatalf("after a crash: %q", doubt)
	}
}
