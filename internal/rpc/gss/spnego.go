package gss

import (
	"bytes"
	"encoding/asn1"
	"fmt"
	"slices"

	"github.com/jcmturner/gokrb5/v8/asn1tools"
)

// This file holds SPNEGO (RFC 4178) as HTTP uses it (RFC 4559): one round, with Kerberos first.
// gokrb5's own accepts through the checks that this package replaces.

// spnego is the DER form of the object identifier 1.3.6.1.5.5.2.
const spnego = "\x06\x06\x2b\x06\x01\x05\x05\x02"

// kerberosIDs has the mechanism's identifier, and the misspelling that Windows puts first.
var kerberosIDs = []asn1.ObjectIdentifier{{1, 2, 840, 113554, 1, 2, 2}, {1, 2, 840, 48018, 1, 2, 2}}

// RFC 4178 4.2.1.
type negTokenInit struct {
	Mechanisms []asn1.ObjectIdentifier `asn1:"explicit,tag:0"`
	Flags      asn1.BitString          `asn1:"explicit,optional,tag:1"`
	Token      []byte                  `asn1:"explicit,optional,tag:2"`
}

// RFC 4178 4.2.2. The state 0 is accept-completed.
type negTokenResp struct {
	State     asn1.Enumerated       `asn1:"explicit,tag:0"`
	Mechanism asn1.ObjectIdentifier `asn1:"explicit,tag:1"`
	Token     []byte                `asn1:"explicit,optional,tag:2"`
}

// Negotiate returns h.Token inside a token of SPNEGO.
func (h *Handshake) Negotiate() ([]byte, error) {
	offer, err := asn1.MarshalWithParams(negTokenInit{Mechanisms: kerberosIDs[:1], Token: h.Token}, "explicit,tag:0")
	return asn1tools.AddASNAppTag(append([]byte(spnego), offer...), 0), err
}

// Negotiate is Accept for a token of SPNEGO, or a bare one, which some HTTP clients send instead.
func (a *Acceptor) Negotiate(token []byte) (c *Context, reply []byte, err error) {
	var outer asn1.RawValue
	_, _ = asn1.Unmarshal(token, &outer) // Accept says what is wrong
	inner, wrapped := bytes.CutPrefix(outer.Bytes, []byte(spnego))
	if !wrapped {
		return a.Accept(token)
	}
	var offer negTokenInit
	if _, err := asn1.UnmarshalWithParams(inner, &offer, "explicit,tag:0"); err != nil {
		return nil, nil, ErrDefective
	} else if len(offer.Mechanisms) == 0 || !slices.ContainsFunc(kerberosIDs, offer.Mechanisms[0].Equal) {
		return nil, nil, fmt.Errorf("%w: the client did not begin with Kerberos; run kinit", ErrDefective)
	}
	if c, reply, err = a.Accept(offer.Token); err == nil {
		reply, err = asn1.MarshalWithParams(negTokenResp{Mechanism: offer.Mechanisms[0], Token: reply}, "explicit,tag:1")
	}
	return c, reply, err
}
