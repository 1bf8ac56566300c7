package oncrpc

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// Transport is what protects a connection.
type Transport uint8

// The transports, weakest first.
const (
	Clear Transport = iota
	TLS
	MutualTLS
)

func transportNames() []string { return []string{"none", "tls", "mtls"} }

// String returns the value of the mount option xprtsec.
func (t Transport) String() string { return transportNames()[t] }

// MarshalText implements encoding.TextMarshaler.
func (t Transport) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (t *Transport) UnmarshalText(text []byte) (err error) {
	*t, err = ParseTransport(string(text))
	return err
}

// ParseTransport reads what String returns.
func ParseTransport(name string) (Transport, error) {
	if i := slices.Index(transportNames(), name); i >= 0 {
		return Transport(i), nil
	}
	return Clear, fmt.Errorf("%q is not one of none, tls and mtls", name)
}

// Span returns the weakest and the strongest of a list of names. An empty one stands for all.
func Span(names []string) (least, most Transport, _ error) {
	if len(names) == 0 {
		return Clear, MutualTLS, nil
	}
	least = MutualTLS
	for _, name := range names {
		t, err := ParseTransport(name)
		if err != nil {
			return 0, 0, err
		}
		least, most = min(least, t), max(most, t)
	}
	return least, most, nil
}

const (
	// startToken is the verifier with which a server agrees (RFC 9289 4.1).
	startToken = "STARTTLS"
	// handshakeRecord is the first byte of a ClientHello (RFC 8446 5.1).
	handshakeRecord = 22
)

// Why a client has no TLS.
var (
	ErrNoTLS = errors.New("rpc: the server does not offer TLS")
	// ErrHandshake is from a server that offered it.
	ErrHandshake = errors.New("rpc: the TLS handshake failed")
)

// errClearText gets no answer, not even an alert (RFC 9289 5.1.1).
var errClearText = errors.New("the probe was followed by more clear text")

// peeked is a connection whose first byte has been looked at.
type peeked struct {
	net.Conn
	whole io.Reader
}

func (p peeked) Read(b []byte) (int, error) { return p.whole.Read(b) }

// restrict applies RFC 9289 5. Neither side can insist on ALPN, since Linux's tlshd has none.
func restrict(cfg *tls.Config) *tls.Config {
	if cfg == nil {
		return nil
	}
	cfg = cfg.Clone()
	cfg.MinVersion, cfg.NextProtos = tls.VersionTLS13, []string{"sunrpc"}
	cfg.SessionTicketsDisabled = true // a resumed session would outlive the trust in its certificate
	if next := cfg.GetConfigForClient; next != nil {
		cfg.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			own, err := next(hello)
			return restrict(own), err
		}
	}
	return cfg
}

type probeAuthenticator struct{}

func (probeAuthenticator) Authenticate(req *AuthRequest, res *AuthResult) error {
	switch {
	case req.Proc != 0 || len(req.Credential.Body) > 0 || req.Conn.transport != Clear:
		return AuthBadCred
	case req.Verifier.Flavor != FlavorNone || len(req.Verifier.Body) > 0:
		return AuthBadVerf
	case req.Conn.users.Load() > 1:
		return AuthFailed // a call that came in the clear would be answered under TLS
	}
	res.Verifier.Body, res.Answered = []byte(startToken), true
	return nil
}

// startTLS sends the answer to a probe, and shakes hands.
func (c *Conn) startTLS(call *Call) error {
	s := c.server
	call.endTurn()
	err := c.shakeHands(call)
	if err == nil {
		s.handshakes.Add(1)
	} else {
		s.failedHandshakes.Add(1)
		s.log.Warn("no TLS", zap.Stringer("peer", c.remote), zap.Error(err))
	}
	return err
}

func (c *Conn) shakeHands(call *Call) error {
	s := c.server
	if call.in.partial() {
		return errClearText
	}
	c.recordBy.Store(s.deadline(s.limits.RecordTimeout))
	defer c.recordBy.Store(0)
	for p := c.peer; p != nil; p = p.parent {
		select {
		case p.handshakes <- struct{}{}:
			defer func() { <-p.handshakes }()
		case <-c.ctx.Done():
			return errors.New("too many handshakes are under way")
		case <-s.stop:
			return ErrServerClosed
		}
	}
	if err := call.flush(); err != nil {
		return err
	}
	c.recordBy.Store(s.deadline(s.limits.HandshakeTimeout))
	first := make([]byte, 1)
	if _, err := io.ReadFull(&c.socket, first); err != nil {
		return err
	} else if first[0] != handshakeRecord {
		return errClearText
	}
	secure := tls.Server(peeked{&c.socket, io.MultiReader(bytes.NewReader(first), &c.socket)}, s.tls)
	if err := secure.Handshake(); err != nil { //nolint:noctx // the watchdog bounds it
		return err
	}
	// A certificate that nobody verifies still sets its client apart, unless one is demanded.
	state := secure.ConnectionState()
	if c.stream, c.transport = secure, TLS; len(state.VerifiedChains) > 0 || len(state.PeerCertificates) > 0 && s.least < MutualTLS {
		c.transport = MutualTLS
	}
	return nil
}

// endTLS sends the closure alert of RFC 9289 5.1.1.
func (c *Conn) endTLS() {
	if secure, ok := c.stream.(*tls.Conn); ok {
		_ = secure.CloseWrite() // the peer may have gone
	}
}

// StartTLS probes the server at the other end of a new connection, and shakes hands. It
// never falls back to clear text. It closes the socket if it fails.
func StartTLS(ctx context.Context, socket net.Conn, address string, cfg ClientConfig) (_ net.Conn, err error) {
	defer func() {
		if err != nil {
			closeQuietly(socket)
		}
	}()
	stop := context.AfterFunc(ctx, func() { _ = socket.SetDeadline(longAgo()) })
	err = probe(socket, cfg.Program, cfg.Version)
	if !stop() {
		return nil, ctx.Err()
	} else if err != nil {
		return nil, err
	}
	own := restrict(cfg.TLS)
	if own.ServerName == "" {
		own.ServerName, _, _ = net.SplitHostPort(address) // it has been dialled
	}
	secure := tls.Client(socket, own)
	if err := secure.HandshakeContext(ctx); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrHandshake, err)
	}
	return secure, nil
}

func probe(socket net.Conn, program, version uint32) error {
	const xid, size = 1, 10 * 4
	var e xdr.Encoder
	for _, v := range [...]uint32{lastFragment | size, xid, msgCall, rpcVersion, program, version, 0, uint32(flavorTLS), 0, 0, 0} {
		e.Uint32(v)
	}
	_, err := socket.Write(e.Bytes())
	// Whatever is read beyond the reply goes with the reader.
	in := newRecordReader(windowSize, nil)
	var record []byte
	for record == nil && err == nil {
		if err = in.fill(socket); err == nil {
			record, _, err = in.next()
		}
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrConnLost, err)
	}
	d := xdr.NewDecoder(record)
	if d.Uint32() != xid || d.Uint32() != msgReply {
		return ErrMalformed
	}
	if verifier, _, _ := parseReply(d.Rest()); verifier.Flavor != FlavorNone || string(verifier.Body) != startToken {
		return ErrNoTLS
	}
	return nil
}
