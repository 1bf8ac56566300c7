package bench

import (
	"cmp"
	"math"
	"math/bits"
	"sync/atomic"
	"time"
)

// Latency holds percentiles, which are at most 1.6% too high, and the exact maximum.
type Latency struct {
	P50  time.Duration `json:"p50_ns"`
	P90  time.Duration `json:"p90_ns"`
	P99  time.Duration `json:"p99_ns"`
	P999 time.Duration `json:"p999_ns"`
	Max  time.Duration `json:"max_ns"`
}

const (
	// Each doubling of the latency is divided into 1<<stepBits buckets.
	stepBits = 6
	// latencyBits holds twice maxDuration in nanoseconds, which no operation outlasts.
	latencyBits = 48
)

// tally counts the operations of one goroutine. Others may read its two totals.
type tally struct {
	operations, failures atomic.Int64

	first   error
	slowest time.Duration
	buckets [(latencyBits - stepBits + 1) << stepBits]uint32 // maxCount fits
}

func (t *tally) record(latency time.Duration, err error) {
	if err != nil {
		t.fail(1, err)
		return
	}
	t.operations.Add(1)
	t.slowest = max(t.slowest, latency)
	n := uint64(min(max(latency, 0), 1<<latencyBits-1))
	shift := max(bits.Len64(n)-stepBits-1, 0)
	t.buckets[shift<<stepBits+int(n>>shift)]++
}

func (t *tally) fail(n int, err error) {
	if n > 0 {
		t.failures.Add(int64(n))
		t.first = cmp.Or(t.first, err)
	}
}

func (t *tally) merge(other *tally) {
	t.operations.Add(other.operations.Load())
	t.fail(int(other.failures.Load()), other.first)
	t.slowest = max(t.slowest, other.slowest)
	for i, n := range &other.buckets {
		t.buckets[i] += n
	}
}

func (t *tally) percentile(share float64) time.Duration {
	var all float64
	for _, n := range &t.buckets {
		all += float64(n)
	}
	left := math.Ceil(share * all)
	for i, n := range &t.buckets {
		if left -= float64(n); left <= 0 {
			shift := max(i>>stepBits-1, 0)
			return min(time.Duration(i-shift<<stepBits+1)<<shift-1, t.slowest)
		}
	}
	return t.slowest
}

func (t *tally) stats(elapsed time.Duration) Stats {
	s := Stats{
		Operations: t.operations.Load(),
		Errors:     t.failures.Load(),
		Latency:    Latency{t.percentile(0.5), t.percentile(0.9), t.percentile(0.99), t.percentile(0.999), t.slowest},
	}
	s.Rate = float64(s.Operations) / max(elapsed, 1).Seconds()
	if t.first != nil {
		s.FirstError = t.first.Error()
	}
	return s
}
