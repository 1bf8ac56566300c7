package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/fedgate/fedgate/bench/internal/floor"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

func TestFloor(t *testing.T) {
	if size := len(floor.Reply()) - markSize; size != 200 {
		t.Errorf("the floor's reply has %d bytes, want 200", size)
	}
	cfg := floorConfig(listen(t, floor.Serve), 10, 1001)
	cfg.Connections, cfg.Depth = 3, maxDepth
	if r := mustRun(t, cfg); r.Operations != 1001 || r.Errors != 0 {
		t.Errorf("got %+v", r)
	}
}

func TestWrongReplies(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func([]byte) []byte
		want  string
		fatal bool // to the connection
	}{
		"another server":    {spoil: replace("127.0.0.3", "127.0.0.4"), want: "not the expected"},
		"another path":      {spoil: replace("floor", "flour"), want: "not the expected"},
		"one server twice":  {spoil: replace("127.0.0.3", "127.0.0.2"), want: "not the expected"},
		"a location less":   {spoil: setWord(100, 1), want: "malformed"},
		"a location more":   {spoil: setWord(100, 3), want: "malformed"},
		"a call":            {spoil: setWord(4, 0), want: "not a reply"},
		"denied":            {spoil: setWord(8, 1), want: "denied"},
		"garbage arguments": {spoil: setWord(20, 4), want: "accept_stat is 4"},
		"overall status":    {spoil: setWord(24, uint32(nfsproto.ErrDelay)), want: "status"},
		"a result less":     {spoil: setWord(32, 3), want: "missing"},
		"a result more":     {spoil: setWord(32, 5), want: "goes on"},
		"another operation": {spoil: setWord(44, uint32(nfsproto.OpLookupP)), want: "another operation"},
		"a failed LOOKUP":   {spoil: setWord(48, uint32(nfsproto.ErrNoEnt)), want: "NOENT"},
		"another attribute": {spoil: setWord(72, 1<<25), want: "not asked for"},
		"no attribute":      {spoil: setWord(72, 0), want: "no fs_locations"},
		"cut short":         {spoil: resize(-4), want: "ends too early"},
		"trailing bytes":    {spoil: resize(4), want: "goes on"},
		"another xid":       {spoil: func(r []byte) []byte { r[markSize]++; return r }, want: "xid", fatal: true},
		"a huge record":     {spoil: setWord(-markSize, math.MaxUint32), want: "over", fatal: true},
		"closed":            {spoil: func([]byte) []byte { return nil }, want: "closed", fatal: true},
	} {
		t.Run(name, func(t *testing.T) {
			fifth := func(n int, reply []byte) []byte {
				if n == 4 {
					return c.spoil(reply)
				}
				return reply
			}
			want := int64(9)
			if c.fatal {
				want = 4
			}
			r := mustRun(t, floorConfig(scripted(t, honest, fifth), 8, 10))
			if r.Operations != want || r.Errors != 1 || !strings.Contains(r.FirstError, c.want) {
				t.Errorf("got %+v, want %d operations and one error with %q", r.Stats, want, c.want)
			}
			_, err := Run(t.Context(), floorConfig(scripted(t, fifth, honest), 8, 10))
			if err == nil || !strings.Contains(err.Error(), "independent client") {
				t.Errorf("the independent client let it pass: %v", err)
			}
		})
	}
}

func TestFirstAnswerIsTheRightOne(t *testing.T) {
	changed := func(_ int, reply []byte) []byte { return replace("floor", "flour")(reply) }
	reordered := func(_ int, reply []byte) []byte {
		return replace("127.0.0.x", "127.0.0.3")(replace("127.0.0.3", "127.0.0.2")(replace("127.0.0.2", "127.0.0.x")(reply)))
	}
	for want, load := range map[int64]answerer{5: changed, 0: reordered} {
		cfg := floorConfig(scripted(t, honest, load), 1, 5)
		cfg.Junctions[0].Locations = nil
		if r := mustRun(t, cfg); r.Errors != want {
			t.Errorf("got %+v, want %d errors", r.Stats, want)
		}
	}
}

func TestFragments(t *testing.T) {
	inPieces := func(_ int, reply []byte) (out []byte) {
		for piece := range slices.Chunk(reply[markSize:], 7) {
			out = append(binary.BigEndian.AppendUint32(out, uint32(len(piece))), piece...)
		}
		return binary.BigEndian.AppendUint32(out, lastFragment)
	}
	cfg := floorConfig(scripted(t, inPieces, inPieces), 1, 100)
	cfg.Depth = 8
	if r := mustRun(t, cfg); r.Operations != 100 || r.Errors != 0 {
		t.Errorf("got %+v", r.Stats)
	}
}

// The server takes 100 ms for a call. At 100 a second, the tenth is due at 90 ms and
// answered at 1 s.
func TestQueueingDelay(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		rate                 float64
		duration, timeout    time.Duration
		slowest              time.Duration
		operations, failures int64
	}{
		"closed loop":    {0, 950 * ms, patience, 100 * ms, 10, 0},
		"keeps up":       {5, 2000 * ms, patience, 100 * ms, 10, 0},
		"falls behind":   {100, 100 * ms, patience, 910 * ms, 10, 0},
		"time is up":     {100, 100 * ms, 350 * ms, 370 * ms, 4, 6},
		"never answered": {0, 10 * ms, 10 * ms, 0, 0, 1},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				cfg := floorConfig("", 1, 0)
				cfg.Rate, cfg.Duration, cfg.Timeout = c.rate, c.duration, c.timeout
				r, err := piped(t, cfg, func(_ int, reply []byte) []byte {
					time.Sleep(100 * ms)
					return reply
				}).load(t.Context())
				if err != nil || r.Latency.Max != c.slowest || r.Operations != c.operations || r.Errors != c.failures {
					t.Errorf("got %+v, %v; want %+v", r, err, c)
				}
				time.Sleep(time.Second) // for the server to end
			})
		})
	}
}

func TestProgressAndChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var seen []int64
		cfg := floorConfig("", 1, 0)
		cfg.Rate, cfg.Duration = 1.5, 2500*time.Millisecond // the last is due at 2 s
		cfg.Progress = func(_ time.Duration, operations, _ int64) { seen = append(seen, operations) }
		cfg.Change = func(context.Context) error {
			time.Sleep(900 * time.Millisecond)
			return nil
		}
		r, err := piped(t, cfg, honest).load(t.Context())
		if err != nil || len(seen) == 0 || seen[0] != 2 || r.Changes.Operations != 3 || r.Changes.Latency.P50 != 900*time.Millisecond {
			t.Errorf("got %+v, %v, with progress %v", r, err, seen)
		}
	})
}

func TestDroppedIdleClient(t *testing.T) {
	w := newWorker(piped(t, floorConfig("", 1, 1), func(int, []byte) []byte { return nil }), 0)
	c, err := w.open(t.Context(), 1)
	if err != nil {
		t.Fatal(err)
	}
	w.idle = append(w.idle, c)
	w.record(time.Millisecond, nil)
	w.wakeIdle()
	if s := w.stats(time.Second); s.Operations != 0 || s.Errors != 1 || !strings.Contains(s.FirstError, "after being idle") {
		t.Errorf("got %+v", s)
	}
}

func TestCancel(t *testing.T) {
	for _, inCheck := range []bool{true, false} {
		ctx, cancel := context.WithCancel(t.Context())
		check, load := honest, func(int, []byte) []byte { cancel(); return []byte{} }
		if inCheck {
			check = load
		}
		if _, err := Run(ctx, floorConfig(scripted(t, check, load), 1, 0)); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
		cancel()
	}
}

func TestDistributions(t *testing.T) {
	const junctions, draws = 20, 200_000
	for distribution, exponent := range map[Distribution]float64{Uniform: 0, Zipf: 1.1} {
		cfg := floorConfig("", junctions, 0)
		cfg.Distribution = distribution
		w := newWorker(piped(t, cfg, nil), 0)
		var counts, weights [junctions]float64
		var total float64
		for range draws {
			w.draw(&w.slots[0], 0)
			counts[w.slots[0].index]++
		}
		for i := range weights {
			weights[i] = math.Pow(float64(i+1), -exponent)
			total += weights[i]
		}
		for i, got := range counts {
			// Chance does not reach eight standard deviations.
			if want := draws * weights[i] / total; math.Abs(got-want) > 8*math.Sqrt(want) {
				t.Errorf("%s: junction %d was drawn %.0f times, want about %.0f", distribution, i, got, want)
			}
		}
	}
}

func TestNoAllocationForACall(t *testing.T) {
	r := piped(t, floorConfig("", 10, 0), nil)
	w := newWorker(r, 0)
	w.conn = &conn{header: callHeader(), in: floor.Reply()}
	allocations := testing.AllocsPerRun(1000, func() {
		s := w.free[0]
		w.free = w.free[:0]
		w.draw(s, 0)
		w.conn.send(r.targets, r.script, s)
		w.conn.out.Truncate(0)
		w.conn.from, w.conn.to = 0, len(setWord(0, s.xid)(w.conn.in))
		_ = w.receive(time.Millisecond) // a failure shows in the count
	})
	if allocations != 0 || w.operations.Load() != 1001 {
		t.Errorf("%v allocations for each of %d calls", allocations, w.operations.Load())
	}
}

func TestPercentiles(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		latencies := rapid.SliceOfN(rapid.Int64Range(0, int64(2*maxDuration)), 1, 200).Draw(t, "latencies")
		var halves [2]tally
		for i, latency := range latencies {
			halves[i%2].record(time.Duration(latency), nil)
		}
		halves[0].merge(&halves[1])
		slices.Sort(latencies)
		for _, share := range []float64{0.5, 0.9, 0.99, 1} {
			want := time.Duration(latencies[int(math.Ceil(share*float64(len(latencies))))-1])
			if got := halves[0].percentile(share); got < want || got > want+want/64 {
				t.Fatalf("percentile %v is %v, want %v", share, got, want)
			}
		}
	})
}

func TestLoopbackSources(t *testing.T) {
	addresses, networks := map[netip.Addr]bool{}, map[byte]bool{}
	for client := 1; client <= maxIdleClients; client++ {
		addr, _ := netip.AddrFromSlice(loopbackSource(client).To4())
		if !addr.IsLoopback() || addresses[addr] {
			t.Fatalf("client %d comes from %v", client, addr)
		}
		addresses[addr], networks[addr.As4()[1]] = true, true
	}
	if len(networks) != 256 {
		t.Errorf("the clients are in %d of the 256 /16 networks", len(networks))
	}
}

func TestBadConfig(t *testing.T) {
	address := listen(t, floor.Serve)
	for want, spoil := range map[string]func(*Config){
		"name the server": func(c *Config) { c.Address = "" },
		"workload":        func(c *Config) { c.Workload = "write" },
		"distribution":    func(c *Config) { c.Distribution = "normal" },
		"minor":           func(c *Config) { c.Minor = 3 },
		"connections":     func(c *Config) { c.Connections = maxConnections + 1 },
		"depth must be f": func(c *Config) { c.Depth = maxDepth + 1 },
		"depth must be 1": func(c *Config) { c.Workload, c.Depth = Mount, 2 },
		"duration":        func(c *Config) { c.Duration = -1 },
		"count":           func(c *Config) { c.Count = maxCount + 1 },
		"idle clients":    func(c *Config) { c.Workload, c.Count = Idle, maxIdleClients+1 },
		"rate":            func(c *Config) { c.Rate = math.NaN() },
		"takes a dir":     func(c *Config) { c.Workload = ReadDir },
		"server:/path":    func(c *Config) { c.Junctions[0].Locations = []string{"/export"} },
	} {
		cfg := floorConfig(address, 1, 1)
		spoil(&cfg)
		if _, err := Run(t.Context(), cfg); !errors.Is(err, ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

// page returns the reply to PUTFH and READDIR.
func page(eof bool, cookie uint64, names ...string) []byte {
	var e xdr.Encoder
	for _, word := range []uint32{0, 1, 0, 0, 0, 0, 0, 0, 2, uint32(nfsproto.OpPutFH), 0, uint32(nfsproto.OpReadDir), 0, 0, 0} {
		e.Uint32(word)
	}
	for i, name := range names {
		e.Bool(true)
		e.Uint64(cookie + uint64(i))
		e.Text(name)
		e.Uint64(0) // no attributes
	}
	e.Bool(false)
	e.Bool(eof)
	return e.Bytes()
}

func TestWrongListings(t *testing.T) {
	c, s := new(conn), &slot{target: &target{fromHandle: true}}
	for i, step := range []struct {
		page []byte
		want string
	}{
		{page(false, 3, "a", "b"), ""},
		{page(true, 5, "c"), ""},
		{page(true, 3, "c", "b", "a"), ""},
		{page(true, 3, "a", "b"), "differ"},
		{page(false, 3), "does not move"},
		{page(true, 2, "a", "b", "c"), "malformed"},
	} {
		_, err := c.check(newReadDirScript(), s, step.page)
		if (err == nil) != (step.want == "") || err != nil && !strings.Contains(err.Error(), step.want) {
			t.Errorf("page %d: got %v, want %q", i, err, step.want)
		}
	}
}

func FuzzReplies(f *testing.F) {
	f.Add(floor.Reply(), 1)
	listing := page(true, 3, "a")
	f.Add(append(binary.BigEndian.AppendUint32(nil, lastFragment|uint32(len(listing))), listing...), 0)
	f.Add([]byte{0, 0, 0, 1, 9, 0x80, 0, 0, 3, 9, 9, 9}, 0)
	f.Fuzz(func(t *testing.T, stream []byte, step int) {
		c := &conn{in: slices.Clone(stream), to: len(stream), sequences: make([]uint32, 1)}
		for record, _ := c.record(); record != nil; record, _ = c.record() {
			for _, c.session = range []string{"", "0123456789abcdef"} {
				for _, p := range []script{&referralScript{linuxAttributes()}, newCrossingScript(), newReadDirScript()} {
					if done, err := c.check(p, &slot{target: &target{lookups: 2}, step: step}, record); err != nil && !done {
						t.Errorf("the operation goes on after %v", err)
					}
				}
			}
		}
	})
}
