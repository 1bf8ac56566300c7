package referral

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/google/uuid"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral/health"
	"github.com/fedgate/fedgate/internal/referral/rank"
)

func (r *rig) options(path, list string) {
	r.change(func(tx *namespace.Tx) error {
		_ = tx.Mkdir(pathname.MustParse(path)) // unless it is there
		return tx.SetOptions(pathname.MustParse(path), list)
	})
}

func (r *rig) awaitUnreachable(want int) {
	r.t.Helper()
	lab.Eventually(r.t, func() error {
		if got := r.UnreachableJunctions(); got != want {
			return fmt.Errorf("%d junctions are unreachable, want %d: %+v", got, want, r.Servers())
		}
		return nil
	})
}

func TestServersAreProbedAsTheyAreMounted(t *testing.T) {
	t.Parallel()
	master, mirror := startTargetOf(t, 3), startTargetOf(t, 3)
	r := startRig(t, probeQuickly)
	r.options("/old", fmt.Sprint("vers=3,port=", master.Port()))
	fsls := r.fsls("127.0.0.1:/master", mirror.uri("/mirror"))
	fsls[1].Writable = false
	r.junction("/old/deep/*", fsls)
	first := func() string {
		return r.Describe(t.Context(), netip.MustParseAddr("127.0.0.1"), pathname.MustParse("/old/deep/x")).Locations[0].Where.Path.String()
	}
	r.awaitHealth(master.Server, health.Up)
	r.awaitHealth(mirror.Server, health.Up)
	if got := r.Servers(); len(got) != 2 || first() != "/master" {
		t.Errorf("%s is first, of %+v", first(), got)
	}

	before := r.Generation()
	master.hangs.Store(true)
	r.awaitHealth(master.Server, health.Down)
	if p := r.explained("/old/deep/x", "127.0.0.1").Places[1]; first() != "/mirror" || p.State != LocationDown || p.Health.Server != master.Server {
		t.Errorf("%s is first, before %+v", first(), p)
	}
	r.awaitUnreachable(0)

	r.options("/old/deep", "vers=4.2")
	r.awaitUnreachable(1)
	if r.Generation() == before {
		t.Error("the generation stood still")
	}
	r.change(func(tx *namespace.Tx) error { return tx.RemoveJunction(pathname.MustParse("/old/deep/*")) })
	if r.UnreachableJunctions() != 0 {
		t.Error("a removed junction is counted")
	}
	r.awaitHealth(master.Server, health.Unknown)
}

func TestLargeNamespaceIsCountedInTheBackground(t *testing.T) {
	target := startProbeTarget(t)
	r := startRig(t, probeQuickly)
	const junctions = quickSurvey + 100
	_, err := r.Namespace.UpdateEach(t.Context(), junctions, func(tx *namespace.Tx, i int) error {
		return edit.BuiltinJunction(tx, pathname.MustParse(fmt.Sprint("/home/", i)), &fedfs.Fileset{FSLs: r.fsls(target.uri("/x"))})
	})
	r.must(err)
	target.hangs.Store(true)
	r.awaitUnreachable(junctions)
	target.hangs.Store(false)
	r.awaitUnreachable(0)

	r.surveys.stop()
	r.options("/home", "nosuid")
	latest := r.surveys.latest.Load()
	if r.UnreachableJunctions(); r.surveys.latest.Load() != latest {
		t.Error("a question made it walk the namespace")
	}
	if n := testing.AllocsPerRun(1, func() { r.surveys.latest.Store(new(survey)); r.resurvey(t.Context()) }); n > junctions/2 {
		t.Errorf("a survey made %v allocations", n)
	}
}

func TestUnreachableInLDAP(t *testing.T) {
	t.Parallel()
	nsdb, dead := slapd.Start(t, slapd.Config{}), startProbeTarget(t)
	dead.hangs.Store(true)
	r := startRig(t, probeQuickly)
	r.ldapJunction("/dead", nsdb.AddFileset(t, 300, dead.uri("/x")))
	r.ldapJunction("/dangling", fedfs.FSN{UUID: uuid.New(), NSDB: nsdb.Name})
	r.ldapJunction("/not asked", fedfs.FSN{UUID: uuid.New(), NSDB: slapd.FreeName(t)})
	r.awaitUnreachable(0)
	for _, path := range []string{"/dead", "/dangling", "/not asked"} {
		r.ask(path)
	}
	r.awaitHealth(dead.Server, health.Down)
	r.awaitUnreachable(2)

	uncached := startProbeTarget(t)
	r.ldapJunction("/uncached", nsdb.AddFileset(t, 0, uncached.uri("/x")))
	r.awaitUnreachable(2)
	r.ask("/uncached")
	r.awaitHealth(uncached.Server, health.Up)
}

func TestNameThatIsNotInDNSGoesLast(t *testing.T) {
	t.Parallel()
	live := startProbeTarget(t)
	core, logs := observer.New(zap.WarnLevel)
	r := startRig(t, func(cfg *Config) {
		probeQuickly(cfg)
		cfg.Health.Logger = zap.New(core)
		cfg.LookUp = func(_ context.Context, host string) ([]netip.Addr, error) {
			return nil, &net.DNSError{Name: host, Err: "as asked", IsNotFound: host == "gone.test"}
		}
	})
	fsls := r.fsls("gone.test:/gone", "unasked.test:/unasked", live.uri("/live"))
	r.junction("/a", fsls)
	r.awaitHealth(fsls[0].Location.Server, health.Down)
	r.wantPaths("/a", "/unasked/live/gone")
	if got := fmt.Sprint(logs.All()[0].ContextMap()); !strings.Contains(got, "gone.test") || !strings.Contains(got, "not in DNS") {
		t.Errorf("the log has %s", got)
	}
}

func TestOtherAddressFamilyGoesBehind(t *testing.T) {
	r := startRig(t, func(cfg *Config) {
		cfg.LookUp = func(_ context.Context, host string) ([]netip.Addr, error) {
			four, six := netip.MustParseAddr("127.0.0.2"), netip.IPv6Loopback()
			return map[string][]netip.Addr{"four.test": {four}, "six.test": {six}, "both.test": {four, six}}[host], nil
		}
	})
	fsls := r.fsls("[::1]:/6", "six.test:/six", "127.0.0.2:/4", "four.test:/four", "both.test:/both", "both.test:/mirror")
	fsls[5].Writable = false
	r.junction("/a", fsls)
	for _, fsl := range fsls {
		lab.Eventually(t, func() error { return r.Names.Await(t.Context(), fsl.Location.Server).Err }) // as its probe would
	}
	r.wantPaths("/a", "/4/four/both/6/six/mirror")
	r.wantNoAllocation("/a", len(fsls))
	places, got := r.explained("/a", "::1").Places, ""
	for _, p := range places {
		got += p.Location.Path.String()
	}
	if got != "/6/six/both/4/four/mirror" || places[2].DecidedBy != rank.ByFamily || !places[3].OtherFamily {
		t.Errorf("for IPv6: %s, %+v", got, places)
	}
}

func TestServerDownInOneFamily(t *testing.T) {
	t.Parallel()
	half, other := startProbeTarget(t), startProbeTarget(t) // neither listens on IPv6
	r := startRig(t, func(cfg *Config) {
		probeQuickly(cfg)
		cfg.LookUp = func(context.Context, string) ([]netip.Addr, error) {
			return []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()}, nil
		}
	})
	r.junction("/a", r.fsls(fmt.Sprintf("nfs://half.test:%d//half", half.Port()), other.uri("/other")))
	lab.Eventually(t, func() error {
		if p := r.explained("/a", "::1").Places[1]; p.State != LocationDown || !strings.Contains(p.Health.Reason, "down at ::1") {
			return fmt.Errorf("got %+v", p)
		}
		return nil
	})
	r.wantPaths("/a", "/half/other")
}

func TestUsageKnowsServersByAddress(t *testing.T) {
	r := startRig(t, nil)
	fsls := r.fsls("n2.a.test:/a", "n2.b.test:/b", "n3.test:/c")
	r.junction("/a", fsls)
	r.junction("/b", r.fsls("n2.a.test:/x", "n2.a.test:/y"))
	var states []ServerState
	for _, fsl := range fsls {
		lab.Eventually(t, func() error { return r.Names.Await(t.Context(), fsl.Location.Server).Err }) // as its probe would
		states = append(states, r.Server(fsl.Location.Server))
	}
	r.ask("/a")
	for client, location := range map[string]string{"127.0.0.8": "127.0.0.2:/a", "127.0.0.9": "n3.test:/c"} {
		mount := pathinfo.Mount{Path: pathname.MustParse("/a"), Location: r.fsls(location)[0].Location}
		r.Report(t.Context(), netip.MustParseAddr(client), pathinfo.Page{First: true, Last: true, Mounts: []pathinfo.Mount{mount, mount}})
	}
	got := ""
	for _, u := range r.Usage(states) {
		got += fmt.Sprintf("%d,%d ", u.Junctions, u.Clients)
	}
	if want := "2,2 1,2 1,1 "; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
