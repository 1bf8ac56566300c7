package gss

import (
	"encoding/binary"

	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

// Forge returns h's token with a changed authenticator and, after that is sealed, a
// changed request.
func (h *Handshake) Forge(editAuth func(*types.Authenticator), editRequest func(*messages.APReq)) ([]byte, error) {
	auth := h.auth
	if editAuth != nil {
		editAuth(&auth)
	}
	message, err := h.ticket.present(auth, keyusage.AP_REQ_AUTHENTICATOR, types.NewKrbFlags())
	if err != nil || editRequest == nil {
		return frame(tokenAPRequest, message), err
	}
	var request messages.APReq
	if err := request.Unmarshal(message); err != nil {
		return nil, err
	}
	editRequest(&request)
	message, err = request.Marshal()
	return frame(tokenAPRequest, message), err
}

// FinishAlone returns the context of an initiator that expects no reply.
func (h *Handshake) FinishAlone() (*Context, error) {
	return newContext(h.ticket.server, h.ticket.ends, h.auth.SubKey, 0, h.auth.SeqNumber)
}

// WrapWithFiller is Wrap for data whose last bytes are said to be filler.
func (c *Context) WrapWithFiller(data []byte, filler uint16) ([]byte, error) {
	header := c.header(tokenWrap, sealed)
	binary.BigEndian.PutUint32(header[fillerCount:], uint32(filler)<<16)
	encrypted, err := c.send.seal.encrypt(data, header)
	return append(header, encrypted...), err
}

// WrapSigned makes a SASL server's offer.
func (c *Context) WrapSigned(message []byte) []byte { return c.wrapSigned(message) }
