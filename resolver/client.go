package resolver

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

var errClosed = errors.New("the NSDB client is closed")

// client talks to any NSDB that has parameters on record.
type client struct {
	params  func(NSDBName) (NSDBParams, bool)
	timeout time.Duration
	log     *zap.Logger

	mu    sync.Mutex
	nsdbs map[NSDBName]*nsdb // nil once closed
}

// nsdb is what a client knows of one NSDB. New parameters make a new one.
type nsdb struct {
	pool
	containers containerCache
}

// nsdb returns the state of the named NSDB under its present parameters.
func (c *client) nsdb(name NSDBName) (*nsdb, error) {
	params, ok := c.params(name)
	if !ok || name.IsZero() || name.IsBuiltin() {
		c.forget(name)
		return nil, &Error{Status: ErrNoParams, NSDB: name}
	}
	c.mu.Lock()
	if c.nsdbs == nil {
		c.mu.Unlock()
		return nil, classify(name, errClosed)
	}
	old := c.nsdbs[name]
	if old != nil && old.params.FollowReferrals == params.FollowReferrals && bytes.Equal(old.params.CA, params.CA) {
		c.mu.Unlock()
		return old, nil
	}
	params.CA = bytes.Clone(params.CA)
	n := &nsdb{
		pool:       pool{name: name, params: params, timeout: c.timeout, slots: make(chan struct{}, maxConns)},
		containers: containerCache{turn: make(chan struct{}, 1)},
	}
	c.nsdbs[name] = n
	c.mu.Unlock()
	if old != nil {
		old.close()
	}
	return n, nil
}

func (c *client) forget(name NSDBName) {
	c.mu.Lock()
	n := c.nsdbs[name]
	delete(c.nsdbs, name)
	c.mu.Unlock()
	if n != nil {
		n.close()
	}
}

func (c *client) close() {
	c.mu.Lock()
	all := c.nsdbs
	c.nsdbs = nil
	c.mu.Unlock()
	for _, n := range all {
		n.close()
	}
}

// search asks one NSDB.
func (n *nsdb) search(ctx context.Context, q ldapconn.Query) (page ldapconn.Page, err error) {
	if err := n.acquire(ctx); err != nil {
		return page, classify(n.name, err)
	}
	defer n.release()
	err = n.read(ctx, func(ctx context.Context, conn *ldapconn.Conn) (err error) {
		page, err = conn.Search(ctx, q)
		return err
	})
	return page, classify(n.name, err)
}
