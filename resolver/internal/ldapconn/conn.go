// Package ldapconn is the project's only use of go-ldap. It adds what that library
// lacks: cancellation, limits on what a server may send, errors that tell a server's
// answer from a dead connection, and every URL of a referral.
package ldapconn

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/fedgate/fedgate/internal/rpc/gss"
)

var (
	// ErrTLS marks a StartTLS that was refused, or a handshake that failed.
	ErrTLS = errors.New("TLS failed")
	// ErrHungUp marks a server that closed the connection at the first word, as when only one end speaks ldaps.
	ErrHungUp = errors.New("the server hung up")
	// ErrMalformed marks a reply that is not LDAP, or is beyond a limit.
	ErrMalformed = errors.New("malformed LDAP reply")
	// ErrLost marks a connection that ended before the reply did.
	ErrLost = errors.New("connection lost")
)

// startTLSRequest is the whole message, with ID 1 (RFC 4511 4.14.1).
const startTLSRequest = "\x30\x1d\x02\x01\x01\x77\x18\x80\x16" + "1.3.6.1.4.1.1466.20037"

// Conn is a connection for one caller at a time.
type Conn struct {
	socket  net.Conn
	tap     *tap
	ldap    *ldap.Conn
	expires time.Time
	broken  bool
}

// Security is what protects a connection. The zero value is nothing.
type Security struct {
	// TLS starts at once with LDAPS, and otherwise after StartTLS.
	TLS   *tls.Config
	LDAPS bool
	// Kerberos logs in to Service, a principal.
	Kerberos *gss.Credentials
	Service  string
}

// Open starts LDAP on socket. It closes socket if it fails.
func Open(ctx context.Context, socket net.Conn, s Security) (*Conn, error) {
	c := &Conn{socket: socket}
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
	stream, err := c.protect(ctx, s)
	if _, unsent := errors.AsType[*LoginError](err); !stop() && !unsent {
		err = context.Cause(ctx)
	}
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	c.tap = newTap(stream)
	c.ldap = ldap.NewConn(c.tap, s.TLS != nil)
	c.ldap.Start()
	return c, nil
}

// protect comes before go-ldap, because the tap has to sit above all encryption.
func (c *Conn) protect(ctx context.Context, s Security) (stream net.Conn, _ error) {
	if stream = c.socket; s.TLS != nil {
		secure, err := handshake(ctx, stream, s)
		if err != nil {
			return nil, fmt.Errorf("%s%w: %w", map[bool]string{false: "Start"}[s.LDAPS], ErrTLS, err)
		}
		stream, c.expires = secure, chainExpiry(secure.ConnectionState())
	}
	if s.Kerberos != nil {
		return bindGSSAPI(ctx, stream, s)
	}
	return stream, nil
}

func handshake(ctx context.Context, socket net.Conn, s Security) (*tls.Conn, error) {
	if !s.LDAPS {
		switch _, err := exchange(socket, []byte(startTLSRequest), tagExtendedResponse, Success); {
		case errors.Is(err, ErrLost), errors.Is(err, ErrMalformed):
			return nil, fmt.Errorf("%w: %s", ErrHungUp, err.Error())
		case err != nil:
			// As text only: a result code sent in clear must not pass for the answer to a search.
			return nil, errors.New(err.Error())
		}
	}
	secure := tls.Client(socket, s.TLS)
	err := secure.HandshakeContext(ctx)
	if _, notTLS := errors.AsType[tls.RecordHeaderError](err); s.LDAPS && (notTLS || errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)) {
		err = fmt.Errorf("%w: %w", ErrHungUp, err)
	}
	return secure, err
}

// exchange makes one request without go-ldap, and returns the fields of its response. It
// has no buffer, so that nothing sent in clear text can pass for part of what follows.
func exchange(stream net.Conn, request []byte, tag byte, want Code) ([]byte, error) {
	var reply []byte
	_, err := stream.Write(request)
	if err == nil {
		reply, err = readMessage(stream, nil)
	}
	switch {
	case errors.Is(err, ErrMalformed):
		return nil, err
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrLost, err)
	}
	return response(reply, tag, want)
}

// chainExpiry returns when the last of the verified chains stops being valid.
func chainExpiry(state tls.ConnectionState) (latest time.Time) {
	for _, chain := range state.VerifiedChains {
		end := chain[0].NotAfter
		for _, cert := range chain {
			if cert.NotAfter.Before(end) {
				end = cert.NotAfter
			}
		}
		if end.After(latest) {
			latest = end
		}
	}
	return latest
}

// CertificateExpiry returns when the server's certificate, or one that vouches for
// it, expires. It is zero without TLS.
func (c *Conn) CertificateExpiry() time.Time { return c.expires }

// Broken reports whether the connection is known to be of no more use.
func (c *Conn) Broken() bool { return c.broken || c.ldap.IsClosing() }

// Close ends the connection without waiting for the server.
func (c *Conn) Close() {
	c.broken = true
	_ = c.socket.Close() // first, because closing TLS writes to the peer
	_ = c.ldap.Close()
}

// do runs one go-ldap operation, and returns the search references that came with
// it. go-ldap takes no context: closing the socket is the way to interrupt it.
func (c *Conn) do(ctx context.Context, operation func() error) ([][]string, error) {
	c.tap.begin()
	stop := context.AfterFunc(ctx, func() { _ = c.socket.Close() })
	err := operation()
	interrupted := !stop()
	seen := c.tap.end()
	c.broken = c.broken || interrupted
	refusal, _ := errors.AsType[*ldap.Error](err)
	switch {
	case seen.result != nil && refusal != nil && seen.result.Code == Code(refusal.ResultCode):
		return nil, seen.result
	case seen.result != nil && seen.result.Code == Success && err == nil:
		return seen.references, nil
	}
	c.broken = true
	switch {
	case interrupted:
		return nil, context.Cause(ctx)
	case errors.Is(seen.err, ErrMalformed):
		return nil, seen.err
	case seen.err != nil:
		return nil, fmt.Errorf("%w: %w", ErrLost, seen.err)
	case err == nil:
		return nil, fmt.Errorf("%w: it has no result", ErrMalformed)
	case c.ldap.IsClosing():
		return nil, fmt.Errorf("%w: %w", ErrLost, err)
	}
	return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
}
