package metrics

import (
	"slices"
	"sync/atomic"
	"time"
)

const (
	// sampleEvery is how many referrals from memory share one measurement: reading the
	// clock twice costs about as much as making such a referral.
	sampleEvery = 256
	// timeFirst is how many of a shard's first are all timed, so that a quiet gateway has figures too.
	timeFirst = 64
	// Shards keep the cores from all writing to one cache line.
	shardBits = 4
	shards    = 1 << shardBits
)

// latencyBounds are the upper bounds of the histograms' buckets.
var latencyBounds = [...]time.Duration{
	time.Microsecond, 5 * time.Microsecond, 25 * time.Microsecond, 100 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 5 * time.Millisecond, 25 * time.Millisecond, 100 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 5 * time.Second, 20 * time.Second,
}

// Referrals counts and times referrals. Recording one takes no lock and allocates
// nothing. The zero value is ready for use.
type Referrals struct {
	immediate [shards]struct {
		atomic.Uint64
		_ [56]byte
	}
	sampled, waited histogram
	empty           atomic.Uint64
}

// Attempt is a try at answering without waiting.
type Attempt struct {
	count *atomic.Uint64
	began time.Duration // since epoch; 0 if it is not timed
}

// epoch spares a reading of the wall clock.
var epoch = time.Now()

// Begin starts an attempt. Callers that run at the same time should differ in worker.
func (r *Referrals) Begin(worker uintptr) Attempt {
	a := Attempt{count: &r.immediate[uint64(worker)*0x9e3779b97f4a7c15>>(64-shardBits)].Uint64}
	if n := a.count.Load(); n%sampleEvery == 0 || n < timeFirst {
		a.began = time.Since(epoch)
	}
	return a
}

// Immediate records that an attempt gave an answer.
func (r *Referrals) Immediate(a Attempt) {
	if a.count.Add(1); a.began != 0 {
		r.observeSince(a.began)
	}
}

func (r *Referrals) observeSince(began time.Duration) { r.sampled.observe(time.Since(epoch) - began) }

// Waited records a referral that had to wait for an NSDB or for DNS.
func (r *Referrals) Waited(took time.Duration) { r.waited.observe(took) }

// Empty records that a junction was answered with no location.
func (r *Referrals) Empty() { r.empty.Add(1) }

func (r *Referrals) immediateCount() (n uint64) {
	for i := range r.immediate {
		n += r.immediate[i].Load()
	}
	return n
}

type histogram struct {
	buckets [len(latencyBounds) + 1]atomic.Uint64
	sum     atomic.Uint64 // nanoseconds
}

func (h *histogram) observe(took time.Duration) {
	i, _ := slices.BinarySearch(latencyBounds[:], took)
	h.buckets[i].Add(1)
	h.sum.Add(uint64(took))
}

// read returns the histogram as Prometheus has it: cumulative, and in seconds.
func (h *histogram) read() (count uint64, sum float64, buckets map[float64]uint64) {
	buckets = make(map[float64]uint64, len(latencyBounds))
	for i, bound := range latencyBounds {
		count += h.buckets[i].Load()
		buckets[bound.Seconds()] = count
	}
	return count + h.buckets[len(latencyBounds)].Load(), float64(h.sum.Load()) / float64(time.Second), buckets
}
