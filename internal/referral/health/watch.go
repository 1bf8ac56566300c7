package health

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/fedfs"
)

// retryAfter is how soon one probe of a server follows another, while a failure is in doubt.
const retryAfter = time.Second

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
	// Reason says why a server is down or unknown, or down at one address.
	Reason string `json:"reason,omitempty"`
	// Since is when State last changed. It is zero for a server that is not watched.
	Since time.Time `json:"since,omitzero"`
	// DownAt is the address at which it is down, while it is up in the other address family.
	DownAt netip.Addr `json:"down_at,omitzero"`
	// NoTLS says why it is down for the clients that use TLS.
	NoTLS string `json:"no_tls,omitempty"`
}

// DownFor reports whether the server is down for a client. For the zero address, it must be so for all.
func (s *Status) DownFor(client netip.Addr) bool {
	return s.State == Down || s.DownAt.IsValid() && client.IsValid() && s.DownAt.Is4() == client.Unmap().Is4()
}

// DownForSome reports whether it is down in at least one address family.
func (s *Status) DownForSome() bool { return s.State == Down || s.DownAt.IsValid() }

// watch is the probing of one server.
type watch struct {
	status    atomic.Pointer[Status]
	ways      atomic.Uint32
	named     atomic.Bool  // by Name, since the last sweep
	lastNamed atomic.Int64 // in Unix seconds; 0 for never

	// For Prober.run alone.
	stop   context.CancelFunc
	listed bool

	// For Prober.follow alone.
	proven      bool // a probe of this process has given the state
	whole, half damper
	lostHalf    halfError
	tls         tlsWatch
	unasked     int // probes in a row that gave no verdict
}

// follow probes one server until ctx ends.
func (p *Prober) follow(ctx context.Context, w *watch) {
	for {
		status := w.status.Load()
		slots := p.slots
		if status.State == Down && w.whole.answers == 0 {
			slots = p.downSlots
		}
		select {
		case slots <- struct{}{}:
		case <-ctx.Done():
			return
		}
		began := time.Now()
		err := p.cfg.Probe(ctx, status.Server, Ways(w.ways.Load())&^WithTLS)
		if err == nil {
			p.followTLS(ctx, w)
		}
		<-slots
		if ctx.Err() != nil {
			return
		}
		p.record(w, err)

		// The jitter only shortens the pause, so that it cannot delay a verdict.
		pause := p.cfg.Interval - rand.N(p.cfg.Interval/4+1)
		if w.whole.suspects() || !w.whole.down && w.half.suspects() {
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

// record takes in the result of a probe.
func (p *Prober) record(w *watch, err error) {
	old := w.status.Load()
	next := w.weigh(*old, err)
	if next == *old {
		return
	}
	if next.State != old.State {
		next.Since = time.Now()
		p.unsaved.Store(true)
	}
	switch server := zap.Stringer("server", next.Server); {
	case next.State == old.State && next.DownAt == old.DownAt:
	case next.DownForSome():
		p.log.Warn("a file server is down", server, zap.String("reason", next.Reason))
	case next.State == Unknown:
		p.log.Warn("a file server's health is not known", server, zap.String("reason", next.Reason))
	case old.DownForSome():
		p.log.Info("a file server is back", server)
	}
	p.setStatus(w, &next)
}

// weigh returns the status after a probe. The first one counts at once, since there
// is nothing to weigh it against.
func (w *watch) weigh(s Status, err error) Status {
	if errors.Is(err, errHungUp) && s.State == Unknown { // it has never let us in
		err = fmt.Errorf("%w: it %w", ErrNotAsked, err)
	}
	if notAsked := errors.Is(err, ErrNotAsked); notAsked || errors.Is(err, errForeign) {
		if w.unasked++; s.State == Down && notAsked || s.State == Up && w.unasked == 1 {
			return s // no sign that it is back, or too little that it is not up
		}
		w.proven, w.whole, w.half = false, damper{}, damper{}
		return Status{Server: s.Server, State: Unknown, Reason: err.Error(), Since: s.Since}
	}
	half, isHalf := errors.AsType[halfError](err)
	dead := err != nil && !isHalf
	if !w.proven {
		w.whole, w.half = damper{down: dead}, damper{down: isHalf}
	}
	w.proven, w.unasked = true, 0
	switch {
	case dead:
		w.whole.failed()
	case isHalf:
		w.whole.answered()
		w.half.failed()
		w.lostHalf = half
	default:
		w.whole.answered()
		w.half.answered()
	}
	switch s.DownAt = (netip.Addr{}); {
	case w.whole.down && dead:
		s.State, s.Reason = Down, err.Error()
	case w.whole.down:
	case w.half.down:
		s.State, s.Reason, s.DownAt = Up, w.lostHalf.Error(), w.lostHalf.addr
	default:
		s.State, s.Reason = Up, ""
	}
	return s
}

func (p *Prober) setStatus(w *watch, status *Status) {
	if status.DownForSome() {
		p.down.Add(1)
	}
	old := w.status.Swap(status)
	if old != nil && old.DownForSome() {
		p.down.Add(-1)
	}
	if old != nil && (old.State != status.State || old.DownAt != status.DownAt) {
		p.generation.Add(1)
	}
}
