package gss

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"
)

const (
	// A ticket is asked for again after reuseTicket, so that a service's new key is soon in use.
	reuseTicket = 10 * time.Minute
	// A failure stands for reuseFailure, since a KDC may lock an account that keeps failing.
	reuseFailure = time.Minute
	maxMemory    = 10_000
)

// Memory spares the KDC when one identity logs in with a keytab again and again. The zero value
// is ready, and is safe for concurrent use.
type Memory struct {
	asking singleflight.Group

	mu      sync.Mutex
	answers map[string]answer // by the server's name; "" is the login
	keys    []longTermKey     // those that the answers were got with
}

type answer struct {
	ticket ticket
	err    error
	until  time.Time
}

// use forgets all if the client's keys have changed.
func (m *Memory) use(keys []longTermKey) {
	if m == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if !slices.EqualFunc(keys, m.keys, func(a, b longTermKey) bool { return a.owner.equal(b.owner) && slices.Equal(a.KeyValue, b.KeyValue) }) {
		m.answers, m.keys = nil, keys
	}
}

// recall returns what ask returned of late, or else asks. A nil Memory always asks.
func (m *Memory) recall(ctx context.Context, name string, ask func() (ticket, error)) (ticket, error) {
	if m == nil {
		return ask()
	}
	result := m.asking.DoChan(name, func() (any, error) {
		m.mu.Lock()
		a := m.answers[name]
		m.mu.Unlock()
		if time.Now().Before(a.until) {
			return a.ticket, a.err
		}
		t, err := ask()
		if err == nil {
			m.keep(name, answer{t, nil, time.Now().Add(min(reuseTicket, time.Until(t.ends)/2))})
		} else if ctx.Err() == nil {
			m.keep(name, answer{t, err, time.Now().Add(reuseFailure)})
		}
		return t, err
	})
	select {
	case r := <-result:
		return r.Val.(ticket), r.Err
	case <-ctx.Done():
		return ticket{}, ctx.Err()
	}
}

func (m *Memory) keep(name string, a answer) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.answers) >= maxMemory {
		now := time.Now()
		maps.DeleteFunc(m.answers, func(_ string, a answer) bool { return a.until.Before(now) })
	}
	if m.answers == nil || len(m.answers) >= maxMemory {
		m.answers = map[string]answer{}
	}
	m.answers[name] = a
}
