package ldapconn

import (
	"errors"
	"fmt"
	"io"
	"slices"
)

// The limits on one message. go-ldap spends hundreds of bytes on each element, and
// copies the content once for each level.
const (
	maxMessageBytes = 1 << 20
	maxElements     = 1 << 14
	maxDepth        = 8
	maxLengthBytes  = 4
	// maxURLs is how many alternatives of one referral are kept.
	maxURLs = 16
)

// BER identifiers (RFC 4511 appendix B).
const (
	tagInteger           = 0x02
	tagEnumerated        = 0x0a
	tagSequence          = 0x30
	tagBindResponse      = 0x61
	tagSearchEntry       = 0x64
	tagSearchReference   = 0x73
	tagExtendedResponse  = 0x78
	tagIntermediate      = 0x79
	tagServerCredentials = 0x87
	tagReferral          = 0xa3

	constructed = 0x20
	longTag     = 0x1f
	longLength  = 0x80
)

var errDisconnected = errors.New("the server gave notice of disconnection")

// element is a BER value with a short tag and a definite length, which is all
// that LDAP uses (RFC 4511 5.1).
type element struct {
	tag     byte
	content []byte
}

func bigEndian(b []byte) (n uint64) {
	for _, digit := range b {
		n = n<<8 | uint64(digit)
	}
	return n
}

// lengthBytes returns how many bytes of length follow the first one.
func lengthBytes(first byte) (n int, ok bool) {
	if first < longLength {
		return 0, true
	}
	n = int(first - longLength)
	return n, n >= 1 && n <= maxLengthBytes
}

// contentLength reads the length from a whole header.
func contentLength(header []byte) uint64 {
	if len(header) == 2 {
		return uint64(header[1])
	}
	return bigEndian(header[2:])
}

// cut returns the first element of b, and what follows it.
func cut(b []byte) (e element, rest []byte, ok bool) {
	if len(b) < 2 || b[0]&longTag == longTag {
		return element{}, nil, false
	}
	n, ok := lengthBytes(b[1])
	if !ok || len(b) < 2+n {
		return element{}, nil, false
	}
	length, rest := contentLength(b[:2+n]), b[2+n:]
	if length > uint64(len(rest)) {
		return element{}, nil, false
	}
	return element{b[0], rest[:length]}, rest[length:], true
}

// readMessage reads exactly one LDAPMessage, into buf if that is large enough.
func readMessage(r io.Reader, buf []byte) ([]byte, error) {
	buf = buf[:0]
	more := func(n int) error {
		buf = slices.Grow(buf, n)[:len(buf)+n]
		_, err := io.ReadFull(r, buf[len(buf)-n:])
		return err
	}
	if err := more(2); err != nil {
		return nil, err
	}
	n, ok := lengthBytes(buf[1])
	if !ok || buf[0] != tagSequence {
		return nil, fmt.Errorf("%w: it starts with %q", ErrMalformed, buf)
	}
	if err := more(n); err != nil {
		return nil, err
	}
	length := contentLength(buf)
	if length > maxMessageBytes {
		return nil, fmt.Errorf("%w: a message has %d bytes, and the limit is %d", ErrMalformed, length, maxMessageBytes)
	}
	if err := more(int(length)); err != nil {
		return nil, err
	}
	if budget := maxElements; !wellFormed(buf, maxDepth, &budget) {
		return nil, fmt.Errorf("%w: bad BER, or too many values in one message", ErrMalformed)
	}
	return buf, nil
}

func wellFormed(b []byte, depth int, budget *int) bool {
	for len(b) > 0 {
		e, rest, ok := cut(b)
		if *budget--; !ok || depth == 0 || *budget < 0 {
			return false
		}
		if e.tag&constructed != 0 && !wellFormed(e.content, depth-1, budget) {
			return false
		}
		b = rest
	}
	return true
}

// splitMessage returns the ID and the operation of a message (RFC 4511 4.1.1).
func splitMessage(message []byte) (uint64, element, error) {
	envelope, _, _ := cut(message)
	id, rest, _ := cut(envelope.content)
	op, _, ok := cut(rest)
	if !ok || id.tag != tagInteger {
		return 0, element{}, fmt.Errorf("%w: a message has no ID or no operation", ErrMalformed)
	}
	return bigEndian(id.content), op, nil
}

// parseResult reads the components of an LDAPResult (RFC 4511 4.1.9).
func parseResult(b []byte) (*ResultError, error) {
	code, b, _ := cut(b)
	matched, b, _ := cut(b)
	diagnostic, b, ok := cut(b)
	if !ok || code.tag != tagEnumerated || len(code.content) == 0 || len(code.content) > 4 {
		return nil, fmt.Errorf("%w: bad result", ErrMalformed)
	}
	result := &ResultError{
		Code:       Code(bigEndian(code.content)),
		MatchedDN:  string(matched.content),
		Diagnostic: string(diagnostic.content),
	}
	if referral, _, _ := cut(b); referral.tag == tagReferral {
		result.URLs = parseURLs(referral.content)
	}
	return result, nil
}

func parseURLs(b []byte) (urls []string) {
	for url, b, ok := cut(b); ok && len(urls) < maxURLs; url, b, ok = cut(b) {
		urls = append(urls, string(url.content))
	}
	return urls
}

// response returns the fields of a response that has the given tag and result code.
func response(message []byte, tag byte, want Code) ([]byte, error) {
	_, op, err := splitMessage(message)
	if err != nil {
		return nil, err
	}
	result, err := parseResult(op.content)
	switch {
	case err != nil:
		return nil, err
	case result.Code != want:
		return nil, result
	case op.tag != tag:
		return nil, fmt.Errorf("%w: it answers another operation", ErrMalformed)
	}
	return op.content, nil
}
