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
	heapInterval = time.Second
)

// fitHeap keeps the collector from letting a large heap double. That heap is the
// namespace, which stays, and a referral makes no garbage. An operator's own choice
// of GOGC or GOMEMLIMIT stands.
func fitHeap() {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(int(min(max(100*heapRoom/(live[0].Value.Uint64()+1), minGCPercent), 100)))
}
