package gss

import (
	"bytes"
	"crypto/aes"
	"crypto/hmac"
	"encoding/binary"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jcmturner/gokrb5/v8/crypto/common"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/types"
)

// The header of MIC and wrap tokens (RFC 4121 4.2.6).
const (
	headerSize     = 16
	tokenFlags     = 2 // offsets
	fillerCount    = 4
	rotationCount  = 6
	sequenceNumber = 8

	sentByAcceptor = 1 // flags
	sealed         = 2
	acceptorSubkey = 4
)

// MaxOverhead is the longest MIC token, and the most that Wrap adds to a message.
const MaxOverhead = 2*headerSize + aes.BlockSize + maxDigest

// Context is one end of an established security context. It is safe for concurrent
// use. It does not detect replayed messages: RPCSEC_GSS does (RFC 2203 5.2.2).
type Context struct {
	peer          string
	expires       time.Time
	send, receive direction
	sequence      atomic.Uint64 // of the next token that we send
}

// direction holds what protects the tokens of one sender.
type direction struct {
	flags byte
	sign  derivedKey
	seal  cipher
	// signWrap is for wrap tokens that are not encrypted.
	signWrap derivedKey
}

func newDirection(key types.EncryptionKey, flags byte) (d direction, err error) {
	var sign, seal uint32 = keyusage.GSSAPI_INITIATOR_SIGN, keyusage.GSSAPI_INITIATOR_SEAL
	if flags&sentByAcceptor != 0 {
		sign, seal = keyusage.GSSAPI_ACCEPTOR_SIGN, keyusage.GSSAPI_ACCEPTOR_SEAL
	}
	d.flags = flags
	if d.signWrap, err = derive(key, common.GetUsageKc(seal)); err != nil {
		return d, err
	}
	if d.sign, err = derive(key, common.GetUsageKc(sign)); err == nil {
		d.seal, err = newCipher(key, seal)
	}
	return d, err
}

// newContext returns the end whose own tokens carry flags.
func newContext(peer principal, expires time.Time, key types.EncryptionKey, flags byte, sequence int64) (*Context, error) {
	c := &Context{peer: peer.String(), expires: expires}
	c.sequence.Store(uint64(uint32(sequence))) // some encoders make it negative
	var err error
	if c.send, err = newDirection(key, flags); err != nil {
		return nil, err
	}
	if c.receive, err = newDirection(key, flags^sentByAcceptor); err != nil {
		return nil, err
	}
	return c, nil
}

// Peer returns the other end's principal, as NAME@REALM.
func (c *Context) Peer() string { return c.peer }

// Expires returns the time from which the context must not be used.
func (c *Context) Expires() time.Time { return c.expires }

func (c *Context) header(id string, flags byte) []byte {
	h := append(make([]byte, 0, headerSize+maxDigest), id...)
	h = append(h, c.send.flags|flags, 0xff, 0xff, 0xff, 0xff, 0xff)
	return binary.BigEndian.AppendUint64(h, c.sequence.Add(1)-1)
}

func (c *Context) expected(token []byte, id string, flags byte) bool {
	const known = sentByAcceptor | sealed | acceptorSubkey // RFC 4121 4.2.2: ignore the rest
	return len(token) >= headerSize && string(token[:len(id)]) == id && token[tokenFlags]&known == c.receive.flags|flags
}

// MIC returns a token that proves who sent message.
func (c *Context) MIC(message []byte) []byte {
	header := c.header(tokenMIC, 0)
	return append(header, c.send.sign.digest(message, header)...)
}

// VerifyMIC checks the peer's token for message.
func (c *Context) VerifyMIC(message, token []byte) error {
	if !c.expected(token, tokenMIC, 0) {
		return ErrDefective
	}
	if !hmac.Equal(token[headerSize:], c.receive.sign.digest(message, token[:headerSize])) {
		return ErrIntegrity
	}
	return nil
}

// Wrap encrypts message.
func (c *Context) Wrap(message []byte) ([]byte, error) {
	header := c.header(tokenWrap, sealed)
	clear(header[fillerCount:sequenceNumber])
	encrypted, err := c.send.seal.encrypt(message, header)
	return append(header, encrypted...), err
}

// Unwrap decrypts the peer's token. It refuses one that is signed and not encrypted,
// since its caller expects privacy.
func (c *Context) Unwrap(token []byte) ([]byte, error) {
	if !c.expected(token, tokenWrap, sealed) || len(token) == headerSize {
		return nil, ErrDefective
	}
	header, body := [headerSize]byte(token), token[headerSize:]
	// RFC 4121 4.2.5: the count may be more than the length.
	if n := int(binary.BigEndian.Uint16(header[rotationCount:])) % len(body); n > 0 {
		body = slices.Concat(body[n:], body[:n])
	}
	clear(header[rotationCount:sequenceNumber])
	plain, err := c.receive.seal.decrypt(body)
	if err != nil {
		return nil, err
	}
	end := len(plain) - headerSize - int(binary.BigEndian.Uint16(header[fillerCount:]))
	if end < 0 || !bytes.HasSuffix(plain, header[:]) {
		return nil, ErrIntegrity
	}
	return plain[:end], nil
}
