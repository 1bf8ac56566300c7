package resolver

import (
	"cmp"
	"context"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

const (
	// probeInterval is the least time from one probe's start to the next. A silent
	// NSDB therefore always has a probe waiting, and its return is seen at once.
	probeInterval = time.Second
	// slowFailure divides failures that are cheap to repeat, such as a refused
	// connection, from those that callers must be spared.
	slowFailure = 200 * time.Millisecond
)

// health is whether an NSDB answers. Any LDAP result counts as an answer.
type health struct {
	mu         sync.Mutex
	err        error     // the latest failure, nil while the NSDB answers
	slow       bool      // err took long
	since      time.Time // when err last became nil, or stopped being so
	lastAnswer time.Time
	probing    bool

	requests, failures uint64
}

// silence returns the error to fail with at once, if there is one.
func (h *health) silence() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.slow {
		return h.err
	}
	return nil
}

// record notes the outcome of a request, with a nil err for an answer. It reports
// whether the NSDB has thereby gone down or come back, and whether it needs a prober.
func (h *health) record(began time.Time, slow bool, err error) (changed, probe bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.requests++
	if err == nil {
		h.lastAnswer = time.Now()
	} else if h.failures++; h.lastAnswer.After(began) {
		return false, false // others were answered meanwhile, so the fault is this request's
	}
	if changed = (err == nil) != (h.err == nil); changed || h.since.IsZero() {
		h.since = time.Now()
	}
	h.err, h.slow = err, slow && err != nil
	probe = err != nil && !h.probing
	h.probing = h.probing || probe
	return changed, probe
}

// stopProbing reports whether the prober's work is done. If it has to give up,
// requests must go through again, or nothing would ever end the outage.
func (h *health) stopProbing(giveUp bool) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.err == nil || giveUp {
		h.probing, h.slow = false, false
	}
	return !h.probing
}

// observe runs one exchange, and learns from it whether the NSDB answers.
func (n *nsdb) observe(ctx context.Context, exchange func() error) error {
	began := time.Now()
	err := classify(n.name, exchange())
	failure := err
	if hasStatus(err, ErrLDAP) {
		failure = nil
	}
	if !n.client.watch || failure != nil && ctx.Err() != nil {
		return err // the caller gave up, which says nothing of the NSDB
	}
	changed, probe := n.health.record(began, time.Since(began) >= min(slowFailure, n.timeout), failure)
	switch log := n.client.log; {
	case changed && failure != nil:
		log.Warn("cannot ask an NSDB", zap.Stringer("nsdb", n.name), zap.Error(err))
	case changed:
		log.Info("an NSDB answers again", zap.Stringer("nsdb", n.name))
	}
	if probe {
		n.client.mu.Lock()
		if n.client.nsdbs != nil {
			n.client.probes.Go(n.probeUntilUp)
		}
		n.client.mu.Unlock()
	}
	return err
}

func (n *nsdb) probeUntilUp() {
	for attempt := 0; !n.health.stopProbing(n.life.Err() != nil || !n.current()); attempt++ {
		next := time.After(probeInterval)
		if n.probe(n.life, attempt) == nil {
			continue
		}
		select {
		case <-next:
		case <-n.life.Done():
		}
	}
}

// probe searches on a new connection, whatever the NSDB's health.
func (n *nsdb) probe(ctx context.Context, attempt int) error {
	n.drain()
	err := n.observe(ctx, func() (err error) {
		for _, q := range n.probeQueries(attempt) {
			err = n.read(ctx, func(ctx context.Context, conn *ldapconn.Conn) error {
				_, err := conn.Search(ctx, q)
				return err
			})
			if !ldapconn.HasCode(err, ldapconn.NoSuchObject) {
				break
			}
		}
		return err
	})
	if hasStatus(err, ErrLDAP) {
		return nil
	}
	return err
}

// probeQueries returns the searches to try until one finds its base: for a witness in
// each NCE, or else for an NCE. The root DSE is the last choice, because a server whose
// database hangs may still answer for that.
func (n *nsdb) probeQueries(attempt int) (queries []ldapconn.Query) {
	list := n.containers.latest.Load()
	witness, ok := n.witnesses.pick(attempt)
	for _, nce := range cmp.Or(list, &containers{}).nces {
		switch {
		case nce.NSDB != n.name:
		case ok:
			queries = append(queries, ldapconn.Query{Base: fsnDN(nce.DN, witness), Scope: ldapconn.Subtree, Filter: anyEntry})
		default:
			queries = append(queries, ldapconn.Query{Base: nce.DN, Scope: ldapconn.Base, Filter: anyEntry, Attributes: []string{noAttributes}})
		}
	}
	if queries == nil {
		return []ldapconn.Query{rootDSE}
	}
	return queries
}
