package ldapconn

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/go-ldap/ldap/v3"
)

// Code is an LDAP result code (RFC 4511 appendix A).
type Code uint32

// The result codes that callers act on.
const (
	Success                     Code = 0
	SizeLimitExceeded           Code = 4
	StrongerAuthRequired        Code = 8
	Referral                    Code = 10
	AdminLimitExceeded          Code = 11
	ConfidentialityRequired     Code = 13
	SASLBindInProgress          Code = 14
	UndefinedAttribute          Code = 17
	ValueExists                 Code = 20
	InvalidSyntax               Code = 21
	NoSuchObject                Code = 32
	InappropriateAuthentication Code = 48
	InsufficientAccess          Code = 50
	Busy                        Code = 51
	Unavailable                 Code = 52
	UnwillingToPerform          Code = 53
	ObjectClassViolation        Code = 65
	NotAllowedOnNonLeaf         Code = 66
	EntryAlreadyExists          Code = 68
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

// HasCode reports whether err is a server's answer with one of the codes.
func HasCode(err error, codes ...Code) bool {
	result, ok := errors.AsType[*ResultError](err)
	return ok && slices.Contains(codes, result.Code)
}
