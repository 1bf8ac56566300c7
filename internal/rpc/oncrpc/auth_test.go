package oncrpc

import (
	"bytes"
	"errors"
	"hash/crc32"
	"testing"

	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// toyFlavor has the shape of RPCSEC_GSS: control calls, a checksum of the header, a
// verifier on replies, and wrapped bodies.
const toyFlavor Flavor = 390_999

func checksum(b []byte) OpaqueAuth { return OpaqueAuth{toyFlavor, words(crc32.ChecksumIEEE(b))} }

func wrap(plain []byte) ([]byte, error) {
	var e xdr.Encoder
	e.Opaque(plain)
	e.Fixed(checksum(plain).Body)
	return e.Bytes(), nil
}

func unwrap(body []byte) ([]byte, error) {
	d := xdr.NewDecoder(body)
	if plain := d.Opaque(MaxRecord); bytes.Equal(d.Rest(), checksum(plain).Body) {
		return plain, nil
	}
	return nil, ErrGarbageArgs
}

type toyServer struct{}

func (toyServer) Authenticate(req *AuthRequest, res *AuthResult) (err error) {
	if !bytes.Equal(req.Verifier.Body, checksum(req.Header).Body) {
		return AuthGSSCredProblem
	}
	name := string(req.Credential.Body)
	res.Principal, res.Protection = Principal{Flavor: toyFlavor, Name: name}, Integrity
	res.Verifier, res.Wrap = checksum(req.Header[:4]), wrap
	if name == "control" {
		res.Answered, res.Results = true, words(42)
	}
	res.Args, err = unwrap(req.Body)
	return err
}

type toyClient struct {
	name                   string
	spoilHeader, spoilBody bool
}

func (a toyClient) Seal(e *xdr.Encoder, args []byte) (Unseal, error) {
	OpaqueAuth{toyFlavor, []byte(a.name)}.Encode(e)
	want := checksum(e.Bytes()[:4])
	checksum(e.Bytes()).Encode(e)
	body, err := wrap(args)
	e.Fixed(body)
	if a.spoilHeader {
		e.Patch(20, procNull)
	}
	if a.spoilBody {
		e.Patch(e.Len()-4, 1)
	}
	return func(verifier OpaqueAuth, body []byte) ([]byte, error) {
		if !bytes.Equal(verifier.Body, want.Body) {
			return nil, AuthInvalidResp
		}
		return unwrap(body)
	}, err
}

func TestFlavors(t *testing.T) {
	r := servePipes(t, ServerConfig{Authenticators: map[Flavor]Authenticator{toyFlavor: toyServer{}}})
	close(r.release)
	c := r.pipe("127.0.0.1").client()
	text := func(s string) []byte {
		var e xdr.Encoder
		e.Text(s)
		return e.Bytes()
	}
	for _, tc := range []struct {
		auth ClientAuth
		proc uint32
		want []byte
		err  error
	}{
		{toyClient{name: "admin"}, procWho, text(`390999 0:0 "admin" 1`), nil},
		{AuthSys{UID: 7, GID: 8}, procWho, text(`1 7:8 "" 0`), nil},
		{AuthNone{}, procWho, text(`0 0:0 "" 0`), nil},
		{toyClient{name: "admin"}, procEcho, words(5), nil},
		{toyClient{name: "admin"}, procWait, words(4, 5), nil},
		{toyClient{name: "control"}, procPanic, words(42), nil},
		{toyClient{name: "admin"}, 77, nil, ErrProcUnavail},
		{toyClient{name: "admin", spoilHeader: true}, procEcho, nil, AuthGSSCredProblem},
		{toyClient{name: "admin", spoilBody: true}, procEcho, nil, ErrGarbageArgs},
	} {
		got, err := c.CallAs(t.Context(), tc.auth, tc.proc, words(5))
		if !bytes.Equal(got, tc.want) || !errors.Is(err, tc.err) {
			t.Errorf("%+v calls %d: %q, %v; want %q, %v", tc.auth, tc.proc, got, err, tc.want, tc.err)
		}
	}
	if _, err := c.CallAs(t.Context(), AuthSys{Groups: make([]uint32, 17)}, procNull, nil); err == nil || errors.Is(err, AuthBadCred) {
		t.Errorf("17 groups should not be sent: %v", err)
	}
}
