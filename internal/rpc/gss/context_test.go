package gss_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"

	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/gss/gsstest"
)

func establish(t testing.TB, keyType int32) (client, server *gss.Context) {
	key := gsstest.Key{Principal: serviceKey.Principal, Type: keyType}
	h := initiate(t, gsstest.Ticket{Service: key})
	server, reply, err := acceptor(t, gss.AcceptorConfig{}, key).Accept(h.Token)
	must(t, err)
	client, err = h.Finish(reply)
	must(t, err)
	return client, server
}

func eachKeyType(t *testing.T, test func(t *testing.T, from, to *gss.Context)) {
	for keyType := int32(17); keyType <= 20; keyType++ {
		t.Run(fmt.Sprint(keyType), func(t *testing.T) {
			client, server := establish(t, keyType)
			test(t, client, server)
			test(t, server, client)
		})
	}
}

// RFC 4121 4.2.5. Windows sends a rotation of 28, and filler.
func TestRotationAndFiller(t *testing.T) {
	eachKeyType(t, func(t *testing.T, from, to *gss.Context) {
		message := []byte("a message of some length")
		for _, filler := range []int{0, 1, 16} {
			token, err := from.WrapWithFiller(append(message, make([]byte, filler)...), uint16(filler))
			must(t, err)
			body := token[16:]
			for _, count := range []int{0, 1, 28, len(body) - 1, len(body), len(body) + 5, 0xffff} {
				split := len(body) - count%len(body)
				rotated := slices.Concat(token[:16], body[split:], body[:split])
				binary.BigEndian.PutUint16(rotated[6:], uint16(count))
				if got, err := to.Unwrap(rotated); err != nil || !bytes.Equal(got, message) {
					t.Errorf("filler %d, rotation %d: %q, %v", filler, count, got, err)
				}
			}
		}
		token, err := from.WrapWithFiller(message, uint16(len(message)+1))
		must(t, err)
		if got, err := to.Unwrap(token); err == nil {
			t.Errorf("more filler than data gave %q", got)
		}
	})
}

func TestEveryChangeIsNoticed(t *testing.T) {
	eachKeyType(t, func(t *testing.T, from, to *gss.Context) {
		message := []byte("message")
		wrapped, err := from.Wrap(message)
		must(t, err)
		for _, kind := range []struct {
			token []byte
			check func(*gss.Context, []byte) error
		}{
			{from.MIC(message), func(c *gss.Context, token []byte) error { return c.VerifyMIC(message, token) }},
			{wrapped, func(c *gss.Context, token []byte) error { _, err := c.Unwrap(token); return err }},
		} {
			must(t, kind.check(to, kind.token))
			if kind.check(from, kind.token) == nil {
				t.Error("a token was reflected to its sender")
			}
			for i := range kind.token {
				changed := slices.Clone(kind.token)
				changed[i] ^= 1
				for _, token := range [][]byte{changed, kind.token[:i]} {
					// A fixed text cannot give the right checksum away, as gokrb5's does.
					if err := kind.check(to, token); err == nil || !slices.Contains([]error{gss.ErrDefective, gss.ErrIntegrity}, err) {
						t.Errorf("%x: %v", token, err)
					}
				}
			}
		}
		if len(wrapped)-len(message) > gss.MaxOverhead || bytes.Contains(wrapped, message) {
			t.Errorf("wrapped as %x", wrapped)
		}
	})
}

func FuzzMessageTokens(f *testing.F) {
	client, server := establish(f, 18)
	message := []byte("message")
	wrapped, err := client.Wrap(message)
	must(f, err)
	f.Add(wrapped)
	f.Add(client.MIC(message))
	f.Fuzz(func(t *testing.T, token []byte) {
		if got, err := server.Unwrap(token); err == nil && !bytes.Equal(got, message) {
			t.Errorf("unwrapped %q", got)
		}
		if server.VerifyMIC([]byte("never signed"), token) == nil {
			t.Error("a forgery passed")
		}
	})
}

func BenchmarkMIC(b *testing.B) {
	client, _ := establish(b, 18)
	header := make([]byte, 68)
	b.ReportAllocs()
	for b.Loop() {
		client.MIC(header)
	}
}
