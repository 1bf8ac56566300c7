package main

import (
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// heapRoom is about how much garbage may gather between collections.
	heapRoom = 24 << 20
	// minGCPercent keeps a very large heap from being collected all the time.
	minGCPercent = 5
	ballastSize  = 16 << 20
	heapInterval = time.Second
	// followerGCPercent is low since a follower runs on every client, and has little to collect.
	followerGCPercent = 50
)

// heapIsOurs reports whether the operator has left the collector's settings alone.
func heapIsOurs() bool { return os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" }

// newBallast returns memory that is never touched, and so is never resident. While it is
// kept, a small heap is not collected after every few dozen LDAP searches. A high GOGC
// would do that too, but would also multiply a heap that a flood has filled.
func newBallast() []byte {
	if !heapIsOurs() {
		return nil
	}
	return make([]byte, ballastSize)
}

// fitHeap keeps the collector from letting a large heap double. That heap is the
// namespace, which stays, and a referral makes no garbage.
func fitHeap() {
	if !heapIsOurs() {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(int(min(max(100*heapRoom/(live[0].Value.Uint64()+1), minGCPercent), 100)))
}
