package health

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/fedfs"
)

const (
	// failuresToFall and answersToRise are how many probes in a row must disagree
	// with a server's state to change it.
	failuresToFall = 2
	answersToRise  = 3
	// retryAfter is how soon after the start of a failed probe the one that may
	// confirm it starts.
	retryAfter = time.Second
)

// State is what the probes say of a server.
type State string

// The states. Only Down makes a server worse than another.
const (
	Unknown State = "unknown"
	Up      State = "up"
	Down    State = "down"
)

// Status is a server's state, and how it came to be.
type Status struct {
	Server fedfs.Server `json:"server"`
	State  State        `json:"state"`
	// Reason says why a server is down or unknown.
	Reason string `json:"reason,omitempty"`
	// Since is when State last changed. It is zero for a server that is not watched.
	Since time.Time `json:"since,omitzero"`
}

// watch is the probing of one server.
type watch struct {
	status    atomic.Pointer[Status]
	named     atomic.Bool  // by Name, since the last sweep
	lastNamed atomic.Int64 // in Unix seconds; 0 for never

	// For Prober.run alone.
	stop   context.CancelFunc
	listed bool

	// For Prober.follow alone.
	proven   bool // a probe of this process has given the state
	contrary int  // probes in a row that disagree with it
}

// follow probes one server until ctx ends.
func (p *Prober) follow(ctx context.Context, w *watch) {
	for {
		status := w.status.Load()
		slots := p.slots
		if status.State == Down && w.contrary == 0 {
			slots = p.downSlots
		}
		select {
		case slots <- struct{}{}:
		case <-ctx.Done():
			return
		}
		began := time.Now()
		err := p.cfg.Probe(ctx, status.Server)
		<-slots
		if ctx.Err() != nil {
			return
		}
		p.record(w, err)

		// The jitter only shortens the pause, so that it cannot delay a verdict.
		pause := p.cfg.Interval - rand.N(p.cfg.Interval/4+1)
		if w.contrary > 0 && status.State == Up {
			pause = min(pause, retryAfter)
		}
		if pause -= time.Since(began); pause <= 0 {
			continue
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// record takes in the result of a probe. The first one counts at once, since there
// is nothing to weigh it against.
func (p *Prober) record(w *watch, err error) {
	old := w.status.Load()
	next, needed := *old, answersToRise
	switch {
	case err == nil:
		next.State, next.Reason = Up, ""
	case !errors.Is(err, ErrNotAsked):
		next.State, next.Reason, needed = Down, err.Error(), failuresToFall
	case old.State == Down:
		return // no sign that it is back
	default:
		next.State, next.Reason, needed = Unknown, err.Error(), failuresToFall
	}
	if next.State != old.State {
		if w.contrary++; w.proven && w.contrary < needed {
			return
		}
		next.Since = time.Now()
		p.unsaved.Store(true)
		switch {
		case next.State == Down:
			p.log.Warn("a file server is down", zap.Stringer("server", next.Server), zap.String("reason", next.Reason))
		case old.State == Down:
			p.log.Info("a file server is back", zap.Stringer("server", next.Server))
		}
	}
	w.proven, w.contrary = next.State != Unknown, 0
	p.setStatus(w, &next)
}

func (p *Prober) setStatus(w *watch, status *Status) {
	if status.State == Down {
		p.down.Add(1)
	}
	old := w.status.Swap(status)
	if old != nil && old.State == Down {
		p.down.Add(-1)
	}
	if old != nil && old.State != status.State {
		p.generation.Add(1)
	}
}
