package resolver

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"syscall"

	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

// Status is a kind of failure, for use with errors.Is. Its number is that of the
// FEDFS_ERR_NSDB_* status in RFC 7533 3.
type Status uint32

// The kinds of failure. Only ErrNoFSN and ErrNoFSL are answers about a fileset; the
// others mean that there is no answer.
const (
	ErrRoute         Status = 17 // ROUTE
	ErrDown          Status = 18 // DOWN
	ErrConn          Status = 19 // CONN
	ErrAuth          Status = 20 // AUTH
	ErrLDAP          Status = 22 // LDAP_VAL, with Error.LDAPCode
	ErrNoNCE         Status = 23 // NONCE
	ErrNoFSN         Status = 24 // NOFSN
	ErrNoFSL         Status = 25 // NOFSL
	ErrResponse      Status = 26 // RESPONSE
	ErrFault         Status = 27 // FAULT
	ErrNoParams      Status = 28 // PARAMS
	ErrReferral      Status = 29 // LDAP_REFERRAL, with Error.Target if the URL names one
	ErrReferralLDAP  Status = 30 // LDAP_REFERRAL_VAL, with Error.Target and Error.LDAPCode
	ErrNotFollowed   Status = 31 // LDAP_REFERRAL_NOTFOLLOWED
	ErrReferralParam Status = 32 // PARAMS_LDAP_REFERRAL, with Error.Target
)

var statusText = map[Status]string{
	ErrRoute:         "no route to it",
	ErrDown:          "it is down",
	ErrConn:          "cannot connect",
	ErrAuth:          "cannot authenticate",
	ErrLDAP:          "it refused the request",
	ErrNoNCE:         "no NSDB container entry",
	ErrNoFSN:         "no such FSN",
	ErrNoFSL:         "no such FSL",
	ErrResponse:      "unusable response",
	ErrFault:         "cannot ask it",
	ErrNoParams:      "no connection parameters on record",
	ErrReferral:      "cannot follow an LDAP referral",
	ErrReferralLDAP:  "the target of an LDAP referral refused the request",
	ErrNotFollowed:   "an LDAP referral was not followed",
	ErrReferralParam: "no connection parameters on record for the target of an LDAP referral",
}

func (s Status) Error() string {
	if text, ok := statusText[s]; ok {
		return text
	}
	return fmt.Sprintf("status %d", uint32(s))
}

// Causes that an Error may have, for use with errors.Is.
var (
	// ErrNeedsTLS marks what a server, a login or a URL does not allow without TLS.
	ErrNeedsTLS = errors.New("needs TLS")
	// ErrHungUp marks a server that closed the connection at the start of TLS, as when only one end speaks ldaps.
	ErrHungUp = ldapconn.ErrHungUp
	// ErrLost marks a connection that ended before the reply did.
	ErrLost = ldapconn.ErrLost
	// ErrLogin marks a login that could not be made, or was refused.
	ErrLogin = errors.New("the login failed")
	// ErrClosed marks what the server's access rules keep from the caller.
	ErrClosed = errors.New("may not be read")
)

// Error is a failed operation on an NSDB. Errors are shared: do not change one.
type Error struct {
	Status Status
	// NSDB is the one that was asked first.
	NSDB NSDBName
	// Target is the NSDB that an LDAP referral named, or zero.
	Target NSDBName
	// LDAPCode is the LDAP result code, or zero.
	LDAPCode uint32
	// Err is the cause, or nil.
	Err error

	// transient says that the target of a referral could not be asked this time.
	transient bool
	// skipped is what was left out of a fileset that then had no FSL.
	skipped skips
}

func (e *Error) Error() string {
	text := fmt.Sprintf("NSDB %s: %s", e.NSDB, e.Status)
	if !e.Target.IsZero() {
		text += fmt.Sprintf(" (to %s)", e.Target)
	}
	if e.Err != nil {
		text += ": " + e.Err.Error()
	}
	return text
}

// Is reports whether target is e's Status, or a cause that the server's answer stands for.
func (e *Error) Is(target error) bool {
	if target == e.Status {
		return true
	}
	_, login := errors.AsType[*ldapconn.LoginError](e.Err)
	switch code := ldapconn.Code(e.LDAPCode); {
	case code == ldapconn.ConfidentialityRequired, e.says("Minimum SSF not met"): // the words of 389 DS
		return target == ErrNeedsTLS
	case login:
		return target == ErrLogin
	case code == ldapconn.UnwillingToPerform && (e.says("shadow context") || e.says("read-only")):
		return target == ErrReadOnly
	case code == ldapconn.UnwillingToPerform, code == ldapconn.InsufficientAccess,
		code == ldapconn.InappropriateAuthentication, code == ldapconn.StrongerAuthRequired:
		return target == ErrClosed
	}
	return false
}

// says looks at the server's own words, where one result code has several meanings.
func (e *Error) says(words string) bool {
	return e.LDAPCode != 0 && e.Err != nil && strings.Contains(e.Err.Error(), words)
}

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Err }

// IsDenial reports whether err is the NSDB's word that the fileset does not exist
// or has no location, as opposed to a failure to ask.
func IsDenial(err error) bool { return hasStatus(err, ErrNoFSN, ErrNoFSL) }

var errTimeout = errors.New("no answer in time")

// hasStatus reports whether err has one of the statuses.
func hasStatus(err error, statuses ...Status) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && slices.Contains(statuses, e.Status)
}

func failure(status Status, name NSDBName, format string, args ...any) *Error {
	return &Error{Status: status, NSDB: name, Err: fmt.Errorf(format, args...)}
}

// classify gives err its status, unless it has one or is nil.
func classify(name NSDBName, err error) error {
	if _, ok := errors.AsType[*Error](err); ok || err == nil {
		return err
	}
	e := &Error{Status: ErrFault, NSDB: name, Err: err}
	if result, ok := errors.AsType[*ldapconn.ResultError](err); ok {
		e.Status, e.LDAPCode = ErrLDAP, uint32(result.Code)
	}
	_, noAddress := errors.AsType[*net.DNSError](err)
	switch login, ok := errors.AsType[*ldapconn.LoginError](err); {
	case ok:
		e.Status, e.LDAPCode = ErrAuth, uint32(login.Code)
	case errors.Is(err, ldapconn.ErrTLS):
		e.Status = ErrAuth
	case errors.Is(err, ldapconn.ErrMalformed):
		e.Status = ErrResponse
	case errors.Is(err, ldapconn.ErrLost), errors.Is(err, errTimeout):
		e.Status = ErrDown
	case noAddress, errors.Is(err, syscall.ENETUNREACH), errors.Is(err, syscall.EHOSTUNREACH):
		e.Status = ErrRoute
	case isDialError(err):
		e.Status = ErrConn
	}
	return e
}

func isDialError(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "dial"
}
