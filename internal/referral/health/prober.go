// Package health finds out in the background which file servers are down.
package health

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/fedfs"
)

const (
	// DefaultMaxServers is the most servers watched, unless Config says otherwise.
	DefaultMaxServers = 4096

	// A silent server holds its slot for a whole time-out. Those that are known to be
	// down have slots of their own, so that they cannot delay the news of another.
	maxProbes     = 1024
	maxDownProbes = 512

	sweepInterval = 250 * time.Millisecond
	forgetAfter   = 24 * time.Hour
	// maxNewcomers is how many named servers may wait to be watched. One that does
	// not fit gets its turn when it is named again.
	maxNewcomers = 4 * fedfs.MaxFSLs
)

// Config describes a Prober.
type Config struct {
	// Interval is the longest time between two probes of a server. With 0 there are none.
	Interval time.Duration
	// Probe returns nil if a server is alive, and ErrNotAsked if it could not tell. It
	// limits its own time.
	Probe func(context.Context, fedfs.Server, Ways) error
	// Handshake is the same for TLS.
	Handshake func(context.Context, fedfs.Server) error
	// Listed returns the servers that are watched for as long as it lists them. While the
	// list is not whole, those that were given to Name are watched too. Nobody changes the
	// map, which is nil until it is known.
	Listed func() (_ map[fedfs.Server]Ways, whole bool)
	// MaxServers is the most servers watched. Zero means DefaultMaxServers.
	MaxServers int
	// File carries the servers, and which were down, over a restart. It may be empty.
	File   string
	Logger *zap.Logger // may be nil
}

// Prober watches servers. Its methods are safe for concurrent use, and never wait
// for a probe.
type Prober struct {
	cfg Config
	log *zap.Logger

	watches          sync.Map     // fedfs.Server to *watch; only run changes it
	down             atomic.Int32 // never below the number of watches that are down for some client
	generation       atomic.Uint64
	newcomers        chan newcomer
	full, allTLS     atomic.Bool
	unsaved          atomic.Bool
	slots, downSlots chan struct{}

	// For run alone.
	count    int
	warnedAt time.Time

	cancel  context.CancelFunc
	workers sync.WaitGroup
}

type newcomer struct {
	server fedfs.Server
	ways   Ways
}

// Start returns a running Prober, which must be closed.
func Start(cfg Config) *Prober {
	cfg.MaxServers = cmp.Or(cfg.MaxServers, DefaultMaxServers)
	p := &Prober{
		cfg:       cfg,
		log:       cmp.Or(cfg.Logger, zap.NewNop()),
		newcomers: make(chan newcomer, maxNewcomers),
		slots:     make(chan struct{}, maxProbes),
		downSlots: make(chan struct{}, maxDownProbes),
	}
	var ctx context.Context
	ctx, p.cancel = context.WithCancel(context.Background())
	if cfg.Interval <= 0 {
		p.full.Store(true)
		return p
	}
	p.restore(ctx)
	p.workers.Go(func() { p.run(ctx) })
	if cfg.File != "" {
		p.workers.Go(func() { p.keepSaved(ctx) })
	}
	return p
}

// Close stops the probes and waits for them.
func (p *Prober) Close() {
	p.cancel()
	p.workers.Wait()
}

// Generation moves after each change of a state.
func (p *Prober) Generation() uint64 { return p.generation.Load() }

// IsDown is Status.DownFor. It allocates nothing and takes no lock.
func (p *Prober) IsDown(s fedfs.Server, client netip.Addr) bool {
	return p.down.Load() > 0 && p.isDown(s, client)
}

func (p *Prober) isDown(s fedfs.Server, client netip.Addr) bool {
	w := p.find(s)
	return w != nil && w.status.Load().DownFor(client)
}

// Name has s watched until nothing has named it for a day. For a server that is
// watched already, it allocates nothing and takes no lock.
func (p *Prober) Name(s fedfs.Server, ways Ways) {
	if w := p.find(s); w != nil {
		w.ways.Or(uint32(ways))
		w.named.Store(true)
	} else if !p.full.Load() {
		select {
		case p.newcomers <- newcomer{s, ways}:
		default:
		}
	}
}

// Status returns what is known of s, which need not be watched.
func (p *Prober) Status(s fedfs.Server) Status {
	status := Status{Server: s, State: Unknown, Reason: "not probed"}
	switch w := p.find(s); {
	case w != nil:
		return *w.status.Load()
	case p.cfg.Interval <= 0:
		status.Reason += ": probe-interval is 0"
	case p.full.Load():
		status.Reason += ": max-probed-servers is reached"
	}
	return status
}

// All returns the status of each watched server, by name.
func (p *Prober) All() []Status {
	var all []Status
	for _, w := range p.each {
		all = append(all, *w.status.Load())
	}
	slices.SortFunc(all, func(a, b Status) int {
		return cmp.Or(cmp.Compare(a.Server.Host(), b.Server.Host()), cmp.Compare(a.Server.Port(), b.Server.Port()))
	})
	return all
}

func (p *Prober) find(s fedfs.Server) *watch {
	value, _ := p.watches.Load(s)
	w, _ := value.(*watch)
	return w
}

func (p *Prober) each(yield func(fedfs.Server, *watch) bool) {
	p.watches.Range(func(s, w any) bool { return yield(s.(fedfs.Server), w.(*watch)) })
}

// run keeps the set of watched servers.
func (p *Prober) run(ctx context.Context) {
	sweeps := time.NewTicker(sweepInterval)
	defer sweeps.Stop()
	for p.sweep(ctx); ; {
		select {
		case n := <-p.newcomers:
			if w := p.add(ctx, newStatus(n.server), n.ways); w != nil {
				w.named.Store(true)
			}
		case <-sweeps.C:
			p.sweep(ctx)
		case <-ctx.Done():
			return
		}
	}
}

// sweep forgets the servers that nothing wants, and adds the listed ones. When there
// is no room, those push out the servers that were named longest ago.
func (p *Prober) sweep(ctx context.Context) {
	now := time.Now()
	var missing []fedfs.Server
	listed, whole := p.cfg.Listed()
	if listed == nil {
		return
	}
	for s, ways := range listed {
		if w := p.find(s); w != nil {
			w.listed = true
			w.ways.Store(uint32(ways))
		} else {
			missing = append(missing, s)
		}
	}
	var unlisted []*watch
	for _, w := range p.each {
		if w.named.Load() {
			w.lastNamed.Store(now.Unix())
			w.named.Store(false)
		}
		switch {
		case w.listed:
			w.listed = false
		case whole, now.Sub(time.Unix(w.lastNamed.Load(), 0)) > forgetAfter:
			p.remove(w)
		case len(missing) > 0:
			unlisted = append(unlisted, w)
		}
	}
	slices.SortFunc(unlisted, func(a, b *watch) int { return cmp.Compare(a.lastNamed.Load(), b.lastNamed.Load()) })
	for _, s := range missing {
		if p.full.Load() && len(unlisted) > 0 {
			p.remove(unlisted[0])
			unlisted = unlisted[1:]
		}
		p.add(ctx, newStatus(s), listed[s])
	}
}

func newStatus(s fedfs.Server) Status {
	return Status{Server: s, State: Unknown, Reason: "the first probe has not ended", Since: time.Now()}
}

// add returns the watch of a server, which it starts if need be, or nil if there is no room.
func (p *Prober) add(ctx context.Context, status Status, ways Ways) *watch {
	if w := p.find(status.Server); w != nil || p.full.Load() {
		return w
	}
	w := new(watch)
	w.ways.Store(uint32(ways))
	p.setStatus(w, &status)
	ctx, w.stop = context.WithCancel(ctx)
	p.watches.Store(status.Server, w)
	p.unsaved.Store(true)
	p.workers.Go(func() {
		if p.follow(ctx, w); w.status.Load().DownForSome() {
			p.down.Add(-1)
		}
	})
	if p.count++; p.count == p.cfg.MaxServers {
		p.full.Store(true)
		if time.Since(p.warnedAt) > time.Hour {
			p.warnedAt = time.Now()
			p.log.Warn("no further file server will be probed; raise max-probed-servers", zap.Int("servers", p.count))
		}
	}
	return w
}

func (p *Prober) remove(w *watch) {
	w.stop()
	p.watches.Delete(w.status.Load().Server)
	p.generation.Add(1)
	p.count--
	p.full.Store(false)
	p.unsaved.Store(true)
}
