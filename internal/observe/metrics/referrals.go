package metrics

import (
	"context"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/fedgate/fedgate/nfs4"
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

// Referrals is an nfs4.Locator that counts and times the referrals of another. Recording
// one takes no lock and allocates nothing.
type Referrals struct {
	Next nfs4.Locator

	immediate [shards]struct {
		atomic.Uint64
		_ [56]byte
	}
	sampled, waited histogram
	empty           atomic.Uint64
}

// epoch spares a reading of the wall clock.
var epoch = time.Now()

// Cached implements nfs4.Locator.
func (r *Referrals) Cached(q nfs4.Query, answer *nfs4.Referral) bool {
	// The server reuses a Referral on one processor, so its address spreads the counting.
	count := &r.immediate[uint64(uintptr(unsafe.Pointer(answer)))*0x9e3779b97f4a7c15>>(64-shardBits)]
	var began time.Duration // since epoch; 0 if it is not timed
	if n := count.Load(); n%sampleEvery == 0 || n < timeFirst {
		began = time.Since(epoch)
	}
	if !r.Next.Cached(q, answer) {
		return false
	}
	if count.Add(1); began != 0 {
		r.sampled.observe(time.Since(epoch) - began)
	}
	r.noteEmpty(q, answer)
	return true
}

// Resolve implements nfs4.Locator.
func (r *Referrals) Resolve(ctx context.Context, q nfs4.Query, answer *nfs4.Referral) error {
	began := time.Now()
	err := r.Next.Resolve(ctx, q, answer)
	r.waited.observe(time.Since(began))
	r.noteEmpty(q, answer)
	return err
}

func (r *Referrals) noteEmpty(q nfs4.Query, answer *nfs4.Referral) {
	if len(answer.Locations) == 0 && q.Node.Stat().Kind != nfs4.Directory {
		r.empty.Add(1)
	}
}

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
