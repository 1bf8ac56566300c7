package ldapconn

import (
	"context"
	"errors"
	"fmt"
	"net"

	ber "github.com/go-asn1-ber/asn1-ber"
	"github.com/go-ldap/ldap/v3"

	"github.com/fedgate/fedgate/internal/rpc/gss"
)

// ErrClearText is Bind's refusal to expose a password.
var ErrClearText = errors.New("the password would cross the network in clear text")

// LoginError is a bind that could not be made, or was refused.
type LoginError struct {
	// As says who tried to log in.
	As string
	// Code is the server's result, or zero.
	Code Code
	Err  error
}

func (e *LoginError) Error() string { return fmt.Sprintf("bind %s: %v", e.As, e.Err) }

func (e *LoginError) Unwrap() error { return e.Err }

// refused makes a LoginError of a server's result. That goes in as text, or it would
// pass for the answer to the request that follows.
func refused(as string, err error) error {
	if result, ok := errors.AsType[*ResultError](err); ok {
		return &LoginError{as, result.Code, errors.New(result.Error())}
	}
	return err
}

// Bind does a simple bind. Unless clearText allows it, it sends nothing on a
// connection that has no TLS and whose peer is not a loopback address.
func (c *Conn) Bind(ctx context.Context, dn, password string, clearText bool) error {
	as := fmt.Sprintf("as %q", dn)
	peer, _ := c.socket.RemoteAddr().(*net.TCPAddr)
	if private := !c.expires.IsZero() || peer != nil && peer.IP.IsLoopback(); !private && !clearText {
		return &LoginError{As: as, Err: ErrClearText}
	}
	_, err := c.do(ctx, func() error { return c.ldap.Bind(dn, password) })
	return refused(as, err)
}

// BindExternal logs in as the owner of the TLS client certificate (RFC 4513 5.2.3).
func (c *Conn) BindExternal(ctx context.Context) error {
	_, err := c.do(ctx, c.ldap.ExternalBind)
	return refused("with a certificate", err)
}

// bindGSSAPI follows RFC 4752 3.1, and returns the stream to go on with. go-ldap's own
// bind has no security layer, so anyone on the path could take over a connection without TLS.
func bindGSSAPI(ctx context.Context, stream net.Conn, s Security) (net.Conn, error) {
	const as = "with Kerberos"
	handshake, err := gss.InitiateSASL(ctx, *s.Kerberos, s.Service)
	if err != nil {
		return nil, &LoginError{As: as, Err: err}
	}
	reply, err := saslStep(stream, handshake.Token, SASLBindInProgress)
	if err != nil {
		return nil, refused(as, err)
	}
	security, err := handshake.Finish(reply)
	if err != nil {
		return nil, &LoginError{As: as, Err: err}
	}
	offer, err := saslStep(stream, nil, SASLBindInProgress)
	if err != nil {
		return nil, refused(as, err)
	}
	answer, layer, err := security.ChooseLayer(stream, s.TLS != nil, offer)
	if err != nil {
		return nil, &LoginError{As: as, Err: err}
	}
	_, err = saslStep(stream, answer, Success)
	return layer, refused(as, err)
}

// saslStep sends one BindRequest (RFC 4511 4.2), and returns the server's credentials.
func saslStep(stream net.Conn, token []byte, want Code) ([]byte, error) {
	number := func(n int) *ber.Packet {
		return ber.NewInteger(ber.ClassUniversal, ber.TypePrimitive, ber.TagInteger, n, "")
	}
	text := func(s string) *ber.Packet {
		return ber.NewString(ber.ClassUniversal, ber.TypePrimitive, ber.TagOctetString, s, "")
	}
	list := func(class ber.Class, tag ber.Tag, parts ...*ber.Packet) *ber.Packet {
		p := ber.Encode(class, ber.TypeConstructed, tag, nil, "")
		for _, part := range parts {
			p.AppendChild(part)
		}
		return p
	}
	const id, version, saslChoice = 1, 3, 3
	bind := list(ber.ClassApplication, ldap.ApplicationBindRequest, number(version), text(""),
		list(ber.ClassContext, saslChoice, text("GSSAPI"), text(string(token))))
	fields, err := exchange(stream, list(ber.ClassUniversal, ber.TagSequence, number(id), bind).Bytes(), tagBindResponse, want)
	for field, rest, ok := cut(fields); ok; field, rest, ok = cut(rest) {
		if field.tag == tagServerCredentials {
			return field.content, nil
		}
	}
	return nil, err
}
