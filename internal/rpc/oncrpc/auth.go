package oncrpc

import (
	"fmt"

	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// Flavor is a kind of authentication.
type Flavor uint32

// The flavours. FlavorGSS needs an Authenticator from outside this package.
const (
	FlavorNone Flavor = 0
	FlavorSys  Flavor = 1
	FlavorGSS  Flavor = 6
	flavorTLS  Flavor = 7
)

// RFC 5531 section 8.2 and appendix A.
const (
	maxAuthBody    = 400
	maxMachineName = 255
	maxGroups      = 16
)

// OpaqueAuth is a credential or a verifier. The zero value is AUTH_NONE.
type OpaqueAuth struct {
	Flavor Flavor
	Body   []byte // at most 400 bytes
}

// Encode writes a as an opaque_auth.
func (a OpaqueAuth) Encode(e *xdr.Encoder) {
	if e.Pair(uint32(a.Flavor), uint32(len(a.Body))); len(a.Body) > 0 {
		e.Fixed(a.Body)
	}
}

func decodeOpaqueAuth(d *xdr.Decoder) OpaqueAuth {
	return OpaqueAuth{Flavor: Flavor(d.Uint32()), Body: d.Opaque(maxAuthBody)}
}

// Principal is who a call is from. It can be compared with == and kept after the
// call. The zero value is the anonymous caller of AUTH_NONE.
type Principal struct {
	Flavor   Flavor
	UID, GID uint32 // for FlavorSys only, where they are no more than a claim
	Name     string // for flavours that prove a name
}

// Protection is what a flavour does for arguments and results.
type Protection uint8

// The levels of protection, weakest first.
const (
	Unprotected Protection = iota
	Integrity
	Privacy
)

// Authenticator checks the calls of one flavour for a Server.
type Authenticator interface {
	// Authenticate fills in res, which starts with Args set to req.Body. It runs on
	// the connection's goroutine, so it must not wait, and it must keep neither
	// argument. Its error is answered as a Handler's is, with res.Verifier.
	Authenticate(req *AuthRequest, res *AuthResult) error
}

// AuthRequest is a call as it arrived.
type AuthRequest struct {
	Conn                   *Conn
	Program, Version, Proc uint32
	Credential, Verifier   OpaqueAuth
	Header                 []byte // from the XID to the end of the credential (RFC 2203 5.3.1)
	Body                   []byte // all that follows the verifier; may be overwritten
}

// AuthResult is what an Authenticator makes of a call.
type AuthResult struct {
	Principal  Principal
	Protection Protection
	Verifier   OpaqueAuth // for the reply
	Args       []byte     // the arguments, unwrapped

	// Wrap, if not nil, turns the results of a successful call into what is sent.
	Wrap func(results []byte) ([]byte, error)
	// WrapOverhead is the most bytes that Wrap adds.
	WrapOverhead int

	// Answered marks a control call (RFC 2203 5.2.2): no Handler sees it, and
	// Results is its answer.
	Answered bool
	Results  []byte
}

type noneAuthenticator struct{}

func (noneAuthenticator) Authenticate(req *AuthRequest, _ *AuthResult) error {
	if req.Verifier.Flavor != FlavorNone {
		return AuthBadVerf
	}
	return nil
}

type sysAuthenticator struct{}

func (sysAuthenticator) Authenticate(req *AuthRequest, res *AuthResult) error {
	var d xdr.Decoder
	d.Reset(req.Credential.Body)
	d.Uint32() // stamp
	d.Opaque(maxMachineName)
	res.Principal = Principal{Flavor: FlavorSys, UID: d.Uint32(), GID: d.Uint32()}
	d.Fixed(4 * d.Count(maxGroups))
	if d.Err() != nil {
		return AuthBadCred
	}
	if req.Verifier.Flavor != FlavorNone {
		return AuthBadVerf
	}
	return nil
}

// ClientAuth puts one flavour on a Client's calls. It is used concurrently.
type ClientAuth interface {
	// Seal appends the credential, the verifier and the wrapped args to e, which
	// holds the call from its XID to its procedure number. The Unseal may be nil.
	Seal(e *xdr.Encoder, args []byte) (Unseal, error)
}

// Unseal checks the verifier of one successful reply and unwraps its results.
type Unseal func(verifier OpaqueAuth, body []byte) (results []byte, err error)

// AuthNone is the ClientAuth of AUTH_NONE.
type AuthNone struct{}

// Seal implements ClientAuth.
func (AuthNone) Seal(e *xdr.Encoder, args []byte) (Unseal, error) {
	OpaqueAuth{}.Encode(e)
	OpaqueAuth{}.Encode(e)
	e.Fixed(args)
	return nil, nil
}

// AuthSys is the ClientAuth of AUTH_SYS.
type AuthSys struct {
	Machine  string // at most 255 bytes
	UID, GID uint32
	Groups   []uint32 // at most 16
}

// Seal implements ClientAuth.
func (a AuthSys) Seal(e *xdr.Encoder, args []byte) (Unseal, error) {
	if len(a.Machine) > maxMachineName || len(a.Groups) > maxGroups {
		return nil, fmt.Errorf("rpc: AUTH_SYS allows a machine name of %d bytes and %d groups, not %d and %d",
			maxMachineName, maxGroups, len(a.Machine), len(a.Groups))
	}
	e.Uint32(uint32(FlavorSys))
	length := e.Reserve()
	e.Uint32(0) // stamp
	e.Text(a.Machine)
	e.Uint32(a.UID)
	e.Uint32(a.GID)
	e.Uint32(uint32(len(a.Groups)))
	for _, gid := range a.Groups {
		e.Uint32(gid)
	}
	e.PatchLength(length)
	OpaqueAuth{}.Encode(e)
	e.Fixed(args)
	return nil, nil
}
