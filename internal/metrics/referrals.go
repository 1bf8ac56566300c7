package metrics

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"
)

const (
	// sampleEvery is how many referrals from memory share one measurement: reading the
	// clock twice costs about as much as making such a referral.
	sampleEvery = 64
	// shards keeps the cores from all writing to one cache line.
	shards = 16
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

// Immediate runs refer, which answers without waiting, and records it if it reports true.
func (r *Referrals) Immediate(refer func() bool) bool {
	count := &r.immediate[rand.Uint32()%shards]
	var began time.Time
	// The first are all timed, so that a quiet gateway has figures too.
	n := count.Load()
	timed := n%sampleEvery == 0 || n < sampleEvery
	if timed {
		began = time.Now()
	}
	if !refer() {
		return false
	}
	if timed {
		r.sampled.observe(time.Since(began))
	}
	count.Add(1)
	return true
}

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
