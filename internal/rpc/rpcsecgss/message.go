// Package rpcsecgss is the RPCSEC_GSS flavour of ONC RPC, version 1 (RFC 2203), with
// Kerberos V5, as server and as client.
package rpcsecgss

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// RFC 2203 5.
const (
	version1    = 1
	nullProc    = 0
	maxSequence = 0x8000_0000
	// maxHandle is what fits into a credential of 400 bytes.
	maxHandle = 380
)

// bodyOverhead is the most that protection adds to a body: a length, the sequence
// number, a token's length and the token.
const bodyOverhead = 3*4 + gss.MaxOverhead

// procedure is an rpc_gss_proc_t.
type procedure uint32

const (
	procData procedure = iota
	procInit
	procContinue
	procDestroy
)

// The major statuses that we use (RFC 2203 appendix A).
const (
	majorComplete  = 0
	majorDefective = 0x0009_0000
	majorFailure   = 0x000d_0000
)

// minorBase plus a Kerberos error code is the minor status by which MIT's and
// Heimdal's libraries know that error.
const (
	minorBase  = 0x96c7_3a00
	minorCodes = 128
)

var errBody = errors.New("rpcsec_gss: the protected body is malformed, or belongs to another call")

// ParseFlavor returns the protection that "krb5", "krb5i" or "krb5p" stands for.
func ParseFlavor(name string) (p oncrpc.Protection, ok bool) {
	i := slices.Index([]string{"krb5", "krb5i", "krb5p"}, name)
	return oncrpc.Protection(max(i, 0)), i >= 0
}

// Service returns the rpc_gss_service_t of a protection.
func Service(p oncrpc.Protection) uint32 { return uint32(p) + 1 }

// credential is an rpc_gss_cred_t.
type credential struct {
	proc       procedure
	sequence   uint32
	protection oncrpc.Protection
	handle     []byte
}

func (c credential) creates() bool { return c.proc == procInit || c.proc == procContinue }

// parseCredential fails with the answer of RFC 2203 5.2.3.2 or 5.3.3.3.
func parseCredential(body []byte) (credential, error) {
	var d xdr.Decoder
	d.Reset(body)
	version := d.Uint32()
	c := credential{proc: procedure(d.Uint32()), sequence: d.Uint32()}
	service := d.Uint32()
	c.handle = d.Opaque(maxHandle)
	switch {
	case version != version1 && c.creates():
		return credential{}, oncrpc.AuthRejectedCred
	case version != version1 || d.Err() != nil || d.Len() > 0 || c.proc > procDestroy:
		return credential{}, oncrpc.AuthBadCred
	case c.creates(): // its service is undefined
		return c, nil
	case service < Service(oncrpc.Unprotected) || service > Service(oncrpc.Privacy):
		return credential{}, oncrpc.AuthBadCred
	}
	c.protection = oncrpc.Protection(service - 1)
	return c, nil
}

// encode writes c as an opaque_auth.
func (c credential) encode(e *xdr.Encoder) {
	e.Uint32(uint32(oncrpc.FlavorGSS))
	length := e.Reserve()
	e.Uint32(version1)
	e.Uint32(uint32(c.proc))
	e.Uint32(c.sequence)
	e.Uint32(Service(c.protection))
	e.Opaque(c.handle)
	e.PatchLength(length)
}

// initResult is an rpc_gss_init_res.
type initResult struct {
	handle               []byte
	major, minor, window uint32
	token                []byte
}

func (r initResult) encode() []byte {
	var e xdr.Encoder
	e.Opaque(r.handle)
	e.Uint32(r.major)
	e.Uint32(r.minor)
	e.Uint32(r.window)
	e.Opaque(r.token)
	return e.Bytes()
}

func parseInitResult(body []byte) (initResult, error) {
	d := xdr.NewDecoder(body)
	r := initResult{handle: d.Opaque(maxHandle), major: d.Uint32(), minor: d.Uint32(), window: d.Uint32(), token: d.Opaque(gss.MaxContextToken)}
	return r, d.Err()
}

func word(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }

func sign(c *gss.Context, message []byte) oncrpc.OpaqueAuth {
	return oncrpc.OpaqueAuth{Flavor: oncrpc.FlavorGSS, Body: c.MIC(message)}
}

func signed(c *gss.Context, message []byte, verifier oncrpc.OpaqueAuth) bool {
	return verifier.Flavor == oncrpc.FlavorGSS && c.VerifyMIC(message, verifier.Body) == nil
}

// channel protects the arguments and the results of one call (RFC 2203 5.3.2).
type channel struct {
	context    *gss.Context
	sequence   uint32
	protection oncrpc.Protection
}

func (c channel) wrap(body []byte) ([]byte, error) {
	if c.protection == oncrpc.Unprotected {
		return body, nil
	}
	data := slices.Concat(word(c.sequence), body)
	var e xdr.Encoder
	e.Reset(make([]byte, 0, len(body)+bodyOverhead))
	if c.protection == oncrpc.Integrity {
		e.Opaque(data)
		e.Opaque(c.context.MIC(data))
		return e.Bytes(), nil
	}
	token, err := c.context.Wrap(data)
	e.Opaque(token)
	return e.Bytes(), err
}

func (c channel) unwrap(body []byte) ([]byte, error) {
	if c.protection == oncrpc.Unprotected {
		return body, nil
	}
	d := xdr.NewDecoder(body)
	data := d.Opaque(oncrpc.MaxRecord)
	var err error
	if c.protection == oncrpc.Integrity {
		err = c.context.VerifyMIC(data, d.Opaque(gss.MaxOverhead))
	} else {
		data, err = c.context.Unwrap(data)
	}
	if err != nil {
		return nil, err
	}
	if d.Reset(data); d.Uint32() != c.sequence || d.Err() != nil {
		return nil, errBody
	}
	return d.Rest(), nil
}
