package oncrpc

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// Why a Client can make no more calls. A call that was waiting may or may not have
// been carried out.
var (
	ErrClientClosed = errors.New("rpc: client closed")
	ErrConnLost     = errors.New("rpc: connection lost")
)

// ClientConfig sets up a Client.
type ClientConfig struct {
	Program, Version uint32
	Auth             ClientAuth // nil is AuthNone
	MaxReply         int        // bytes; the default is MaxRecord
	// TLS, if not nil, has Dial and Start insist on TLS. Its ServerName is by default the host in the address.
	TLS *tls.Config
}

// Client calls one program over one connection. Concurrent calls are pipelined. It
// never sends a call twice and never reconnects.
type Client struct {
	cfg     ClientConfig
	socket  net.Conn
	xid     atomic.Uint32
	writing chan struct{} // holds a token while a call is written
	done    chan struct{} // closed when receive has returned; err is set by then

	mu      sync.Mutex
	waiting map[uint32]chan<- []byte // by XID
	err     error
}

// Dial connects to address, a "host:port". The context limits only the connecting.
func Dial(ctx context.Context, address string, cfg ClientConfig) (*Client, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return Start(ctx, socket, address, cfg)
}

// Start is Dial for a socket that is connected to address. It closes that if it fails.
func Start(ctx context.Context, socket net.Conn, address string, cfg ClientConfig) (*Client, error) {
	if cfg.TLS == nil {
		return NewClient(socket, cfg), nil
	}
	secure, err := StartTLS(ctx, socket, address, cfg)
	if err != nil {
		return nil, err
	}
	return NewClient(secure, cfg), nil
}

// NewClient returns a client that owns socket.
func NewClient(socket net.Conn, cfg ClientConfig) *Client {
	if cfg.Auth == nil {
		cfg.Auth = AuthNone{}
	}
	orDefault(&cfg.MaxReply, MaxRecord)
	c := &Client{
		cfg:     cfg,
		socket:  socket,
		writing: make(chan struct{}, 1),
		done:    make(chan struct{}),
		waiting: map[uint32]chan<- []byte{},
	}
	// Servers' reply caches must not mistake us for an earlier client on this port.
	c.xid.Store(rand.Uint32())
	go func() {
		defer close(c.done)
		c.fail(fmt.Errorf("%w: %w", ErrConnLost, c.receive()))
	}()
	return c
}

// RemoteAddr returns the server's address.
func (c *Client) RemoteAddr() netip.AddrPort { return addrPort(c.socket.RemoteAddr()) }

// Close closes the connection and fails the calls that wait. Its error is always nil.
func (c *Client) Close() error {
	c.fail(ErrClientClosed)
	<-c.done
	return nil
}

// Call sends args, which are XDR, and returns the results. A server's refusal is an
// AcceptError, an AuthError or a *MismatchError. The client stays usable after those,
// and after ctx ends, unless that cuts the sending short.
func (c *Client) Call(ctx context.Context, proc uint32, args []byte) ([]byte, error) {
	return c.CallAs(ctx, c.cfg.Auth, proc, args)
}

// CallAs is Call with other authentication, such as that of a control call.
func (c *Client) CallAs(ctx context.Context, auth ClientAuth, proc uint32, args []byte) ([]byte, error) {
	xid := c.xid.Add(1)
	var e xdr.Encoder
	for _, v := range [...]uint32{xid, msgCall, rpcVersion, c.cfg.Program, c.cfg.Version, proc} {
		e.Uint32(v)
	}
	unseal, err := auth.Seal(&e, args)
	if err != nil {
		return nil, err
	}
	if e.Len() > MaxRecord {
		return nil, fmt.Errorf("%w: a call of %d bytes, and the limit is %d", ErrRecordTooLarge, e.Len(), MaxRecord)
	}
	reply, err := c.exchange(ctx, xid, e.Bytes())
	if err != nil {
		return nil, err
	}
	verifier, results, err := parseReply(reply)
	if err != nil || unseal == nil {
		return results, err
	}
	return unseal(verifier, results)
}

func (c *Client) exchange(ctx context.Context, xid uint32, message []byte) ([]byte, error) {
	replied := make(chan []byte, 1)
	c.mu.Lock()
	c.waiting[xid] = replied
	c.mu.Unlock()
	defer c.claim(xid)
	if err := c.send(ctx, message); err != nil {
		return nil, err
	}
	select {
	case reply := <-replied:
		return reply, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-c.done:
		if len(replied) > 0 { // the server answered and then closed
			return <-replied, nil
		}
		return nil, c.err
	}
}

// send writes one record. If that fails it closes the client, and leaves the
// error for the wait that follows.
func (c *Client) send(ctx context.Context, message []byte) error {
	select {
	case c.writing <- struct{}{}:
		defer func() { <-c.writing }()
	case <-ctx.Done():
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(interrupted)
		c.setWriteDeadline(longAgo())
	})
	record := net.Buffers{binary.BigEndian.AppendUint32(nil, lastFragment|uint32(len(message))), message}
	_, err := record.WriteTo(c.socket)
	if !stop() {
		<-interrupted
		c.setWriteDeadline(time.Time{})
	}
	if err != nil {
		// Nothing can follow half a record.
		c.fail(fmt.Errorf("%w: %w", ErrConnLost, err))
	}
	return ctx.Err()
}

func (c *Client) setWriteDeadline(t time.Time) {
	if err := c.socket.SetWriteDeadline(t); err != nil {
		c.fail(fmt.Errorf("%w: %w", ErrConnLost, err))
	}
}

// receive hands replies to their calls until the connection fails.
func (c *Client) receive() error {
	in := newRecordReader(c.cfg.MaxReply, nil)
	for {
		record, _, err := in.next()
		if err != nil {
			return err
		}
		if record == nil {
			if err := in.fill(c.socket); errors.Is(err, io.EOF) {
				return errors.New("the server closed it")
			} else if err != nil {
				return err
			}
			continue
		}
		d := xdr.NewDecoder(record)
		xid, kind := d.Uint32(), d.Uint32()
		if d.Err() != nil || kind > msgReply {
			return ErrMalformed
		}
		if kind == msgCall {
			continue // a callback, which we do not serve
		}
		if replied := c.claim(xid); replied != nil {
			replied <- bytes.Clone(d.Rest())
		}
	}
}

// claim removes and returns the channel of a waiting call, or nil.
func (c *Client) claim(xid uint32) chan<- []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	replied := c.waiting[xid]
	delete(c.waiting, xid)
	return replied
}

// fail closes the connection. The first reason stands.
func (c *Client) fail(err error) {
	c.mu.Lock()
	if c.err == nil {
		c.err = err
	}
	c.mu.Unlock()
	closeQuietly(c.socket)
}
