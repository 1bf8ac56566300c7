package resolver

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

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
	// login, if not nil, prepares each new connection.
	login request

	slots   chan struct{} // one element for each lent connection
	waiting atomic.Int32

	mu      sync.Mutex
	idle    []idleConn // the latest last
	closed  bool
	expires time.Time // of the certificate on the newest connection
}

// request is one exchange on a connection.
type request func(context.Context, *ldapconn.Conn) error

type idleConn struct {
	*ldapconn.Conn
	since time.Time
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

// read runs a request that is safe to repeat. A server may close a connection at
// any time, so the loss of one that had rested earns a second try.
func (p *pool) read(ctx context.Context, r request) error {
	if conn := p.take(); conn != nil {
		if err := p.run(ctx, conn, r); !errors.Is(err, ldapconn.ErrLost) {
			return err
		}
	}
	conn, err := p.dial(ctx)
	if err != nil {
		return err
	}
	return p.run(ctx, conn, r)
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
func (p *pool) get(ctx context.Context) (*ldapconn.Conn, error) {
	if conn := p.take(); conn != nil {
		return conn, nil
	}
	return p.dial(ctx)
}

// run makes one request on conn, and then puts it back.
func (p *pool) run(ctx context.Context, conn *ldapconn.Conn, r request) error {
	defer p.put(conn)
	ctx, cancel := p.step(ctx)
	defer cancel()
	return r(ctx, conn)
}

func (p *pool) dial(ctx context.Context) (*ldapconn.Conn, error) {
	config, err := p.tlsConfig()
	if err != nil {
		return nil, err
	}
	ctx, cancel := p.step(ctx)
	defer cancel()
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", p.name.Address())
	if err != nil {
		return nil, err
	}
	conn, err := ldapconn.Open(ctx, socket, config)
	if err != nil {
		return nil, err
	}
	if p.login != nil {
		if err := p.login(ctx, conn); err != nil {
			conn.Close()
			return nil, err
		}
	}
	p.mu.Lock()
	p.expires = conn.CertificateExpiry()
	p.mu.Unlock()
	return conn, nil
}

// tlsConfig trusts only this NSDB's own anchors (RFC 7533 4). It is nil without any.
func (p *pool) tlsConfig() (config *tls.Config, err error) {
	if len(p.params.CA) > 0 {
		anchors, err := x509.ParseCertificates(p.params.CA)
		if err != nil {
			return nil, fmt.Errorf("%w: bad trust anchor: %w", ldapconn.ErrTLS, err)
		}
		config = &tls.Config{RootCAs: x509.NewCertPool(), ServerName: p.name.Host(), MinVersion: tls.VersionTLS12}
		for _, anchor := range anchors {
			config.RootCAs.AddCert(anchor)
		}
	}
	return config, nil
}

// take returns an idle connection, or nil.
func (p *pool) take() *ldapconn.Conn {
	for {
		p.mu.Lock()
		if len(p.idle) == 0 {
			p.mu.Unlock()
			return nil
		}
		conn := p.idle[len(p.idle)-1]
		p.idle = p.idle[:len(p.idle)-1]
		p.mu.Unlock()
		if !conn.Broken() && time.Since(conn.since) < maxIdle {
			return conn.Conn
		}
		conn.Close()
	}
}

func (p *pool) put(conn *ldapconn.Conn) {
	p.mu.Lock()
	keep := !p.closed && !conn.Broken() && len(p.idle) < maxConns
	if keep {
		p.idle = append(p.idle, idleConn{conn, time.Now()})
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
