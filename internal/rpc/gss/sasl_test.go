package gss_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"testing"

	"github.com/fedgate/fedgate/internal/rpc/gss"
)

// These are the offers and tokens that slapd and 389 DS do not send. internal/e2e/nsdb has theirs.

type recorded struct {
	net.Conn
	stream io.Reader
}

func (r recorded) Read(p []byte) (int, error) { return r.stream.Read(p) }

func TestSASLOffers(t *testing.T) {
	for _, c := range []struct {
		offer       string
		private, ok bool
	}{
		{"\x01\x00\x00\x00", true, true},
		{"\x04\x01\x00\x00", true, true},
		{"\x03\x01\x00\x00", false, false},
		{"\x07\x00\x00\x10", false, false},
		{"\x07\x01\x00", false, false},
	} {
		client, server := establish(t, 18)
		token := server.WrapSigned([]byte(c.offer))
		if _, _, err := client.ChooseLayer(nil, c.private, token); (err == nil) != c.ok {
			t.Errorf("%+v: %v", c, err)
		}
		token[16] ^= 2
		if _, _, err := client.ChooseLayer(nil, c.private, token); !errors.Is(err, gss.ErrIntegrity) {
			t.Errorf("%+v, changed: %v", c, err)
		}
	}
}

func TestSASLTokensMustComeInOrder(t *testing.T) {
	client, server := establish(t, 18)
	offer := server.WrapSigned([]byte("\x07\x01\x00\x00"))
	next := func(message string) []byte {
		token, err := server.Wrap([]byte(message))
		must(t, err)
		return append(binary.BigEndian.AppendUint32(nil, uint32(len(token))), token...)
	}
	a, b := next("a"), next("b")
	for _, c := range []struct {
		stream []byte
		want   string
		err    error
	}{
		{slices.Concat(a, b), "ab", nil},
		{slices.Concat(a, a), "a", gss.ErrIntegrity},
		{b, "", gss.ErrIntegrity},
		{slices.Concat(a, []byte{1, 0, 0, 0}), "a", gss.ErrDefective},
	} {
		_, conn, err := client.ChooseLayer(recorded{stream: bytes.NewReader(c.stream)}, false, offer)
		must(t, err)
		if got, err := io.ReadAll(conn); string(got) != c.want || !errors.Is(err, c.err) {
			t.Errorf("got %q, %v; want %q, %v", got, err, c.want, c.err)
		}
	}
}
