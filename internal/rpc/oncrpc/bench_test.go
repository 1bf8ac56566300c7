package oncrpc

import (
	"fmt"
	"io"
	"runtime"
	"slices"
	"testing"
)

// roundTrip returns a function that sends depth calls at once and reads their replies.
func roundTrip(w wire, depth int) func() {
	args := pattern(64)
	calls := slices.Repeat(sysCall(1, procEcho, args...), depth)
	replies := make([]byte, depth*len(success(1, args...)))
	return func() {
		if _, err := w.Write(calls); err != nil {
			w.t.Fatal(err)
		}
		if _, err := io.ReadFull(w.Conn, replies); err != nil {
			w.t.Fatal(err)
		}
	}
}

func TestCallsDoNotAllocate(t *testing.T) {
	// The race detector makes sync.Pool lose a quarter of what it is given, which
	// costs a few allocations for each batch but none for each call.
	const depth = 16
	allowed := 0.0
	if raceEnabled {
		allowed = depth / 2
	}
	w := serveTCP(t, "127.0.0.1:0", ServerConfig{}).dial()
	if got := testing.AllocsPerRun(200, roundTrip(w, depth)); got > allowed {
		t.Errorf("%v allocations for a batch of %d calls", got, depth)
	}
}

func BenchmarkRoundTrip(b *testing.B) {
	for _, depth := range []int{1, 16} {
		b.Run(fmt.Sprintf("depth=%d", depth), func(b *testing.B) {
			trip := roundTrip(serveTCP(b, "127.0.0.1:0", ServerConfig{}).dial(), depth)
			b.ReportAllocs()
			for b.Loop() {
				trip()
			}
			b.ReportMetric(float64(b.N*depth)/b.Elapsed().Seconds(), "calls/s")
		})
	}
}

// BenchmarkAnswer is the server's work for one call, without the socket.
func BenchmarkAnswer(b *testing.B) {
	s := NewServer(ServerConfig{Programs: []Program{{Number: testProgram, Version: testVersion, Handler: &service{}}}})
	c := s.newCall()
	c.conn = &Conn{server: s}
	message := sysCall(1, procEcho, pattern(64)...)[markSize:]
	b.ReportAllocs()
	for b.Loop() {
		c.Reply.Truncate(0)
		if err := c.answer(message); err != nil {
			b.Fatal(err)
		}
	}
}

// BenchmarkIdleConnection counts the client's socket too.
func BenchmarkIdleConnection(b *testing.B) {
	const conns = 1000
	measure := func() (m runtime.MemStats) {
		runtime.GC()
		runtime.ReadMemStats(&m)
		return m
	}
	r := serveTCP(b, "127.0.0.1:0", ServerConfig{})
	before := measure()
	for range conns {
		r.dial().ping()
	}
	var after runtime.MemStats
	for b.Loop() {
		after = measure()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric((float64(after.HeapAlloc)-float64(before.HeapAlloc))/conns, "heap-B/conn")
	b.ReportMetric((float64(after.StackInuse)-float64(before.StackInuse))/conns, "stack-B/conn")
}
