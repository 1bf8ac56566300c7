package control

import (
	"encoding/json"
	"net/http"
	"sync"
	"time"
)

// flushDelay is how long an item may wait for others to share its write.
const flushDelay = 50 * time.Millisecond

// lineWriter sends JSON lines: a long listing in large writes, and a lone progress
// report promptly.
type lineWriter struct {
	mu      sync.Mutex
	w       http.ResponseWriter
	pending *time.Timer
}

func newLineWriter(w http.ResponseWriter) *lineWriter { return &lineWriter{w: w} }

func (l *lineWriter) write(line any) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pending == nil {
		l.pending = time.AfterFunc(flushDelay, l.flush)
	}
	return json.NewEncoder(l.w).Encode(line)
}

func (l *lineWriter) flush() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pending != nil {
		l.pending = nil
		_ = http.NewResponseController(l.w).Flush() // the next write reports a failure
	}
}

// close must come before the handler returns, after which the writer is not ours.
func (l *lineWriter) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pending != nil {
		l.pending.Stop()
		l.pending = nil
	}
}
