package referral

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/referral/rank"
	"github.com/fedgate/fedgate/internal/referral/wirename"
	"github.com/fedgate/fedgate/nfs4"
)

func probeQuickly(cfg *Config) {
	cfg.Health.Interval, cfg.ProbeTimeout = 20*time.Millisecond, time.Second
}

func (r *rig) awaitHealth(s fedfs.Server, want health.State) {
	r.t.Helper()
	lab.Eventually(r.t, func() error {
		if got := r.Server(s); got.State != want {
			return fmt.Errorf("got %+v, want %s", got, want)
		}
		return nil
	})
}

func (r *rig) wantPaths(path, want string) {
	r.t.Helper()
	var got string
	for _, location := range r.sent(path) {
		_, rest, _ := strings.Cut(location, "/")
		got += "/" + rest
	}
	if got != want {
		r.t.Fatalf("%s: got %s, want %s", path, got, want)
	}
}

func (r *rig) query(path string) nfs4.Query {
	n, err := r.Namespace.Find(pathname.MustParse(path))
	r.must(err)
	return nfs4.Query{Node: node{n}, Client: netip.MustParseAddr("127.0.0.1")}
}

func (r *rig) ldapJunction(path string, fsn fedfs.FSN) {
	r.change(func(tx *namespace.Tx) error {
		if err := tx.SetNSDB(fsn.NSDB, fedfs.NSDBParams{}); err != nil {
			return err
		}
		return edit.Junction(tx, pathname.MustParse(path), fsn)
	})
}

func TestHungServerGoesLast(t *testing.T) {
	t.Parallel()
	master, mirror, alone := startProbeTarget(t), startProbeTarget(t), startProbeTarget(t)
	r := startRig(t, probeQuickly)
	fsls := r.fsls(master.uri("/master"), mirror.uri("/mirror"))
	fsls[1].Writable = false
	r.junction("/a", fsls)
	r.junction("/alone", r.fsls(alone.uri("/x")))
	r.wantPaths("/a", "/master/mirror")
	r.wantPaths("/alone", "/x")
	r.awaitHealth(master.Server, health.Up)
	healthy := r.ask("/a").Info.Items[0]

	master.hangs.Store(true)
	r.awaitHealth(master.Server, health.Down)
	r.wantPaths("/a", "/mirror/master")
	if got := r.ask("/a").Info.Items[1]; !reflect.DeepEqual(got, healthy) {
		t.Errorf("fs_locations_info has %+v, want what is stored: %+v", got, healthy)
	}
	if p := r.explained("/a", "::1").Places[1]; p.State != LocationDown || p.DecidedBy != "state" || !strings.Contains(p.Health.Reason, "answer") {
		t.Errorf("got %+v", p)
	}
	r.SetPolicy(Policy{Policy: rank.Policy{KeepWritableFirst: true}})
	r.wantPaths("/a", "/master/mirror")
	r.restart()
	r.wantPaths("/a", "/mirror/master")

	mirror.hangs.Store(true)
	r.awaitHealth(mirror.Server, health.Down)
	r.wantPaths("/a", "/master/mirror")
	mirror.hangs.Store(false)
	r.awaitHealth(mirror.Server, health.Up)
	r.wantPaths("/a", "/mirror/master")
	if probed := r.Servers(); len(probed) != 3 || alone.calls.Load() == 0 {
		t.Errorf("probing %+v, and a server with no rival %d times", probed, alone.calls.Load())
	}
}

func TestServersFromLDAPAreProbed(t *testing.T) {
	nsdb := slapd.Start(t, slapd.Config{})
	dead, live := startProbeTarget(t), startProbeTarget(t)
	dead.hangs.Store(true)
	r := startRig(t, probeQuickly)
	r.ldapJunction("/a", nsdb.AddFileset(t, 300, dead.uri("/dead"), live.uri("/live")))
	r.ask("/a")
	r.awaitHealth(dead.Server, health.Down)
	r.wantPaths("/a", "/live/dead")

	r.cfg.Health.Interval = time.Hour // probes allocate
	r.restart()
	if got := r.Server(dead.Server); got.State != health.Down {
		t.Errorf("after a restart, before any referral: %+v", got)
	}
	r.wantPaths("/a", "/live/dead")
	r.wantNoAllocation("/a", 2)

	nsdb.Stop(t)
	r.restart()
	r.wantSent("/a", "")
	if e := r.explained("/a", "::1"); e.Error == nil || e.Error.Code != failure.Unavailable {
		t.Errorf("got %+v", e)
	}
}

func TestRefreshBringsNewServersWithoutAReferral(t *testing.T) {
	t.Parallel()
	nsdb := slapd.Start(t, slapd.Config{})
	old, added := startProbeTarget(t), startProbeTarget(t)
	r := startRig(t, probeQuickly)
	fsn := nsdb.AddFileset(t, 2, old.uri("/old"))
	r.ldapJunction("/a", fsn)
	r.wantPaths("/a", "/old")
	nsdb.Load(t, slapd.FSLLDIF(slapd.NCE, fsn.UUID, uuid.New(), added.uri("/added")))
	lab.Eventually(t, func() error {
		if _, err := r.Resolver.Resolve(t.Context(), fsn); err != nil { // has the entry renewed, past the locator
			return err
		}
		if got := r.Server(added.Server); got.State != health.Up {
			return fmt.Errorf("got %+v", got)
		}
		return nil
	})
}

func TestSitesOrderReferrals(t *testing.T) {
	r := startRig(t, nil)
	fsls := r.fsls("127.0.0.9:/none", "127.0.0.2:/far", "n3.test:/near", "127.0.0.2:/noted")
	fsls[3].Notes = &fedfs.Notes{Annotations: []fedfs.Annotation{{Key: "site", Value: "home"}}}
	r.junction("/a", fsls)
	r.wantPaths("/a", "/none/far/near/noted")

	r.site("far", "127.0.0.0/29")
	r.wantPaths("/a", "/far/near/noted/none") // an annotation that names no site counts for nothing
	r.site("near", "::ffff:127.0.0.3/128")
	r.site("home", "127.0.0.1/32")
	r.wantPaths("/a", "/noted/none/far/near")
	r.change(func(tx *namespace.Tx) error { return edit.SiteCost(tx, "near", "home", new(uint32(99))) })
	r.change(func(tx *namespace.Tx) error { return edit.SiteCost(tx, "home", "far", new(uint32(101))) })
	r.wantPaths("/a", "/noted/near/none/far")
	r.restart()
	r.wantPaths("/a", "/noted/near/none/far")

	e := r.explained("/a", "::ffff:127.0.0.3")
	if p := e.Places[1]; e.ClientSite != "near" || p.Site != "home" || p.Cost != 99 || p.DecidedBy != "site" {
		t.Errorf("got %+v", e)
	}
}

func TestDrainCoversNamesAndAddresses(t *testing.T) {
	for _, host := range []string{"N2.test.", "127.0.0.2", "[::ffff:127.0.0.2]", "n2.unused.test"} {
		r := startRig(t, nil)
		r.junction("/a", r.fsls("n2.test:/name", "127.0.0.2:/address", "nfs://n2.test:20049//port", "n3.test:/other"))
		r.wantPaths("/a", "/name/address/port/other")
		r.drain(host, true)
		r.wantPaths("/a", "/other/name/address/port")
		r.restart()
		r.drain(host, true) // changes nothing, but waits for DNS longer than a referral does
		r.wantPaths("/a", "/other/name/address/port")
		r.drain(host, false)
		r.wantPaths("/a", "/name/address/port/other")
	}
}

func TestDrainFromElsewhereLearnsItsAddresses(t *testing.T) {
	r := startRig(t, nil)
	r.junction("/a", r.fsls("127.0.0.2:/x", "127.0.0.3:/y"))
	r.change(func(tx *namespace.Tx) error { return edit.Drain(tx, "n2.test", true) })
	lab.Eventually(t, func() error {
		if first := r.ask("/a").Locations[0]; first.Servers[0] != "127.0.0.3" {
			return fmt.Errorf("%v is first", first)
		}
		return nil
	})
}

func TestLocationForms(t *testing.T) {
	r := startRig(t, func(cfg *Config) { cfg.Policy.Form = wirename.AsBoth })
	r.junction("/a", r.fsls("n2.test:/a", "missing.test:/b", "127.0.0.3:/c", "nfs://n4.test:257//d", "nfs://missing.test:257//e"))
	r.wantSent("/a", "n2.test:/a 127.0.0.2:/a missing.test:/b 127.0.0.3:/c 127.0.0.4.1.1:/d")
	r.SetPolicy(Policy{Form: wirename.AsAddress})
	r.wantSent("/a", "127.0.0.2:/a missing.test:/b 127.0.0.3:/c 127.0.0.4.1.1:/d")
	r.SetPolicy(Policy{})
	r.wantSent("/a", "n2.test:/a missing.test:/b 127.0.0.3:/c 127.0.0.4.1.1:/d")
	if why := r.explained("/a", "127.0.0.1").Places[4].Omitted; !strings.Contains(why, "no such host") {
		t.Errorf("the location is left out because %q", why)
	}
}

func TestSilentDNSHoldsUpOneReferral(t *testing.T) {
	t.Parallel()
	r := startRig(t, func(cfg *Config) { cfg.Policy.Form = wirename.AsAddress })
	r.junction("/slow", r.fsls("silent1.test:/a", "silent2.test:/b"))
	r.junction("/other", r.fsls("127.0.0.2:/a", "127.0.0.3:/b"))
	cached := func(path string) bool { return r.Cached(r.query(path), new(nfs4.Referral)) }
	if cached("/slow") || !cached("/other") {
		t.Error("the wrong junction waits for DNS")
	}
	r.wantSent("/slow", "silent1.test:/a silent2.test:/b")
	if !cached("/slow") {
		t.Error("the next referral waits again")
	}
	r.change(func(tx *namespace.Tx) error { return edit.Drain(tx, "silent3.test", true) })
	r.wantSent("/other", "127.0.0.2:/a 127.0.0.3:/b")
	if !cached("/other") {
		t.Error("the next referral waits again for the drained name")
	}
}

// startBusyRig has /N with N named locations, and sites, a drain and addresses all in use.
// With probes, the locations have the port of a probeTarget.
func startBusyRig(t testing.TB, probes bool, sizes ...int) *rig {
	port := uint16(fedfs.NFSPort)
	if probes {
		port = startProbeTarget(t).Port()
	}
	r := startRig(t, func(cfg *Config) {
		if cfg.Policy.Form = wirename.AsBoth; probes {
			cfg.Health.Interval, cfg.ProbeTimeout = time.Hour, time.Minute
		}
	})
	for i := range 20 {
		r.site(fmt.Sprint("site", i), fmt.Sprintf("127.0.%d.0/24", i), fmt.Sprintf("2001:db8:%d::/48", i))
	}
	r.drain("n9.test", true)
	for _, size := range sizes {
		var texts []string
		for i := range size {
			texts = append(texts, fmt.Sprintf("nfs://n1.host%d.test:%d//export/project%d", i%32, port, i))
		}
		fsls := r.fsls(texts...)
		r.junction(fmt.Sprint("/", size), fsls)
		for _, fsl := range fsls {
			lab.Eventually(t, func() error { return r.Names.Await(t.Context(), fsl.Location.Server).Err })
			if probes {
				r.awaitHealth(fsl.Location.Server, health.Up)
			}
		}
	}
	return r
}

func (r *rig) wantNoAllocation(path string, locations int) {
	r.t.Helper()
	q, referral := r.query(path), new(nfs4.Referral)
	allocations := testing.AllocsPerRun(1000, func() {
		if referral.Locations = referral.Locations[:0]; !r.Cached(q, referral) || len(referral.Locations) != locations {
			r.t.Fatalf("%s: got %d locations from the cached path, want %d", path, len(referral.Locations), locations)
		}
	})
	if allocations > 0 {
		r.t.Errorf("%s: %v allocations", path, allocations)
	}
}

func TestCachedReferralAllocatesNothing(t *testing.T) {
	sizes := []int{1, 2, 8, 9, fedfs.MaxFSLs}
	for probes, entries := range map[bool]int{true: 1, false: 2} {
		r := startBusyRig(t, probes, sizes...)
		for _, size := range sizes {
			r.wantNoAllocation(fmt.Sprint("/", size), size*entries)
		}
	}
}

func BenchmarkCachedReferral(b *testing.B) {
	sizes := []int{1, 2, 10, fedfs.MaxFSLs}
	r := startBusyRig(b, true, sizes...)
	for _, size := range sizes {
		b.Run(fmt.Sprint("locations=", size), func(b *testing.B) {
			q := r.query(fmt.Sprint("/", size))
			b.ReportAllocs()
			b.RunParallel(func(pb *testing.PB) {
				for referral := new(nfs4.Referral); pb.Next(); referral.Locations = referral.Locations[:0] {
					if !r.Cached(q, referral) {
						b.Error("not cached")
						return
					}
				}
			})
		})
	}
}

func TestOnlyAClientsQuestionIsAUse(t *testing.T) {
	r := startRig(t, func(cfg *Config) { cfg.UsesFile = filepath.Join(t.TempDir(), "uses") })
	r.junction("/asked", r.fsls("127.0.0.2:/a"))
	r.junction("/explained", r.fsls("127.0.0.2:/b"))
	r.uses.stop() // so that the clock stays as it is set
	later := time.Now().Add(time.Hour).Truncate(time.Second)
	r.uses.now.Store(uint32(later.Unix()))
	r.ask("/asked")
	r.explained("/explained", "127.0.0.1")
	r.uses.stop = r.saveUses
	r.restart()
	root := r.Namespace.Root()
	if asked, explained := r.UnusedSince(root.Child("asked")), r.UnusedSince(root.Child("explained")); !asked.Equal(later) || explained.After(time.Now()) {
		t.Errorf("last used at %v and %v", asked, explained)
	}
}
