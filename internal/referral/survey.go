package referral

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/referral/health"
)

const (
	surveyTick = 250 * time.Millisecond
	// A namespace of up to quickSurvey entries takes about a millisecond, so whoever asks
	// gets a survey that is up to date. A larger one is surveyed in the background alone.
	quickSurvey = 2000
	// A survey is followed by a rest of so many times its length. The longer one holds
	// when only what is cached from LDAP may have changed.
	restAfterChange = 20
	restForLDAP     = 100
	// maxMemo bounds what a survey remembers of mount options.
	maxMemo = 4096
)

// survey is what one walk over the namespace found. It is not changed once shared.
type survey struct {
	of    surveyed
	ended time.Time
	took  time.Duration

	servers              map[fedfs.Server]health.Ways
	tallies              map[fedfs.Server]*tally
	entries, unreachable int
	// inLDAP counts the filesets there, and unread those of them of which nothing is cached.
	inLDAP, unread int
}

// tally counts the junctions that name a server.
type tally struct {
	server    fedfs.Server
	junctions int
	last      int // the number of the entry that was counted last
}

// surveyed is the state that a survey describes.
type surveyed struct {
	root   *namespace.Node
	head   namespace.Stamp
	health uint64
}

type surveys struct {
	mu     sync.Mutex // held to make one
	latest atomic.Pointer[survey]
	stop   func()
}

// UnreachableJunctions counts the junctions that are Unreachable, by what is known without
// asking an NSDB. In a large namespace the count may be some seconds old.
func (e *Engine) UnreachableJunctions() int { return e.freshSurvey().unreachable }

func (e *Engine) freshSurvey() *survey {
	if size := e.Namespace.Summary(); size.Directories+size.Junctions <= quickSurvey {
		e.resurvey(context.Background())
	}
	return e.surveys.latest.Load()
}

// startProbes starts the prober, and the surveys that tell it of the servers.
func (e *Engine) startProbes() {
	cfg := e.Health
	cfg.Handshake = e.handshake
	cfg.Probe, cfg.Listed = e.probe, func() (map[fedfs.Server]health.Ways, bool) {
		s := e.surveys.latest.Load()
		return s.servers, s.unread == 0
	}
	e.surveys.latest.Store(new(survey))
	e.prober = health.Start(cfg)

	ctx, cancel := context.WithCancel(context.Background())
	var worker sync.WaitGroup
	e.surveys.stop = func() {
		cancel()
		worker.Wait()
	}
	worker.Go(func() {
		ticks := time.NewTicker(surveyTick)
		defer ticks.Stop()
		for ctx.Err() == nil {
			if last := e.surveys.latest.Load(); time.Since(last.ended) >= restAfterChange*last.took || last.entries <= quickSurvey {
				e.resurvey(ctx)
			}
			select {
			case <-ticks.C:
			case <-ctx.Done():
			}
		}
	})
}

// resurvey makes a new survey if the latest may be out of date.
func (e *Engine) resurvey(ctx context.Context) {
	e.surveys.mu.Lock()
	defer e.surveys.mu.Unlock()
	last, began := e.surveys.latest.Load(), time.Now()
	now := surveyed{e.Namespace.Root(), e.Namespace.Summary().Head, e.prober.Generation()}
	if now == last.of && (last.inLDAP == 0 || last.entries > quickSurvey && began.Sub(last.ended) < restForLDAP*last.took) {
		return
	}
	w := surveyor{
		Engine: e, survey: &survey{of: now, servers: map[fedfs.Server]health.Ways{}, tallies: map[fedfs.Server]*tally{}},
		reached: map[naming]*tally{}, memo: map[nested]inherited{},
	}
	if w.visit(ctx, now.root, inherited{mounting: health.MountingOf(mountopt.List{})}); ctx.Err() == nil {
		w.ended, w.took = time.Now(), time.Since(began)
		e.surveys.latest.Store(w.survey)
	}
}

// surveyor makes a survey. It leaves no garbage for each junction, and holds no lock for long.
type surveyor struct {
	*Engine
	*survey
	reached map[naming]*tally
	memo    map[nested]inherited
}

type naming struct {
	server   fedfs.Server
	mounting health.Mounting
	inLDAP   bool
}

type inherited struct {
	options  mountopt.List
	mounting health.Mounting
}

type nested struct {
	above mountopt.List
	own   string
}

func (w *surveyor) visit(ctx context.Context, n *namespace.Node, at inherited) {
	w.entries++
	if own := n.Options(); own != "" {
		at = w.inherit(nested{at.options, own})
	}
	if n.IsJunction() {
		if w.leadsNowhere(n, at.mounting) {
			w.unreachable++
		}
		return
	}
	w.leadsNowhere(n, Mounting(n))
	if wildcard := n.Child(namespace.WildcardName); wildcard != nil {
		w.visit(ctx, wildcard, at)
	}
	var room [64]*namespace.Node
	for some := n.List(0, room[:]); len(some) > 0 && ctx.Err() == nil; some = n.List(some[len(some)-1].Cookie(), room[:]) {
		for _, child := range some {
			w.visit(ctx, child, at)
		}
	}
}

func (w *surveyor) inherit(key nested) inherited {
	at, known := w.memo[key]
	if !known {
		at.options = key.above.With(mountopt.Known(key.own))
		if at.mounting = health.MountingOf(at.options); len(w.memo) < maxMemo {
			w.memo[key] = at
		}
	}
	return at
}

// leadsNowhere notes the servers that n names, and reports whether n is known to be unreachable.
func (w *surveyor) leadsNowhere(n *namespace.Node, m health.Mounting) bool {
	fsn, fileset, named := n.Target()
	inLDAP := named && !fsn.NSDB.IsBuiltin()
	if inLDAP {
		w.inLDAP++
		cached := w.Resolver.Inspect(fsn)
		if fileset = cached.Fileset; fileset == nil && !cached.Denied {
			w.unread++
			return false
		}
	}
	if fileset == nil {
		return named
	}
	dead := true
	for i := range fileset.FSLs {
		t := w.reach(naming{fileset.FSLs[i].Location.Server, m, inLDAP})
		if t.last != w.entries && n.IsJunction() {
			t.junctions, t.last = t.junctions+1, w.entries
		}
		dead = dead && w.isDown(t.server)
	}
	return dead
}

// reach notes a location's server, and returns the tally of where that is reached.
func (w *surveyor) reach(key naming) *tally {
	t := w.reached[key]
	if t == nil {
		s := key.mounting.Server(key.server)
		t = cmp.Or(w.tallies[s], &tally{server: s})
		w.reached[key], w.tallies[s] = t, t
		w.servers[s] |= key.mounting.Way
		if key.inLDAP { // so that it is still probed after a restart has emptied the cache
			w.prober.Name(s, key.mounting.Way)
		}
	}
	return t
}
