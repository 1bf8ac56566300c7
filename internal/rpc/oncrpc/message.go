// Package oncrpc is ONC RPC version 2 over TCP (RFC 5531), as server and client.
//
// The server runs each call on the goroutine that read it, and allocates nothing
// for it. A handler that has to wait calls [Call.Detach] first.
package oncrpc

import (
	"errors"
	"fmt"

	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// RFC 5531 section 9.
const (
	rpcVersion = 2

	msgCall  = 0
	msgReply = 1

	msgAccepted = 0
	msgDenied   = 1

	acceptSuccess = 0

	rejectMismatch = 0
	rejectAuth     = 1
)

// AcceptError says why a call that passed authentication was not carried out.
type AcceptError uint32

// The values of accept_stat other than SUCCESS.
const (
	ErrProgUnavail AcceptError = iota + 1
	ErrProgMismatch
	ErrProcUnavail
	ErrGarbageArgs
	ErrSystem
)

func (e AcceptError) Error() string {
	switch e {
	case ErrProgUnavail:
		return "rpc: the server does not offer this program (PROG_UNAVAIL)"
	case ErrProgMismatch:
		return "rpc: the server does not offer this version of the program (PROG_MISMATCH)"
	case ErrProcUnavail:
		return "rpc: the server does not offer this procedure (PROC_UNAVAIL)"
	case ErrGarbageArgs:
		return "rpc: the server could not decode the arguments (GARBAGE_ARGS)"
	case ErrSystem:
		return "rpc: the server failed (SYSTEM_ERR)"
	}
	return fmt.Sprintf("rpc: the server answered with accept status %d", uint32(e))
}

// AuthError says why a caller's identity was refused.
type AuthError uint32

// The values of auth_stat, without AUTH_OK and the deprecated AUTH_KERB ones.
const (
	AuthBadCred        AuthError = 1
	AuthRejectedCred   AuthError = 2
	AuthBadVerf        AuthError = 3
	AuthRejectedVerf   AuthError = 4
	AuthTooWeak        AuthError = 5
	AuthInvalidResp    AuthError = 6
	AuthFailed         AuthError = 7
	AuthGSSCredProblem AuthError = 13
	AuthGSSCtxProblem  AuthError = 14
)

var authReasons = map[AuthError]string{
	AuthBadCred:        "bad credential (AUTH_BADCRED)",
	AuthRejectedCred:   "credential rejected (AUTH_REJECTEDCRED)",
	AuthBadVerf:        "bad verifier (AUTH_BADVERF)",
	AuthRejectedVerf:   "verifier expired or replayed (AUTH_REJECTEDVERF)",
	AuthTooWeak:        "the server wants stronger security (AUTH_TOOWEAK)",
	AuthInvalidResp:    "the reply's verifier is wrong (AUTH_INVALIDRESP)",
	AuthFailed:         "no reason given (AUTH_FAILED)",
	AuthGSSCredProblem: "no usable credentials (RPCSEC_GSS_CREDPROBLEM)",
	AuthGSSCtxProblem:  "the security context is unusable (RPCSEC_GSS_CTXPROBLEM)",
}

func (e AuthError) Error() string {
	if reason, ok := authReasons[e]; ok {
		return "rpc: authentication failed: " + reason
	}
	return fmt.Sprintf("rpc: authentication failed with status %d", uint32(e))
}

// MismatchError lists the versions that a server offers in place of the one
// asked for. It wraps ErrProgMismatch or ErrRPCMismatch.
type MismatchError struct {
	Err       error
	Low, High uint32
}

func (e *MismatchError) Error() string {
	return fmt.Sprintf("%v; it has versions %d to %d", e.Err, e.Low, e.High)
}

func (e *MismatchError) Unwrap() error { return e.Err }

// Failures of the RPC protocol itself.
var (
	ErrRPCMismatch = errors.New("rpc: the server does not speak RPC version 2 (RPC_MISMATCH)")
	ErrMalformed   = errors.New("rpc: malformed message")
)

// parseCall fills in req from a record. ErrMalformed and ErrDrop leave nothing to
// answer; any other error is the answer.
func parseCall(record []byte, req *AuthRequest) (xid uint32, err error) {
	var d xdr.Decoder
	d.Reset(record)
	xid = d.Uint32()
	kind := d.Uint32()
	if kind == msgReply {
		// NFSv4.1 lets replies to callbacks share the connection. We made no call.
		return xid, ErrDrop
	}
	version := d.Uint32()
	if d.Err() != nil || kind != msgCall {
		return xid, ErrMalformed
	}
	if version != rpcVersion {
		return xid, ErrRPCMismatch
	}
	req.Program, req.Version, req.Proc = d.Uint32(), d.Uint32(), d.Uint32()
	if d.Err() != nil {
		return xid, ErrMalformed
	}
	if req.Credential = decodeOpaqueAuth(&d); d.Err() != nil {
		return xid, AuthBadCred
	}
	req.Header = record[:len(record)-d.Len()]
	if req.Verifier = decodeOpaqueAuth(&d); d.Err() != nil {
		return xid, AuthBadVerf
	}
	req.Body = d.Rest()
	return xid, nil
}

// parseReply reads what follows the XID and message type of a reply.
func parseReply(body []byte) (verifier OpaqueAuth, results []byte, err error) {
	d := xdr.NewDecoder(body)
	switch d.Uint32() {
	case msgAccepted:
		verifier = decodeOpaqueAuth(d)
		switch stat := AcceptError(d.Uint32()); stat {
		case acceptSuccess:
			results = d.Rest()
		case ErrProgMismatch:
			err = &MismatchError{Err: stat, Low: d.Uint32(), High: d.Uint32()}
		default:
			err = stat
		}
	case msgDenied:
		switch d.Uint32() {
		case rejectMismatch:
			err = &MismatchError{Err: ErrRPCMismatch, Low: d.Uint32(), High: d.Uint32()}
		case rejectAuth:
			err = AuthError(d.Uint32())
		default:
			d.Fail(xdr.ErrValue)
		}
	default:
		d.Fail(xdr.ErrValue)
	}
	if d.Err() != nil {
		return OpaqueAuth{}, nil, fmt.Errorf("%w: %w", ErrMalformed, d.Err())
	}
	return verifier, results, err
}
