package adminrpc

import (
	"errors"
	"fmt"
)

// Status is a FedFsStatus other than FEDFS_OK (RFC 7533 3), for use with errors.Is.
type Status uint32

const statusOK Status = 0

// The statuses, in the order of their numbers.
const (
	ErrAccess Status = iota + 1
	ErrBadChar
	ErrBadName
	ErrNameTooLong
	ErrLoop
	ErrBadXDR
	ErrExist
	ErrInval
	ErrIO
	ErrNoSpace
	ErrNotJunction
	ErrNotLocal
	ErrPerm
	ErrReadOnly
	ErrServerFault
	ErrNotSupported
	ErrNSDBRoute
	ErrNSDBDown
	ErrNSDBConn
	ErrNSDBAuth
	ErrNSDBLDAP
	ErrNSDBLDAPCode // with Error.LDAPCode
	ErrNoNCE
	ErrNoFSN
	ErrNoFSL
	ErrNSDBResponse
	ErrNSDBFault
	ErrNSDBParams
	ErrReferral     // with Error.Target
	ErrReferralCode // with Error.Target and Error.LDAPCode
	ErrReferralNotFollowed
	ErrReferralParams // with Error.Target
	ErrPathType
	ErrDelay
	ErrNoCache
	ErrUnknownCache
	ErrNoCacheUpdate // comes with the result of the look-up
)

var statuses = [...]struct{ name, meaning string }{
	statusOK:               {"FEDFS_OK", "the call succeeded"},
	ErrAccess:              {"FEDFS_ERR_ACCESS", "the server does not allow this caller to do that"},
	ErrBadChar:             {"FEDFS_ERR_BADCHAR", "a name holds a character that the server does not take"},
	ErrBadName:             {"FEDFS_ERR_BADNAME", "the server does not take one of the names"},
	ErrNameTooLong:         {"FEDFS_ERR_NAMETOOLONG", "the path is too long for the server"},
	ErrLoop:                {"FEDFS_ERR_LOOP", "the path leads through too many symbolic links"},
	ErrBadXDR:              {"FEDFS_ERR_BADXDR", "the server could not decode the call"},
	ErrExist:               {"FEDFS_ERR_EXIST", "there is a junction at that path already"},
	ErrInval:               {"FEDFS_ERR_INVAL", "an argument is not valid, such as a path that does not exist"},
	ErrIO:                  {"FEDFS_ERR_IO", "the server could not read or write its storage"},
	ErrNoSpace:             {"FEDFS_ERR_NOSPC", "the server has no room for the change"},
	ErrNotJunction:         {"FEDFS_ERR_NOTJUNCT", "the path has no junction, or its fileset no replication FSN"},
	ErrNotLocal:            {"FEDFS_ERR_NOTLOCAL", "the path leads through a junction to another server"},
	ErrPerm:                {"FEDFS_ERR_PERM", "only the owner or a privileged user may do that"},
	ErrReadOnly:            {"FEDFS_ERR_ROFS", "the fileset is read-only"},
	ErrServerFault:         {"FEDFS_ERR_SVRFAULT", "the server failed in a way that only its log can explain"},
	ErrNotSupported:        {"FEDFS_ERR_NOTSUPP", "the server does not offer this procedure"},
	ErrNSDBRoute:           {"FEDFS_ERR_NSDB_ROUTE", "the server has no route to the NSDB"},
	ErrNSDBDown:            {"FEDFS_ERR_NSDB_DOWN", "the NSDB does not answer the server"},
	ErrNSDBConn:            {"FEDFS_ERR_NSDB_CONN", "the server cannot connect to the NSDB"},
	ErrNSDBAuth:            {"FEDFS_ERR_NSDB_AUTH", "the server cannot set up a secure connection to the NSDB"},
	ErrNSDBLDAP:            {"FEDFS_ERR_NSDB_LDAP", "the NSDB answered with an LDAP error"},
	ErrNSDBLDAPCode:        {"FEDFS_ERR_NSDB_LDAP_VAL", "the NSDB refused the query"},
	ErrNoNCE:               {"FEDFS_ERR_NSDB_NONCE", "the NSDB has no container entry for filesets"},
	ErrNoFSN:               {"FEDFS_ERR_NSDB_NOFSN", "the NSDB does not hold the FSN"},
	ErrNoFSL:               {"FEDFS_ERR_NSDB_NOFSL", "the NSDB holds no location for the FSN"},
	ErrNSDBResponse:        {"FEDFS_ERR_NSDB_RESPONSE", "the NSDB's answer is malformed or incomplete"},
	ErrNSDBFault:           {"FEDFS_ERR_NSDB_FAULT", "asking the NSDB failed in an unforeseen way"},
	ErrNSDBParams:          {"FEDFS_ERR_NSDB_PARAMS", "the server has no connection parameters for the NSDB"},
	ErrReferral:            {"FEDFS_ERR_NSDB_LDAP_REFERRAL", "the server could not follow an LDAP referral"},
	ErrReferralCode:        {"FEDFS_ERR_NSDB_LDAP_REFERRAL_VAL", "the target of an LDAP referral refused the query"},
	ErrReferralNotFollowed: {"FEDFS_ERR_NSDB_LDAP_REFERRAL_NOTFOLLOWED", "the server is set not to follow this NSDB's LDAP referrals"},
	ErrReferralParams:      {"FEDFS_ERR_NSDB_PARAMS_LDAP_REFERRAL", "the server has no connection parameters for the target of an LDAP referral"},
	ErrPathType:            {"FEDFS_ERR_PATH_TYPE_UNSUPP", "the server does not take this type of path"},
	ErrDelay:               {"FEDFS_ERR_DELAY", "the server could not finish in time"},
	ErrNoCache:             {"FEDFS_ERR_NO_CACHE", "the server has no cache of locations"},
	ErrUnknownCache:        {"FEDFS_ERR_UNKNOWN_CACHE", "the server cannot look into its cache of locations"},
	ErrNoCacheUpdate:       {"FEDFS_ERR_NO_CACHE_UPDATE", "the FSN was resolved, but the server could not update its cache"},
}

// Name returns the status as RFC 7533 spells it, such as "FEDFS_ERR_EXIST".
func (s Status) Name() string {
	if s > ErrNoCacheUpdate {
		return fmt.Sprintf("status %d", uint32(s))
	}
	return statuses[s].name
}

// Error returns what the status means, and its name.
func (s Status) Error() string {
	if s > ErrNoCacheUpdate {
		return s.Name() + " is not one of RFC 7533"
	}
	return statuses[s].meaning + " (" + s.Name() + ")"
}

func (s Status) hasTarget() bool {
	return s == ErrReferral || s == ErrReferralCode || s == ErrReferralParams
}

func (s Status) hasLDAPCode() bool { return s == ErrNSDBLDAPCode || s == ErrReferralCode }

// Error is a Status with its details.
type Error struct {
	Status Status
	// Target is the NSDB that an LDAP referral named, or zero.
	Target NSDBName
	// LDAPCode is a result code of RFC 4511 4.1.9.
	LDAPCode uint32
	// Err is the cause, or nil. It is not sent.
	Err error
}

func (e *Error) Error() string {
	text := e.Status.Error()
	if !e.Target.IsZero() {
		text += fmt.Sprintf("; the referral is to %s", e.Target)
	}
	if e.Status.hasLDAPCode() {
		text += fmt.Sprintf("; the LDAP result code is %d", e.LDAPCode)
	}
	if e.Err != nil {
		text += ": " + e.Err.Error()
	}
	return text
}

// Is reports whether target is e's Status.
func (e *Error) Is(target error) bool { return target == e.Status }

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Err }

func refusal(s Status, format string, args ...any) *Error {
	return &Error{Status: s, Err: fmt.Errorf(format, args...)}
}

// listedError turns any error into one on the procedure's list, or into nil.
func listedError(proc procedure, err error) *Error {
	if err == nil {
		return nil
	}
	e, ok := errors.AsType[*Error](err)
	if !ok {
		e = &Error{Status: ErrServerFault, Err: err}
		if s, ok := errors.AsType[Status](err); ok {
			e = &Error{Status: s}
		}
	}
	switch {
	case procedures[proc].errors.has(e.Status):
		return e
	case e.Status == ErrNoCacheUpdate && proc == procLookupReplication:
		return nil // 5.4.2 allows success, and 5.7.3 nothing else
	case e.Status == ErrNoSpace || e.Status == ErrReadOnly:
		return &Error{Status: ErrIO, Err: e.Err}
	}
	return refusal(ErrServerFault, "%s may not answer so: %s", procedures[proc].name, e.Error())
}
