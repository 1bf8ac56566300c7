package health

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
)

// The gateway's defaults, for which the bounds of 10 s and 30 s are promised.
const interval, timeout = 3 * time.Second, 2500 * time.Millisecond

var errSilent = errors.New("silent")

// network stands in for the file servers.
type network struct {
	mu            sync.Mutex
	listed        []fedfs.Server
	whole         bool
	result        map[fedfs.Server]error
	probes        map[fedfs.Server]int
	running, peak int
}

func newNetwork(listed ...fedfs.Server) *network {
	return &network{listed: listed, result: map[fedfs.Server]error{}, probes: map[fedfs.Server]int{}}
}

func (n *network) locked(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}

func (n *network) set(result error, servers ...fedfs.Server) {
	n.locked(func() {
		for _, s := range servers {
			n.result[s] = result
		}
	})
}

func (n *network) count(s fedfs.Server) (probes int) {
	n.locked(func() { probes = n.probes[s] })
	return probes
}

func (n *network) probe(ctx context.Context, s fedfs.Server, _ Ways) (err error) {
	n.locked(func() {
		n.probes[s]++
		n.running++
		n.peak, err = max(n.peak, n.running), n.result[s]
	})
	defer n.locked(func() { n.running-- })
	if errors.Is(err, errSilent) {
		select {
		case <-time.After(timeout):
		case <-ctx.Done():
		}
	}
	return err
}

func (n *network) start(t *testing.T, cfg Config) *Prober {
	cfg.Probe = n.probe
	cfg.Listed = func() (listed map[fedfs.Server]Ways, whole bool) {
		listed = map[fedfs.Server]Ways{}
		n.locked(func() {
			for _, s := range n.listed {
				listed[s] = V4
			}
			whole = n.whole
		})
		return listed, whole
	}
	p := Start(cfg)
	t.Cleanup(p.Close)
	synctest.Wait()
	return p
}

func servers(count int) (list []fedfs.Server) {
	for i := range count {
		s, _ := fedfs.NewServer(fmt.Sprintf("127.0.%d.%d", i>>8, i&0xff), 0)
		list = append(list, s)
	}
	return list
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func wantState(t *testing.T, p *Prober, want State, list ...fedfs.Server) {
	t.Helper()
	for _, s := range list {
		if got := p.Status(s); got.State != want || p.IsDown(s, netip.Addr{}) != (want == Down) {
			t.Fatalf("got %+v, want %s", got, want)
		}
	}
}

func wantWatched(t *testing.T, p *Prober, want ...fedfs.Server) {
	t.Helper()
	var got []fedfs.Server
	for _, status := range p.All() {
		got = append(got, status.Server)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("watching %v, want %v", got, want)
	}
}

func TestBoundsHoldWithManySilentServers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		all := servers(DefaultMaxServers)
		dead, dying, living := all[:2000], all[2000:3000], all[3000:]
		n := newNetwork(all...)
		n.set(errSilent, dead...)
		p := n.start(t, Config{Interval: interval})
		pass(20 * time.Second)
		wantState(t, p, Down, dead...)
		wantState(t, p, Up, dying...)

		n.set(errSilent, dying...)
		pass(10 * time.Second)
		wantState(t, p, Down, dying...)
		wantState(t, p, Up, living...)

		pass(20 * time.Second)
		n.set(nil, dying[0], dead[0], dead[1999])
		pass(30 * time.Second)
		wantState(t, p, Up, dying[0], dead[0], dead[1999])
		n.locked(func() {
			if n.peak > maxProbes+maxDownProbes {
				t.Errorf("%d probes ran at once", n.peak)
			}
		})
	})
}

func TestDamping(t *testing.T) {
	// A letter for each probe: answered, failed, not asked, hung up, foreign, half; and up, down, unknown, half.
	results := map[rune]error{'a': nil, 'f': errSilent, 'n': ErrNotAsked, 'c': errHungUp, 'x': errForeign, 'h': halfError{netip.IPv6Loopback(), errSilent}}
	letters := map[State]string{Up: "U", Down: "D", Unknown: "?"}
	for probes, want := range map[string]string{
		"affaaa":            "UUDDDU",
		"afafafafafaf":      "UUUUUDDDDDDD",
		"afaaaaaafaaaaaafa": "UUUUUUUUUUUUUUUUU",
		"faafaaaaaafa":      "DDDDDDDDDUUU", // a relapse
		"faaaffaaaaaa":      "DDDUUDDDDDDU",
		"nnfnna":            "??DDDD",
		"anannf":            "UUUU?D",
		"cccacc":            "???UUD",
		"fxa":               "D?U",
		"ahahhaaaffa":       "UUUUHHHUUDD",
	} {
		p, w, got := Start(Config{}), new(watch), ""
		w.status.Store(new(newStatus(servers(1)[0])))
		for _, probe := range probes {
			before := *w.status.Load()
			p.record(w, results[probe])
			after := w.status.Load()
			letter := letters[after.State]
			if after.State == Up && after.DownFor(netip.IPv6Loopback()) && !after.DownFor(netip.IPv4Unspecified()) {
				letter = "H"
			}
			if got += letter; after.State == before.State && after.Since != before.Since {
				t.Errorf("%s: the time moved without a change", probes)
			}
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", probes, got, want)
		}
	}
}

// Where clients connect too, a server that hangs on every second connection fails probes at random.
func TestNoFlappingAtRandom(t *testing.T) {
	for seed := range uint64(50) {
		random, d, changes := rand.New(rand.NewPCG(seed, 0)), damper{}, 0
		for range 10_000 { // 8 hours
			before := d.down
			if random.IntN(2) == 0 {
				d.failed()
			} else {
				d.answered()
			}
			if d.down != before {
				changes++
			}
		}
		if !d.down || changes > 5 {
			t.Errorf("seed %d: %d changes, to %+v", seed, changes, d)
		}
		for range answersToSettle {
			d.answered()
		}
		if d.down || d.relapses > 0 {
			t.Errorf("seed %d: once it is well: %+v", seed, d)
		}
	}
}

func TestOneProbeForEachServerWithJitter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		all := servers(50)
		n := newNetwork(all...)
		p := n.start(t, Config{Interval: interval})
		for range 100 {
			p.Name(all[0], V4)
			pass(interval)
		}
		counts := map[int]bool{}
		for _, s := range all {
			if counts[n.count(s)] = true; n.count(s) < 100 || n.count(s) > 134 {
				t.Errorf("%d probes in 100 intervals", n.count(s))
			}
		}
		if len(counts) == 1 {
			t.Error("all servers are probed in step")
		}
	})
}

func TestForgetting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := servers(3)
		n := newNetwork(s[0])
		p := n.start(t, Config{Interval: time.Minute})
		p.Name(s[1], V4)
		p.Name(s[2], V4)
		pass(time.Second)
		wantState(t, p, Up, s...)

		n.locked(func() { n.listed = nil })
		pass(time.Second)
		wantWatched(t, p, s[1], s[2])
		probes := n.count(s[0])

		pass(forgetAfter - time.Minute)
		wantWatched(t, p, s[1], s[2])
		p.Name(s[1], V4)
		pass(2 * time.Minute)
		wantWatched(t, p, s[1])
		if n.count(s[0]) != probes {
			t.Error("a forgotten server is still probed")
		}
		n.locked(func() { n.whole = true })
		pass(time.Second)
		wantWatched(t, p)
	})
}

func TestCountOfDownServers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := servers(3)
		n := newNetwork(s...)
		n.set(errSilent, s...)
		p := n.start(t, Config{Interval: interval})
		pass(time.Minute)
		n.locked(func() { n.listed = s[1:] })
		n.set(nil, s[1])
		pass(time.Minute)
		wantState(t, p, Down, s[2])
		if got := p.down.Load(); got != 1 {
			t.Errorf("with one forgotten, one back and one down, the count is %d", got)
		}
	})
}

func TestLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := servers(4)
		n := newNetwork()
		p := n.start(t, Config{Interval: interval, MaxServers: 2})
		for _, server := range s[:3] {
			p.Name(server, V4)
			pass(2 * time.Second)
		}
		wantWatched(t, p, s[0], s[1])
		if got := p.Status(s[2]); got.State != Unknown || got.Reason != "not probed: max-probed-servers is reached" {
			t.Errorf("got %+v", got)
		}
		n.locked(func() { n.listed = s[3:] })
		pass(time.Second)
		wantWatched(t, p, s[1], s[3])
	})
}

func TestNoInterval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := servers(2)
		n := newNetwork(s[0])
		p := n.start(t, Config{})
		p.Name(s[1], V4)
		pass(time.Hour)
		wantState(t, p, Unknown, s...)
		if n.count(s[0])+n.count(s[1]) > 0 {
			t.Error("probes were sent")
		}
	})
}

func TestRestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := servers(3)
		cfg := Config{Interval: interval, File: filepath.Join(t.TempDir(), "health.json")}
		n := newNetwork(s[0])
		n.set(errSilent, s[0], s[1])
		first := n.start(t, cfg)
		first.Name(s[1], V4)
		first.Name(s[2], V4)
		pass(10 * time.Second)
		before := first.Status(s[1])

		// The first is not closed yet, as if it had crashed.
		n.set(nil, s[0])
		second := n.start(t, cfg)
		first.Close()
		wantState(t, second, Up, s[0], s[2]) // one answer is enough after a restart
		if got := second.Status(s[1]); got.State != Down || got.Reason != "silent" || !got.Since.Equal(before.Since) {
			t.Errorf("before its first probe has ended: got %+v, want %+v", got, before)
		}
		second.Close()

		pass(forgetAfter)
		third := n.start(t, cfg)
		wantWatched(t, third, s[0])
		third.Close()

		for _, damaged := range []string{"", `[{"server":"a b"}]`, `[{"state":"down"}, null]`, "\x00"} {
			if err := os.WriteFile(cfg.File, []byte(damaged), 0o600); err != nil {
				t.Fatal(err)
			}
			p := n.start(t, cfg)
			wantWatched(t, p, s[0])
			p.Close()
		}
	})
}
