package rpcsecgss

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// destroyTimeout is how long Close waits for the server to forget a context.
const destroyTimeout = 2 * time.Second

// ClientConfig sets up a Client.
type ClientConfig struct {
	Credentials gss.Credentials
	// Service is the server's principal, as from gss.HostService.
	Service    string
	Protection oncrpc.Protection
}

// ForNFS returns the set-up for a host's NFS service, or nil if there are no credentials.
func ForNFS(creds *gss.Credentials, host string) *ClientConfig {
	if creds == nil {
		return nil
	}
	return &ClientConfig{Credentials: *creds, Service: gss.HostService("nfs", host)}
}

// Client makes calls with RPCSEC_GSS. Concurrent calls take turns, so that none can
// fall out of the server's sequence window and be dropped without a word.
type Client struct {
	rpc *oncrpc.Client
	cfg ClientConfig

	turn     chan struct{} // holds a token while the fields below are in use
	context  *gss.Context  // nil if there is none
	handle   []byte
	sequence uint32 // the last one used
}

// NewClient creates a context with the server. The Client then owns rpc; after an
// error the caller still does.
func NewClient(ctx context.Context, rpc *oncrpc.Client, cfg ClientConfig) (*Client, error) {
	handshake, err := gss.Initiate(ctx, cfg.Credentials, cfg.Service)
	if err != nil {
		return nil, err
	}
	return NewClientWith(ctx, rpc, cfg, handshake)
}

// NewClientWith is NewClient for a caller that has asked the KDC already.
func NewClientWith(ctx context.Context, rpc *oncrpc.Client, cfg ClientConfig, handshake *gss.Handshake) (*Client, error) {
	c := &Client{rpc: rpc, cfg: cfg, turn: make(chan struct{}, 1)}
	if err := c.establish(ctx, handshake); err != nil {
		return nil, err
	}
	return c, nil
}

// Call is oncrpc.Client.Call. If the server denies the call because the context has
// expired or is forgotten, Call makes a new one and tries once more (RFC 2203 5.3.3.3).
func (c *Client) Call(ctx context.Context, proc uint32, args []byte) ([]byte, error) {
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	results, err := c.try(ctx, proc, args)
	if errors.Is(err, oncrpc.AuthGSSCredProblem) || errors.Is(err, oncrpc.AuthGSSCtxProblem) {
		c.context = nil
		return c.try(ctx, proc, args)
	}
	return results, err
}

func (c *Client) try(ctx context.Context, proc uint32, args []byte) ([]byte, error) {
	if c.context == nil || c.sequence >= maxSequence-1 {
		handshake, err := gss.Initiate(ctx, c.cfg.Credentials, c.cfg.Service)
		if err == nil {
			err = c.establish(ctx, handshake)
		}
		if err != nil {
			return nil, err
		}
	}
	return c.rpc.CallAs(ctx, c.next(procData), proc, args)
}

// Close destroys the context (RFC 2203 5.4) and closes the connection, which fails
// a call that is under way. Its error is always nil.
func (c *Client) Close() error {
	c.Destroy()
	return c.rpc.Close()
}

// Destroy is Close for a connection that other contexts share.
func (c *Client) Destroy() {
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
		if c.context != nil {
			ctx, cancel := context.WithTimeout(context.Background(), destroyTimeout)
			defer cancel()
			_, _ = c.rpc.CallAs(ctx, c.next(procDestroy), nullProc, nil) // if this fails, the context expires
		}
	default:
	}
}

// establish creates a context (RFC 2203 5.2).
func (c *Client) establish(ctx context.Context, handshake *gss.Handshake) error {
	request := &initAuth{protection: c.cfg.Protection}
	body, err := c.rpc.CallAs(ctx, request, nullProc, handshake.Token)
	if _, denied := errors.AsType[oncrpc.AuthError](err); denied {
		return fmt.Errorf("the server does not accept Kerberos as %s; it may have no keytab: %w", c.cfg.Service, err)
	} else if err != nil {
		return err
	}
	result, err := parseInitResult(body)
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", oncrpc.ErrMalformed, err)
	case result.major != majorComplete && result.minor-minorBase < minorCodes:
		return fmt.Errorf("the server refused the ticket for %s: %w", c.cfg.Service, &gss.Error{Code: int32(result.minor - minorBase)})
	case result.major != majorComplete:
		return fmt.Errorf("the server refused the ticket for %s with GSS status %#x, minor %#x; its log may say why",
			c.cfg.Service, result.major, result.minor)
	}
	established, err := handshake.Finish(result.token)
	if err != nil {
		return fmt.Errorf("the server did not prove that it is %s: %w", c.cfg.Service, err)
	}
	if !signed(established, word(result.window), request.verifier) {
		return oncrpc.AuthInvalidResp
	}
	c.context, c.handle, c.sequence = established, result.handle, 0
	return nil
}

func (c *Client) next(proc procedure) callAuth {
	c.sequence++
	return callAuth{c.context, credential{proc, c.sequence, c.cfg.Protection, c.handle}}
}

// initAuth is the oncrpc.ClientAuth of one request for a context.
type initAuth struct {
	// RFC 2203 has the server ignore this, but libtirpc's keeps it for the whole context.
	protection oncrpc.Protection
	// verifier is the reply's, which only the finished context can check.
	verifier oncrpc.OpaqueAuth
}

func (a *initAuth) Seal(e *xdr.Encoder, token []byte) (oncrpc.Unseal, error) {
	credential{proc: procInit, protection: a.protection}.encode(e)
	oncrpc.OpaqueAuth{}.Encode(e)
	e.Opaque(token)
	return func(verifier oncrpc.OpaqueAuth, body []byte) ([]byte, error) {
		a.verifier = verifier
		return body, nil
	}, nil
}

// callAuth is the oncrpc.ClientAuth of one call in a context.
type callAuth struct {
	context *gss.Context
	credential
}

func (a callAuth) Seal(e *xdr.Encoder, args []byte) (oncrpc.Unseal, error) {
	a.encode(e)
	sign(a.context, e.Bytes()).Encode(e)
	ch := channel{a.context, a.sequence, a.protection}
	body, err := ch.wrap(args)
	e.Fixed(body)
	return func(verifier oncrpc.OpaqueAuth, body []byte) ([]byte, error) {
		if !signed(a.context, word(a.sequence), verifier) {
			return nil, oncrpc.AuthInvalidResp
		}
		return ch.unwrap(body)
	}, err
}
