package ldapconn

import (
	"errors"
	"fmt"
	"math"

	"github.com/go-ldap/ldap/v3"
)

// Code is an LDAP result code (RFC 4511 appendix A).
type Code uint32

// The result codes that callers act on.
const (
	Success             Code = 0
	SizeLimitExceeded   Code = 4
	Referral            Code = 10
	UndefinedAttribute  Code = 17
	InvalidSyntax       Code = 21
	NoSuchObject        Code = 32
	NotAllowedOnNonLeaf Code = 66
	EntryAlreadyExists  Code = 68
)

// ResultError is a server's answer other than success.
type ResultError struct {
	Code       Code
	MatchedDN  string
	Diagnostic string
	// URLs are the alternatives of a referral. A server may send none.
	URLs []string
}

func (e *ResultError) Error() string {
	text := fmt.Sprintf("LDAP result %d", e.Code)
	if name := ldap.LDAPResultCodeMap[uint16(min(e.Code, math.MaxUint16))]; name != "" {
		text += " (" + name + ")"
	}
	if e.Diagnostic != "" {
		text += fmt.Sprintf(": %.200q", e.Diagnostic)
	}
	return text
}

// HasCode reports whether err is a server's answer with the given code.
func HasCode(err error, code Code) bool {
	result, ok := errors.AsType[*ResultError](err)
	return ok && result.Code == code
}
