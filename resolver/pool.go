package resolver

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

const (
	// maxConns is the most connections to one NSDB. Each serves one request at a time.
	maxConns = 16
	// maxWaiting is the most requests that may wait for one NSDB, so that a slow one
	// leaves room in the cache for loads from the others.
	maxWaiting = 4096
	// maxIdle is the longest rest after which a connection is still trusted. Firewalls
	// forget quiet connections without a word, which would cost a time-out.
	maxIdle = time.Minute
)

var errBusy = errors.New("too many requests are waiting for it")

// pool lends the connections to one NSDB, all made with one set of parameters.
type pool struct {
	name    NSDBName
	params  NSDBParams
	timeout time.Duration
	login   login
	tickets atomic.Pointer[gss.Memory]
	lookUp  LookUp

	slots   chan struct{} // one element for each lent connection
	waiting atomic.Int32

	mu      sync.Mutex
	idle    []*connection // the latest last
	closed  bool
	expires time.Time                // of the certificate on the newest connection
	good    netip.Addr               // the address that last worked
	faults  map[netip.Addr]time.Time // when each address last failed
}

// request is one exchange on a connection.
type request func(context.Context, *ldapconn.Conn) error

// connection is a Conn with what decides whether to use it again.
type connection struct {
	*ldapconn.Conn
	address        netip.Addr
	stamps         fileStamps
	opened, rested time.Time
}

// step limits one exchange with the NSDB.
func (p *pool) step(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, p.timeout, errTimeout)
}

// acquire waits for the right to use a connection, which release gives back.
func (p *pool) acquire(ctx context.Context) error {
	defer p.waiting.Add(-1)
	if p.waiting.Add(1) > maxWaiting {
		return errBusy
	}
	select {
	case p.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (p *pool) release() { <-p.slots }

// read runs a request that is safe to repeat, at each address until one answers. A server
// may close a connection at any time, so the loss of one that had rested earns a second try.
func (p *pool) read(ctx context.Context, r request) (err error) {
	var failed attempts
	for conn := p.take(); ; conn = nil {
		rested := conn != nil
		if !rested {
			if conn, err = p.dial(ctx, failed); err != nil {
				return err
			}
		}
		switch err := p.run(ctx, conn, r); {
		case !replicaFault(err) || ctx.Err() != nil:
			return err
		case !rested || !errors.Is(err, ldapconn.ErrLost):
			p.blame(conn.address)
			failed = append(failed, attempt{conn.address, err})
		}
	}
}

// write runs a request that must not be repeated.
func (p *pool) write(ctx context.Context, r request) error {
	conn, err := p.get(ctx)
	if err != nil {
		return err
	}
	return p.run(ctx, conn, r)
}

// get returns an idle connection or a new one.
func (p *pool) get(ctx context.Context) (*connection, error) {
	if conn := p.take(); conn != nil {
		return conn, nil
	}
	return p.dial(ctx, nil)
}

// run makes one request on conn, and then puts it back.
func (p *pool) run(ctx context.Context, conn *connection, r request) error {
	defer p.put(conn)
	ctx, cancel := p.step(ctx)
	defer cancel()
	return r(ctx, conn.Conn)
}

// take returns an idle connection, or nil.
func (p *pool) take() *connection {
	for {
		p.mu.Lock()
		if len(p.idle) == 0 {
			p.mu.Unlock()
			return nil
		}
		conn := p.idle[len(p.idle)-1]
		p.idle = p.idle[:len(p.idle)-1]
		blamed := p.faults[conn.address].After(conn.opened)
		p.mu.Unlock()
		if !blamed && !conn.Broken() && time.Since(conn.rested) < maxIdle && conn.stamps == p.login.stamps() {
			return conn
		}
		conn.Close()
	}
}

func (p *pool) put(conn *connection) {
	p.mu.Lock()
	keep := !p.closed && !conn.Broken() && len(p.idle) < maxConns
	if keep {
		conn.rested = time.Now()
		p.idle = append(p.idle, conn)
	}
	p.mu.Unlock()
	if !keep {
		conn.Close()
	}
}

// drain closes the idle connections.
func (p *pool) drain() {
	for conn := p.take(); conn != nil; conn = p.take() {
		conn.Close()
	}
}

// close closes the idle connections, and each lent one when it comes back.
func (p *pool) close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.drain()
}
