package oncrpc

import (
	"sync/atomic"
	"time"
)

// pace is the length of the scheduler's own time slice.
const pace = 10 * time.Millisecond

// pacer keeps the runtime's monitor from sleeping long while sockets are in use. The
// monitor preempts goroutines, and polls the network when no thread is free to. Once a
// process is idle, it sleeps until the next timer or the next ordinary system call. With
// neither, one busy connection would hold up all others.
type pacer struct {
	state atomic.Int32
	timer *time.Timer
}

// The states of a pacer's timer.
const (
	stopped = iota
	running
	needed // running, and relied on since it last fired
)

func newPacer() *pacer {
	p := new(pacer)
	p.timer = time.AfterFunc(time.Hour, p.fire)
	p.timer.Stop()
	return p
}

// keep has the timer run on, and reports whether it was running. If not, the caller
// must wake the monitor, which has not heard of it.
func (p *pacer) keep() bool {
	for {
		switch {
		case p.state.Load() == needed, p.state.CompareAndSwap(running, needed):
			return true
		case p.state.CompareAndSwap(stopped, needed):
			p.timer.Reset(pace)
			return false
		}
	}
}

func (p *pacer) fire() {
	if !p.state.CompareAndSwap(running, stopped) {
		p.state.Store(running)
		p.timer.Reset(pace)
	}
}
