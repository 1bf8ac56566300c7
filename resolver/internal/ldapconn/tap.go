package ldapconn

import (
	"bufio"
	"fmt"
	"net"
	"sync"
)

// The limits on the replies to one request.
const (
	maxReplyBytes = 16 << 20
	maxReferences = 1024
)

// tap stands between the server and go-ldap. It lets through only whole messages
// within our limits (the library's own are process-wide), and notes the parts of
// them that the library drops.
type tap struct {
	net.Conn
	// Only go-ldap's reading goroutine uses these.
	reader          *bufio.Reader
	message, unread []byte

	mu   sync.Mutex
	seen observation
}

// observation is what the tap saw of one request's replies.
type observation struct {
	bytes      int
	references [][]string
	result     *ResultError
	err        error // ended the connection
}

func newTap(conn net.Conn) *tap { return &tap{Conn: conn, reader: bufio.NewReader(conn)} }

func (t *tap) begin() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.seen = observation{err: t.seen.err}
}

func (t *tap) end() observation {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.seen
}

func (t *tap) Read(p []byte) (int, error) {
	if len(t.unread) == 0 {
		message, err := readMessage(t.reader, t.message)
		if err == nil {
			err = t.observe(message)
		}
		if err != nil {
			return 0, t.fail(err)
		}
		t.message, t.unread = message, message
	}
	n := copy(p, t.unread)
	t.unread = t.unread[n:]
	return n, nil
}

func (t *tap) Write(p []byte) (int, error) {
	n, err := t.Conn.Write(p)
	if err != nil {
		return n, t.fail(err)
	}
	return n, nil
}

func (t *tap) fail(err error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.seen.err == nil {
		t.seen.err = err
	}
	return err
}

func (t *tap) observe(message []byte) error {
	id, op, err := splitMessage(message)
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	switch t.seen.bytes += len(message); {
	case t.seen.bytes > maxReplyBytes:
		return fmt.Errorf("%w: more than %d bytes for one request", ErrMalformed, maxReplyBytes)
	case id == 0: // RFC 4511 4.4.1
		return errDisconnected
	case op.tag == tagSearchEntry || op.tag == tagIntermediate:
		return nil
	case op.tag != tagSearchReference:
		t.seen.result, err = parseResult(op.content)
		return err
	case len(t.seen.references) == maxReferences:
		return fmt.Errorf("%w: more than %d search references", ErrMalformed, maxReferences)
	}
	t.seen.references = append(t.seen.references, parseURLs(op.content))
	return nil
}
