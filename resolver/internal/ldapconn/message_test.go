package ldapconn

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"

	ber "github.com/go-asn1-ber/asn1-ber"
)

// tlv uses the four-byte length that some servers always send.
func tlv(tag byte, parts ...string) string {
	content := strings.Join(parts, "")
	n := len(content)
	return string([]byte{tag, 0x84, byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}) + content
}

func message(op string) string { return tlv(tagSequence, "\x02\x01\x01", op) }

var (
	referralMessage  = message(tlv(0x65, "\x0a\x01\x0a", tlv(4, "o=x"), tlv(4, "go"), tlv(tagReferral, tlv(4, "a"), tlv(4, "b"))))
	referenceMessage = message(tlv(tagSearchReference, tlv(4, "c"), tlv(4, "d")))
)

func observe(input string) (observation, error) {
	var t tap
	for r := strings.NewReader(input); r.Len() > 0; {
		m, err := readMessage(r, nil)
		if err == nil {
			err = t.observe(m)
		}
		if err != nil {
			return t.seen, err
		}
	}
	return t.seen, nil
}

func TestEveryURLIsKept(t *testing.T) {
	input := referenceMessage + referralMessage
	want := observation{
		bytes: len(input), references: [][]string{{"c", "d"}},
		result: &ResultError{Code: Referral, MatchedDN: "o=x", Diagnostic: "go", URLs: []string{"a", "b"}},
	}
	if got, err := observe(input); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestLimits(t *testing.T) {
	entry := func(content string) string { return message(tlv(tagSearchEntry, content)) }
	sized := func(n int) string { return entry(tlv(4, strings.Repeat("x", n-15))) }
	for name, c := range map[string]struct {
		limit int
		input func(n int) string
	}{
		"message bytes": {maxMessageBytes, sized},
		"reply bytes":   {16, func(n int) string { return strings.Repeat(sized(maxReplyBytes/16-6), n) }},
		"references":    {maxReferences, func(n int) string { return strings.Repeat(referenceMessage, n) }},
		"elements":      {maxElements, func(n int) string { return entry(strings.Repeat("\x04\x00", n-3)) }},
		"depth": {maxDepth, func(n int) (s string) {
			for range n - 2 {
				s = tlv(tagSequence, s)
			}
			return entry(s)
		}},
	} {
		if _, err := observe(c.input(c.limit)); err != nil {
			t.Errorf("%s at the limit: %v", name, err)
		}
		if _, err := observe(c.input(c.limit + 1)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s over the limit: %v", name, err)
		}
	}
}

// FuzzMessage checks that we and go-ldap's decoder end a message at the same byte.
func FuzzMessage(f *testing.F) {
	for _, seed := range []string{referralMessage, referenceMessage, startTLSRequest, "\x30\x80\x00\x00", "\x30\x84\xff\xff\xff\xff"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		_, _ = observe(string(input))
		m, err := readMessage(bytes.NewReader(input), nil)
		if err != nil {
			return
		}
		_, _ = response(m, tagExtendedResponse, Success)
		r := bytes.NewReader(input)
		if _, err := ber.ReadPacket(r); err == nil && len(input)-r.Len() != len(m) {
			t.Errorf("we read %d bytes, and the library %d", len(m), len(input)-r.Len())
		}
	})
}
