// Package gss is the Kerberos V5 mechanism of GSS-API (RFC 4121), as acceptor and
// as initiator, with the AES encryption types 17 to 20.
//
// It is the only package that imports gokrb5, from which it takes message types,
// file formats, key derivation and ciphers. The checks are made here, because that
// library believes the realm that a client claims and panics on short input. Its
// error texts can hold keys, so those of decoding and decrypting are never passed on.
package gss

import (
	"bytes"
	"encoding/asn1"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/jcmturner/gokrb5/v8/asn1tools"
	"github.com/jcmturner/gokrb5/v8/iana/errorcode"
)

// Mechanism is the DER form of the object identifier 1.2.840.113554.1.2.2.
const Mechanism = "\x06\x09\x2a\x86\x48\x86\xf7\x12\x01\x02\x02"

// MaxContextToken limits the tokens that set up a context. Active Directory's
// tickets, which list the user's groups, stay below it.
const MaxContextToken = 64 << 10

// The identifiers of tokens (RFC 4121 4.1 and 4.2.6).
const (
	tokenAPRequest = "\x01\x00"
	tokenAPReply   = "\x02\x00"
	tokenMIC       = "\x04\x04"
	tokenWrap      = "\x05\x04"
)

// The authenticator's checksum (RFC 4121 4.1.1).
const (
	checksumType = 0x8003
	bindingsSize = 16
	flagsOffset  = 4 + bindingsSize
	checksumSize = flagsOffset + 4

	flagMutual          = 2
	flagSequence        = 8
	flagConfidentiality = 16
	flagIntegrity       = 32
)

// Why a token is refused.
var (
	ErrDefective = errors.New("kerberos: malformed token")
	ErrIntegrity = errors.New("kerberos: the message was altered, or made with another key")
)

// Error is a refusal that has a Kerberos error code (RFC 4120 7.5.9).
type Error struct {
	Code   int32
	Reason string // may be empty
}

func refusal(code int32, format string, args ...any) error {
	return &Error{Code: code, Reason: fmt.Sprintf(format, args...)}
}

func hasCode(err error, code int32) bool {
	refused, ok := errors.AsType[*Error](err)
	return ok && refused.Code == code
}

func (e *Error) Error() string {
	if e.Reason != "" {
		return "kerberos: " + e.Reason
	}
	switch e.Code {
	case errorcode.KRB_AP_ERR_SKEW, errorcode.KRB_AP_ERR_TKT_NYV:
		return "kerberos: the clocks differ too much; set them right"
	case errorcode.KRB_AP_ERR_TKT_EXPIRED:
		return "kerberos: the ticket has expired; run kinit"
	case errorcode.KRB_AP_ERR_NOKEY:
		return "kerberos: the server's keytab lacks the ticket's key; update the keytab, or run kinit if the ticket is older than it"
	case errorcode.KRB_AP_ERR_NOT_US:
		return "kerberos: the ticket is for another service"
	case errorcode.KDC_ERR_PATH_NOT_ACCEPTED:
		return "kerberos: the ticket came through a realm that the server does not trust for that; add it to [capaths] in the server's krb5.conf"
	case errorcode.KDC_ERR_ETYPE_NOSUPP:
		return "kerberos: a principal has no AES key; in Active Directory, set the account's msDS-SupportedEncryptionTypes to 24"
	case errorcode.KDC_ERR_C_PRINCIPAL_UNKNOWN:
		return "kerberos: the KDC does not know the client's principal"
	case errorcode.KDC_ERR_S_PRINCIPAL_UNKNOWN:
		return "kerberos: the KDC does not know that service; name the host as its principal does"
	case errorcode.KDC_ERR_PREAUTH_FAILED:
		return "kerberos: the KDC has another key for the client; update the keytab"
	}
	return "kerberos: error " + errorcode.Lookup(e.Code)
}

// frame makes a context token of a Kerberos message (RFC 2743 3.1).
func frame(id string, message []byte) []byte {
	return asn1tools.AddASNAppTag(append([]byte(Mechanism+id), message...), 0)
}

// unframe undoes frame.
func unframe(id string, token []byte) ([]byte, error) {
	if len(token) > MaxContextToken {
		return nil, fmt.Errorf("%w: it is over %d bytes", ErrDefective, MaxContextToken)
	}
	var outer asn1.RawValue
	if rest, err := asn1.Unmarshal(token, &outer); err != nil || len(rest) > 0 || outer.Class != asn1.ClassApplication || outer.Tag != 0 {
		return nil, ErrDefective
	}
	message, ok := bytes.CutPrefix(outer.Bytes, []byte(Mechanism+id))
	if !ok {
		return nil, fmt.Errorf("%w: it is not the Kerberos V5 message that was due", ErrDefective)
	}
	return message, nil
}

// flagsChecksum returns an authenticator's checksum, with no channel bindings.
func flagsChecksum(flags uint32) []byte {
	sum := make([]byte, checksumSize)
	binary.LittleEndian.PutUint32(sum, bindingsSize)
	binary.LittleEndian.PutUint32(sum[flagsOffset:], flags)
	return sum
}

// decode reports whether gokrb5 could read data. Some of its decoders panic on
// damaged input, and the keytab's quotes the whole file in its error.
func decode(into interface{ Unmarshal([]byte) error }, data []byte) (ok bool) {
	defer func() { ok = recover() == nil && ok }()
	return into.Unmarshal(data[:len(data):len(data)]) == nil
}
