package resolver

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

const (
	// maxAddresses is how many addresses of an NSDB's name are tried for one connection.
	maxAddresses = 16
	// headStart is how long an address is tried before the next one is too (RFC 8305 5).
	headStart = 250 * time.Millisecond
)

// LookUp returns the addresses of an NSDB's host, in the order in which to try them.
type LookUp func(ctx context.Context, host string) ([]netip.Addr, error)

func systemLookUp(ctx context.Context, host string) ([]netip.Addr, error) {
	return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
}

// attempt is how one address failed.
type attempt struct {
	address netip.Addr
	err     error
}

type attempts []attempt

// err names each address with its fault. The first that took a connection gives the kind.
func (a attempts) err() error {
	if len(a) == 1 {
		return a[0].err
	}
	lead := max(0, slices.IndexFunc(a, func(at attempt) bool { return !isDialError(at.err) }))
	err := fmt.Errorf("at %s: %w", a[lead].address, a[lead].err)
	for i, at := range a {
		if i != lead {
			err = fmt.Errorf("%w; at %s: %s", err, at.address, at.err.Error())
		}
	}
	return err
}

// replicaFault reports whether another server of the same name may do better.
func replicaFault(err error) bool {
	return errors.Is(err, errTimeout) || errors.Is(err, ldapconn.ErrLost) || ldapconn.HasCode(err, ldapconn.Busy, ldapconn.Unavailable)
}

// dial connects to the best address that works, other than those which a request has failed at.
func (p *pool) dial(ctx context.Context, failed attempts) (*connection, error) {
	ctx, cancel := p.step(ctx)
	defer cancel()
	all, err := p.lookUp(ctx, p.name.Host())
	addresses := p.rank(all, failed)
	switch {
	case len(addresses) == 0 && len(failed) > 0:
		return nil, failed.err()
	case len(addresses) == 0:
		return nil, cmp.Or[error](err, &net.DNSError{Err: "no address", Name: p.name.Host()})
	}
	stamps := p.login.stamps()
	open, err := p.opener(len(all) > 1)
	if err != nil {
		return nil, err
	}
	c, more := p.race(ctx, addresses, open)
	if c == nil {
		return nil, append(failed, more...).err()
	}
	c.stamps = stamps
	p.mu.Lock()
	p.good, p.expires = c.address, c.CertificateExpiry()
	p.mu.Unlock()
	return c, nil
}

// rank puts the address that last worked first, and then those that have gone longest without a fault.
func (p *pool) rank(all []netip.Addr, except attempts) (ranked []netip.Addr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	faults := map[netip.Addr]time.Time{}
	for _, address := range all {
		address = address.Unmap()
		if _, seen := faults[address]; !seen && !slices.ContainsFunc(except, func(a attempt) bool { return a.address == address }) {
			ranked = append(ranked, address)
		}
		faults[address] = p.faults[address]
	}
	if len(all) > 0 {
		p.faults = faults // without the addresses that the name has lost
	}
	slices.SortStableFunc(ranked, func(a, b netip.Addr) int { return faults[a].Compare(faults[b]) })
	if i := slices.Index(ranked, p.good); i > 0 {
		ranked = slices.Insert(slices.Delete(ranked, i, i+1), 0, p.good)
	}
	return ranked[:min(len(ranked), max(maxAddresses-len(except), 0))]
}

// blame puts an address last, and retires the connections to it.
func (p *pool) blame(address netip.Addr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.faults[address] = time.Now(); p.good == address {
		p.good = netip.Addr{}
	}
}

// opener makes a connection that is ready for requests.
type opener func(context.Context, netip.Addr) (*ldapconn.Conn, error)

// race gives each address a head start on the next, and keeps the first connection that is ready.
func (p *pool) race(ctx context.Context, addresses []netip.Addr, open opener) (winner *connection, failed attempts) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type outcome struct {
		attempt
		conn *ldapconn.Conn
	}
	outcomes := make(chan outcome)
	pause := min(headStart, p.timeout/time.Duration(2*len(addresses)))
	for running := 0; running > 0 || len(addresses) > 0; {
		var next <-chan time.Time
		if len(addresses) > 0 {
			address := addresses[0]
			go func() {
				conn, err := open(ctx, address)
				outcomes <- outcome{attempt{address, err}, conn}
			}()
			running, addresses, next = running+1, addresses[1:], time.After(pause)
		}
		select {
		case <-next:
		case o := <-outcomes:
			switch running--; {
			case o.err == nil && winner == nil:
				winner, addresses = &connection{Conn: o.conn, address: o.address, opened: time.Now()}, nil
				cancel()
			case o.err == nil:
				o.conn.Close()
			case !errors.Is(ctx.Err(), context.Canceled):
				failed = append(failed, o.attempt)
				p.blame(o.address)
			}
		}
	}
	if winner == nil && len(failed) == 0 {
		failed = attempts{{err: context.Cause(ctx)}}
	}
	return winner, failed
}

// opener reads the login's files. With prove, a connection is ready only once the server
// has answered: the kernel accepts connections for one that hangs.
func (p *pool) opener(prove bool) (opener, error) {
	config, err := p.tlsConfig()
	if err != nil {
		return nil, err
	}
	security := ldapconn.Security{TLS: config, LDAPS: p.params.LDAPS}
	password, err := p.login.read(&security, p.name.Host(), p.tickets.Load())
	return func(ctx context.Context, address netip.Addr) (*ldapconn.Conn, error) {
		socket, err := new(net.Dialer).DialContext(ctx, "tcp", netip.AddrPortFrom(address, p.params.Port(p.name)).String())
		if err != nil {
			return nil, err
		}
		conn, err := ldapconn.Open(ctx, socket, security)
		if refusal, ok := errors.AsType[*ldapconn.LoginError](err); ok && refusal.Code != 0 {
			p.forgetTickets() // the server may have a new key
		}
		switch {
		case err != nil:
			return nil, err
		case password != "":
			err = conn.Bind(ctx, p.login.BindDN, password, p.login.clearText)
		case p.login.SASL == External:
			err = conn.BindExternal(ctx)
		case prove && config == nil && p.login.SASL == "":
			_, err = conn.Search(ctx, rootDSE)
			if _, answered := errors.AsType[*ldapconn.ResultError](err); answered {
				err = nil
			}
		}
		if err != nil {
			conn.Close()
			return nil, err
		}
		return conn, nil
	}, err
}

func (p *pool) forgetTickets() { p.tickets.Store(new(gss.Memory)) }

// tlsConfig trusts only this NSDB's own anchors, if it has any (RFC 7533 4). It is nil without TLS.
func (p *pool) tlsConfig() (*tls.Config, error) {
	if !p.params.TLS() {
		return nil, nil
	}
	anchors, err := x509.ParseCertificates(p.params.CA)
	if err != nil {
		return nil, fmt.Errorf("%w: bad trust anchor: %w", ldapconn.ErrTLS, err)
	}
	config := &tls.Config{ServerName: p.name.Host(), MinVersion: tls.VersionTLS12}
	if len(anchors) > 0 {
		config.RootCAs = x509.NewCertPool()
	}
	for _, anchor := range anchors {
		config.RootCAs.AddCert(anchor)
	}
	return config, nil
}
