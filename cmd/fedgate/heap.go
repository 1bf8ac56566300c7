package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// heapRoom is about how much garbage may gather between collections.
	heapRoom = 24 << 20
	// busyIntervals is for how long the room should last where more is made.
	busyIntervals = 20
	// minGCPercent keeps a very large heap from being collected all the time.
	minGCPercent = 5
	busyThreads  = 4
	ballastSize  = 16 << 20
	heapInterval = time.Second
	// followerGCPercent is low since a follower runs on every client, and has little to collect.
	followerGCPercent = 50
)

// heapIsOurs reports whether the operator has left the collector's settings alone.
func heapIsOurs() bool { return os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" }

// newBallast returns memory that is never touched, and so is never resident. While it is
// kept, a small heap is not collected after every few dozen LDAP searches, which makes
// those a fifth faster. A high GOGC would also multiply a heap that a flood has filled.
func newBallast() []byte {
	if !heapIsOurs() {
		return nil
	}
	return make([]byte, ballastSize)
}

// heapFitter keeps the collector from letting a large heap double while little garbage is made.
// That heap is the namespace, which stays, and a referral makes none. With a million junctions
// it saves a sixth of the memory after a few thousand changes.
type heapFitter struct {
	allocated uint64
	widened   bool
}

// fit is called every heapInterval.
func (h *heapFitter) fit() {
	if !heapIsOurs() {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(samples)
	live, allocated := samples[0].Value.Uint64(), samples[1].Value.Uint64()
	debug.SetGCPercent(gcPercent(live, allocated-h.allocated))
	h.widen(allocated-h.allocated > heapRoom)
	h.allocated = allocated
}

// widen adds threads on a small machine while it is busy with garbage. Otherwise bulk work and the collector take
// one each, and none polls the network: on two cores, a referral's p99 during an import is 4 to 8 times as long.
// They do not stay, since they cost steady referrals a quarter more processor time.
func (h *heapFitter) widen(busy bool) {
	switch {
	case busy && runtime.GOMAXPROCS(0) < busyThreads && os.Getenv("GOMAXPROCS") == "":
		runtime.GOMAXPROCS(busyThreads)
		h.widened = true
	case !busy && h.widened:
		runtime.SetDefaultGOMAXPROCS()
		h.widened = false
	}
}

// gcPercent gives bulk work the usual 100. With a fixed room, its cost would grow with the square of the heap.
func gcPercent(live, allocatedLately uint64) int {
	room := max(heapRoom, busyIntervals*allocatedLately)
	return int(min(max(100*room/(live+1), minGCPercent), 100))
}
