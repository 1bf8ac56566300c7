package audit

import (
	"sync"
	"time"

	"go.uber.org/zap"
)

// In each period, the first few strangers get two lines each and all others share
// one. That comes to about a megabyte a day at most.
const (
	strangerPeriod = 10 * time.Minute
	maxStrangers   = 16
)

// strangers counts this period's refusals that have no line yet.
type strangers struct {
	mu     sync.Mutex
	known  map[Call]int
	others int
}

// Stranger is Refused for a caller who proved nothing, and so may call without end.
// Its first refusal in a period gets a line, and the rest are summed up. call.From
// should have no port.
func (l *Log) Stranger(call Call, result, reason string) {
	if call.Request = ""; l.strangers.isFirst(Call{Via: call.Via, Who: call.Who, Person: call.Person, From: call.From}) {
		l.Refused(call, result, reason)
	}
}

func (s *strangers) isFirst(caller Call) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch _, seen := s.known[caller]; {
	case seen:
		s.known[caller]++
	case len(s.known) == maxStrangers:
		s.others++
	default:
		if s.known == nil {
			s.known = map[Call]int{}
		}
		s.known[caller] = 0
		return true
	}
	return false
}

// sumUpStrangers starts a new period, and returns the lines for the last.
func (l *Log) sumUpStrangers() (lines []byte) {
	s := &l.strangers
	s.mu.Lock()
	defer s.mu.Unlock()
	for caller, n := range s.known {
		if n > 0 {
			lines = l.line(lines, "more-refused", caller.fields(zap.Int("count", n)))
		}
	}
	if s.others > 0 {
		lines = l.line(lines, "more-refused", []zap.Field{zap.Int("count", s.others)})
	}
	s.known, s.others = nil, 0
	return lines
}
