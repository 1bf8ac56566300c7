package resolver

import (
	"bytes"
	"cmp"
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
	// watch has outages tracked and probed. An Admin does without, since each probe
	// would try its password again.
	watch bool
	// login says who logs in to an NSDB.
	login  func(NSDBName) login
	lookUp LookUp

	mu     sync.Mutex
	nsdbs  map[NSDBName]*nsdb // nil once closed
	probes sync.WaitGroup
}

func newClient(params func(NSDBName) (NSDBParams, bool), lookUp LookUp, timeout time.Duration, log *zap.Logger) *client {
	if lookUp == nil {
		lookUp = systemLookUp
	}
	return &client{
		params:  params,
		login:   func(NSDBName) login { return login{} },
		lookUp:  lookUp,
		timeout: cmp.Or(max(timeout, 0), defaultTimeout),
		log:     cmp.Or(log, zap.NewNop()),
		nsdbs:   map[NSDBName]*nsdb{},
	}
}

// nsdb is what a client knows of one NSDB. New parameters, or a new login, make a new one.
type nsdb struct {
	pool
	client     *client
	containers containerCache
	health     health
	witnesses  witnesses

	life context.Context // ends when the client drops this nsdb
	end  context.CancelFunc
}

// nsdb returns the state of the named NSDB under its present parameters.
func (c *client) nsdb(name NSDBName) (*nsdb, error) {
	params, ok := c.params(name)
	if !ok || name.IsZero() || name.IsBuiltin() {
		c.forget(name)
		return nil, &Error{Status: ErrNoParams, NSDB: name}
	}
	login := c.login(name)
	c.mu.Lock()
	if c.nsdbs == nil {
		c.mu.Unlock()
		return nil, classify(name, errClosed)
	}
	old := c.nsdbs[name]
	if old != nil && old.params.Equal(params) && old.login == login {
		c.mu.Unlock()
		return old, nil
	}
	params.CA = bytes.Clone(params.CA)
	n := &nsdb{
		pool: pool{
			name: name, params: params, timeout: c.timeout, login: login, lookUp: c.lookUp,
			slots: make(chan struct{}, maxConns),
		},
		client:     c,
		containers: containerCache{turn: make(chan struct{}, 1)},
	}
	n.forgetTickets()
	n.life, n.end = context.WithCancel(context.Background())
	c.nsdbs[name] = n
	c.mu.Unlock()
	if old != nil {
		old.drop()
	}
	return n, nil
}

func (c *client) forget(name NSDBName) {
	c.mu.Lock()
	n := c.nsdbs[name]
	delete(c.nsdbs, name)
	c.mu.Unlock()
	if n != nil {
		n.drop()
	}
}

func (c *client) close() {
	c.mu.Lock()
	all := c.nsdbs
	c.nsdbs = nil
	c.mu.Unlock()
	for _, n := range all {
		n.drop()
	}
	c.probes.Wait()
}

func (c *client) logSkip(name NSDBName, s Skip) {
	c.log.Warn("skipped something in an NSDB",
		zap.Stringer("nsdb", name), zap.String("dn", s.DN), zap.String("cause", s.Cause))
}

// current reports whether n's parameters are still those on record.
func (n *nsdb) current() bool {
	params, ok := n.client.params(n.name)
	return ok && n.params.Equal(params) && n.login == n.client.login(n.name)
}

func (n *nsdb) drop() {
	n.end()
	n.close()
}

// use runs f with the right to one connection, unless the NSDB is known to be silent.
func (n *nsdb) use(ctx context.Context, f func() error) error {
	if err := n.health.silence(); err != nil {
		return err
	}
	if err := n.acquire(ctx); err != nil {
		return classify(n.name, err)
	}
	defer n.release()
	// Those ahead in the queue may have found out meanwhile.
	if err := n.health.silence(); err != nil {
		return err
	}
	return n.observe(ctx, f)
}

// search asks this NSDB alone.
func (n *nsdb) search(ctx context.Context, q ldapconn.Query) (page ldapconn.Page, err error) {
	err = n.use(ctx, func() error {
		return n.read(ctx, func(ctx context.Context, conn *ldapconn.Conn) (err error) {
			page, err = conn.Search(ctx, q)
			return err
		})
	})
	return page, err
}
