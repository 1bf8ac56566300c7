package gss

import (
	"crypto/hmac"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
)

// The security layers of SASL's GSSAPI mechanism (RFC 4752 3.3).
const (
	layerNone            = 1
	layerConfidentiality = 4

	// maxSASLBuffer is the longest token that we take, and the most that three octets can announce.
	maxSASLBuffer = 1<<24 - 1
)

// ChooseLayer answers a SASL server's offer of security layers (RFC 4752 3.1). Once the
// server has accepted the answer, conn must be used through the result. That encrypts,
// unless conn is private already and the server can do without.
func (c *Context) ChooseLayer(conn net.Conn, private bool, token []byte) (answer []byte, _ net.Conn, _ error) {
	offer, err := c.unwrapSigned(token)
	if err != nil {
		return nil, nil, err
	} else if len(offer) != 4 {
		return nil, nil, ErrDefective
	}
	room := int(binary.BigEndian.Uint32(offer)&maxSASLBuffer) - MaxOverhead
	switch {
	case private && offer[0]&layerNone != 0:
		return c.wrapSigned([]byte{layerNone, 0, 0, 0}), conn, nil
	case offer[0]&layerConfidentiality == 0 || room <= 0:
		return nil, nil, errors.New("kerberos: the server will not encrypt the connection, so it needs TLS")
	}
	answer = c.wrapSigned(binary.BigEndian.AppendUint32(nil, layerConfidentiality<<24|maxSASLBuffer))
	return answer, &sealedConn{Conn: conn, context: c, room: room, received: binary.BigEndian.Uint64(token[sequenceNumber:])}, nil
}

// wrapSigned makes a wrap token without confidentiality (RFC 4121 4.2.4).
func (c *Context) wrapSigned(message []byte) []byte {
	header := c.header(tokenWrap, 0)
	clear(header[fillerCount:sequenceNumber])
	sum := c.send.signWrap.digest(message, header)
	binary.BigEndian.PutUint16(header[fillerCount:], uint16(len(sum)))
	return slices.Concat(header, message, sum)
}

func (c *Context) unwrapSigned(token []byte) ([]byte, error) {
	if !c.expected(token, tokenWrap, 0) || len(token) == headerSize {
		return nil, ErrDefective
	}
	header, body := [headerSize]byte(token), token[headerSize:]
	n := int(binary.BigEndian.Uint16(header[rotationCount:])) % len(body)
	body = slices.Concat(body[n:], body[:n])
	end := len(body) - int(binary.BigEndian.Uint16(header[fillerCount:]))
	clear(header[fillerCount:sequenceNumber])
	if end < 0 || !hmac.Equal(body[end:], c.receive.signWrap.digest(body[:end], header[:])) {
		return nil, ErrIntegrity
	}
	return body[:end], nil
}

// sealedConn carries wrap tokens, each after its length (RFC 4422 3.7). It takes one
// reader and one writer at a time.
type sealedConn struct {
	net.Conn
	context  *Context
	room     int    // the longest message whose token the peer takes
	received uint64 // the sequence number of the peer's latest token
	unread   []byte
}

func (s *sealedConn) Write(p []byte) (written int, _ error) {
	for part := range slices.Chunk(p, s.room) {
		token, err := s.context.Wrap(part)
		if err == nil {
			_, err = s.Conn.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(token))), token...))
		}
		if err != nil {
			return written, err
		}
		written += len(part)
	}
	return written, nil
}

func (s *sealedConn) Read(p []byte) (int, error) {
	for len(s.unread) == 0 {
		var size uint32
		if err := binary.Read(s.Conn, binary.BigEndian, &size); err != nil {
			return 0, err
		} else if size > maxSASLBuffer {
			return 0, fmt.Errorf("%w: it has %d bytes, and the limit is %d", ErrDefective, size, maxSASLBuffer)
		}
		token, err := io.ReadAll(io.LimitReader(s.Conn, int64(size)))
		if err != nil {
			return 0, err
		}
		message, err := s.context.Unwrap(token)
		if err != nil {
			return 0, err
		}
		// Else a token could be repeated, or left out.
		if s.received++; binary.BigEndian.Uint64(token[sequenceNumber:]) != s.received {
			return 0, ErrIntegrity
		}
		s.unread = message
	}
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}
