package gss_test

import (
	"bytes"
	"testing"

	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/gss/gsstest"
)

func TestNegotiate(t *testing.T) {
	a := acceptor(t, gss.AcceptorConfig{}, serviceKey)
	const windows, other = "\x06\x09\x2a\x86\x48\x82\xf7\x12\x01\x02\x02", "\x06\x09\x2a\x86\x48\x86\xf7\x12\x01\x02\x03"
	for mechanism, good := range map[string]bool{gss.Mechanism: true, windows: true, other: false} {
		token, err := initiate(t, gsstest.Ticket{}).Negotiate()
		must(t, err)
		token = bytes.Replace(token, []byte(gss.Mechanism), []byte(mechanism), 1)
		for n := range token {
			if _, _, err := a.Negotiate(token[:n]); err == nil {
				t.Fatalf("%d bytes of a token were enough", n)
			}
		}
		if _, reply, err := a.Negotiate(token); (err == nil) != good || bytes.Contains(reply, []byte(mechanism)) != good {
			t.Errorf("the mechanism %x gave %x, %v", mechanism, reply, err)
		}
	}
	if _, _, err := a.Negotiate(initiate(t, gsstest.Ticket{}).Token); err != nil {
		t.Errorf("a bare token gave %v", err)
	}
}
