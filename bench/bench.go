// Package bench puts load on any NFSv4 server that gives referrals, and checks
// every reply.
//
// It often shares its processors with the server, so it does little for a call:
// calls are encoded beforehand, a batch is one write, and nothing is allocated.
package bench

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net"
	"runtime/debug"
	"sync"
	"time"
)

// Result is what a run measured.
type Result struct {
	Workload    Workload `json:"workload"`
	Minor       int      `json:"minor"`
	Connections int      `json:"connections"`
	Depth       int      `json:"depth"`
	// Junctions is how many were drawn from; it is 0 for ReadDir.
	Junctions int           `json:"junctions"`
	Elapsed   time.Duration `json:"elapsed_ns"`
	Stats
	// Entries counts the directory entries that ReadDir read.
	Entries int64 `json:"entries,omitempty"`
	// Changes describes the calls of Config.Change, if there is one.
	Changes *Stats `json:"changes,omitempty"`
	// Server is nil without Config.ServerPID.
	Server *Usage `json:"server,omitempty"`
}

// Stats describes a series of operations.
type Stats struct {
	// Operations counts those that got the right answer. Rate (a second) and Latency
	// are of these alone.
	Operations int64   `json:"operations"`
	Rate       float64 `json:"rate"`
	Latency    Latency `json:"latency"`
	// Errors counts those that were refused, answered wrongly or not at all, or were
	// due and never sent.
	Errors     int64  `json:"errors"`
	FirstError string `json:"first_error,omitempty"`
}

// Run checks the server's answers with an independent client, and then puts the
// load on it. It fails if the load could not start, or if ctx ends; operations that
// go wrong are counted in the Result.
func Run(ctx context.Context, cfg Config) (*Result, error) {
	cfg = cfg.withDefaults()
	if err := cfg.check(); err != nil {
		return nil, err
	}
	r := &run{Config: cfg, dial: (&dialer{cfg: cfg}).dial}
	var result *Result
	err := r.prepare(ctx)
	if err == nil {
		debug.FreeOSMemory() // the set-up's garbage: now, and not beside the load
		result, err = r.load(ctx)
	}
	if ctx.Err() != nil {
		return nil, ctx.Err() // and not what closing the sockets led to
	}
	return result, err
}

// run is the state that the workers share. It does not change under load.
type run struct {
	Config
	// dial connects. client numbers the clients of Mount and Idle from 1, and is otherwise 0.
	dial    func(ctx context.Context, client int) (net.Conn, error)
	targets *targets
	script  script
	began   time.Time
}

func (r *run) now() time.Duration { return time.Since(r.began) }

// limit is when unfinished operations are given up.
func (r *run) limit() time.Duration { return r.Duration + r.Timeout }

func (r *run) load(ctx context.Context) (*Result, error) {
	if r.Rate > 0 {
		r.Count = int(min(float64(r.Count), math.Ceil(r.Rate*r.Duration.Seconds())))
	}
	workers := make([]*worker, r.Connections)
	for i := range workers {
		w := newWorker(r, i)
		workers[i] = w
		defer w.leave()
		if !r.newClients() {
			if err := w.connect(ctx); err != nil {
				return nil, fmt.Errorf("connection %d of %d: %w", i+1, r.Connections, err)
			}
		}
	}
	meter, err := startMeter(r.ServerPID)
	if err != nil {
		return nil, err
	}

	var changes tally
	var beside sync.WaitGroup
	done := make(chan struct{})
	r.began = time.Now()
	beside.Go(func() { r.report(done, workers) })
	beside.Go(func() { r.change(ctx, done, &changes) })
	inParallel(workers, func(w *worker) { w.work(ctx) })
	result := &Result{Workload: r.Workload, Minor: r.Minor, Connections: r.Connections, Depth: r.Depth, Elapsed: r.now()}
	close(done)
	beside.Wait()

	if r.Workload == Idle {
		sleep(ctx, r.Hold)
	}
	result.Server, err = meter.stop()
	inParallel(workers, (*worker).wakeIdle)

	var total tally
	for _, w := range workers {
		total.merge(&w.tally)
		result.Entries += w.entries
	}
	result.Stats = total.stats(result.Elapsed)
	if err != nil && result.Errors == 0 { // else the server died, and the errors tell more
		return nil, err
	}
	if r.Workload != ReadDir {
		result.Junctions = len(r.targets.list)
	}
	if r.Change != nil {
		result.Changes = new(changes.stats(result.Elapsed))
	}
	return result, nil
}

func inParallel(workers []*worker, f func(*worker)) {
	var all sync.WaitGroup
	for _, w := range workers {
		all.Go(func() { f(w) })
	}
	all.Wait()
}

func (r *run) report(done <-chan struct{}, workers []*worker) {
	if r.Progress == nil {
		return
	}
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-done:
			return
		case <-ticker.C:
		}
		var operations, failures int64
		for _, w := range workers {
			operations += w.operations.Load()
			failures += w.failures.Load()
		}
		r.Progress(r.now(), operations, failures)
	}
}

// change lets the last change finish, so that the caller knows what state it left.
// It stops at a failure, which would otherwise be repeated as fast as it can be.
func (r *run) change(ctx context.Context, done <-chan struct{}, t *tally) {
	if r.Change == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, r.limit())
	defer cancel()
	for range maxCount {
		began := r.now()
		err := cmp.Or(ctx.Err(), r.Change(ctx))
		t.record(r.now()-began, err)
		select {
		case <-done:
			return
		default:
			if err != nil {
				return
			}
		}
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
