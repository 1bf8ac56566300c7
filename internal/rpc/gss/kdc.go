package gss

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jcmturner/gofork/encoding/asn1"
	"github.com/jcmturner/gokrb5/v8/config"
	"github.com/jcmturner/gokrb5/v8/crypto/common"
	"github.com/jcmturner/gokrb5/v8/iana/errorcode"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/iana/msgtype"
	"github.com/jcmturner/gokrb5/v8/iana/patype"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

const (
	kdcPort = "88"
	// kdcTimeout is how long one KDC gets before the next is asked.
	kdcTimeout  = 10 * time.Second
	maxKDCReply = 1 << 20
	// ticketLife is what we ask for. The KDC may give less.
	ticketLife = 10 * time.Hour
)

// kdcs returns the addresses of a realm's KDCs.
func (p profile) kdcs(ctx context.Context, realm string) ([]string, error) {
	var addresses []string
	for _, kdc := range p[setting{"realms", realm, "kdc"}] {
		if _, _, err := net.SplitHostPort(kdc); err != nil {
			kdc = net.JoinHostPort(strings.Trim(kdc, "[]"), kdcPort)
		}
		addresses = append(addresses, kdc)
	}
	if len(addresses) > 0 {
		return addresses, nil
	}
	if slices.Contains([]string{"false", "no", "n", "off", "nil", "0"}, strings.ToLower(p.option("dns_lookup_kdc"))) {
		return nil, fmt.Errorf("kerberos: krb5.conf names no KDC for the realm %q", realm)
	}
	_, records, err := net.DefaultResolver.LookupSRV(ctx, "kerberos", "tcp", realm+".") // RFC 4120 7.2.3.2
	if len(records) == 0 {
		return nil, fmt.Errorf("kerberos: neither krb5.conf nor DNS names a KDC for the realm %q: %w", realm, err)
	}
	for _, r := range records {
		addresses = append(addresses, net.JoinHostPort(r.Target, strconv.Itoa(int(r.Port))))
	}
	return addresses, nil
}

// ask returns the first answer of a realm's KDCs. A refusal is both an *Error and
// the data that came with it.
func (p profile) ask(ctx context.Context, realm string, request interface{ Marshal() ([]byte, error) }) ([]byte, error) {
	message, err := request.Marshal()
	if err != nil {
		return nil, err
	}
	addresses, err := p.kdcs(ctx, realm)
	if err != nil {
		return nil, err
	}
	for i, address := range addresses {
		limit := kdcTimeout
		if deadline, ok := ctx.Deadline(); ok && i < len(addresses)-1 { // a silent one must leave time for the others
			limit = min(limit, time.Until(deadline)/2)
		}
		var reply []byte
		if reply, err = exchange(ctx, address, message, limit); ctx.Err() != nil {
			return nil, ctx.Err()
		} else if err != nil {
			continue
		}
		if refused := new(messages.KRBError); decode(refused, reply) {
			return refused.EData, &Error{Code: refused.ErrorCode}
		}
		return reply, nil
	}
	return nil, fmt.Errorf("kerberos: no KDC of the realm %q answers: %w", realm, err)
}

// exchange uses TCP, which every KDC must offer (RFC 4120 7.2.2). gokrb5's own
// transport cannot be cancelled, and allocates any length that a reply claims.
func exchange(ctx context.Context, address string, message []byte, limit time.Duration) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	conn, hangUp, err := dial(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	defer hangUp()
	if _, err := conn.Write(withLength(message)); err != nil {
		return nil, err
	}
	var size uint32
	if err := binary.Read(conn, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	if size > maxKDCReply {
		return nil, fmt.Errorf("%s sends a reply of over %d bytes", address, maxKDCReply)
	}
	reply := make([]byte, size)
	_, err = io.ReadFull(conn, reply)
	return reply, err
}

// dial returns a connection on which nothing waits beyond the end of ctx.
func dial(ctx context.Context, network, address string) (conn net.Conn, hangUp func(), err error) {
	if conn, err = new(net.Dialer).DialContext(ctx, network, address); err != nil {
		return nil, nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })
	return conn, func() {
		stop()
		_ = conn.Close() // all that matters has been read
	}, nil
}

func withLength(message []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(message))), message...)
}

// newRequest returns a request for a ticket, as gokrb5 builds one for the AS.
func newRequest(client, server principal, keyTypes []int32) (messages.ASReq, error) {
	options := config.Config{LibDefaults: config.LibDefaults{
		KDCDefaultOptions: types.NewKrbFlags(), TicketLifetime: ticketLife, DefaultTktEnctypeIDs: keyTypes, NoAddresses: true,
	}}
	return messages.NewASReq(server.realm, &options, client.wireName(), server.wireName())
}

// logIn gets a ticket-granting ticket with one principal's keys (RFC 4120 3.1).
func (p profile) logIn(ctx context.Context, keys []longTermKey) (ticket, error) {
	client := keys[0].owner
	keyOf := func(keyType int32) types.EncryptionKey {
		if i := slices.IndexFunc(keys, func(k longTermKey) bool { return k.KeyType == keyType }); i >= 0 {
			return keys[i].EncryptionKey
		}
		return types.EncryptionKey{KeyType: keyType}
	}
	keyTypes := slices.DeleteFunc(encryptionTypes(), func(t int32) bool { return !usable(keyOf(t)) })
	request, err := newRequest(client, ticketGranter(client.realm, client.realm), keyTypes)
	if err != nil {
		return ticket{}, err
	}
	answer, err := p.ask(ctx, client.realm, &request)
	if hasCode(err, errorcode.KDC_ERR_PREAUTH_REQUIRED) {
		if request.PAData, err = timestampProof(keyOf(wantedKeyType(answer, keyTypes))); err == nil {
			answer, err = p.ask(ctx, client.realm, &request)
		}
	}
	if err != nil {
		return ticket{}, err
	}
	var reply messages.ASRep
	if !decode(&reply, answer) {
		return ticket{}, ErrDefective
	}
	t, err := openReply(reply.KDCRepFields, keyOf(reply.EncPart.EType), keyusage.AS_REP_ENCPART, client, request.ReqBody)
	if errors.Is(err, ErrIntegrity) {
		err = &Error{Code: errorcode.KDC_ERR_PREAUTH_FAILED}
	}
	return t, err
}

// wantedKeyType returns the first of the KDC's choices that we have (RFC 4120 5.2.7.5).
func wantedKeyType(hints []byte, have []int32) int32 {
	var methods types.PADataSequence
	if decode(&methods, hints) {
		for _, method := range methods {
			var choices types.ETypeInfo2
			if method.PADataType != patype.PA_ETYPE_INFO2 || !decode(&choices, method.PADataValue) {
				continue
			}
			for _, choice := range choices {
				if slices.Contains(have, choice.EType) {
					return choice.EType
				}
			}
		}
	}
	return have[0]
}

// timestampProof is the pre-authentication of RFC 4120 5.2.7.2.
func timestampProof(key types.EncryptionKey) (types.PADataSequence, error) {
	now, err := types.GetPAEncTSEncAsnMarshalled()
	if err != nil {
		return nil, err
	}
	part, err := sealPart(key, keyusage.AS_REQ_PA_ENC_TIMESTAMP, now)
	if err != nil {
		return nil, err
	}
	value, err := asn1.Marshal(part)
	return types.PADataSequence{{PADataType: patype.PA_ENC_TIMESTAMP, PADataValue: value}}, err
}

// exchangeTicket asks for a ticket for server (RFC 4120 3.3). The answer may be a
// ticket-granting ticket for a realm that is nearer to it (RFC 6806 8).
func (p profile) exchangeTicket(ctx context.Context, granting ticket, server principal) (ticket, error) {
	draft, err := newRequest(granting.client, server, encryptionTypes())
	if err != nil {
		return ticket{}, err
	}
	request := messages.TGSReq(draft)
	request.MsgType = msgtype.KRB_TGS_REQ
	types.SetFlag(&request.ReqBody.KDCOptions, flags.Canonicalize)
	body, err := request.ReqBody.Marshal()
	if err != nil {
		return ticket{}, err
	}
	signer, err := derive(granting.key, common.GetUsageKc(keyusage.TGS_REQ_PA_TGS_REQ_AP_REQ_AUTHENTICATOR_CHKSUM))
	if err != nil {
		return ticket{}, err
	}
	auth := granting.authenticator(types.Checksum{CksumType: signer.kind.GetHashID(), Checksum: signer.digest(body, nil)})
	proof, err := granting.present(auth, keyusage.TGS_REQ_PA_TGS_REQ_AP_REQ_AUTHENTICATOR, types.NewKrbFlags())
	if err != nil {
		return ticket{}, err
	}
	request.PAData = types.PADataSequence{{PADataType: patype.PA_TGS_REQ, PADataValue: proof}}
	answer, err := p.ask(ctx, server.realm, &request)
	if err != nil {
		return ticket{}, err
	}
	var reply messages.TGSRep
	if !decode(&reply, answer) {
		return ticket{}, ErrDefective
	}
	return openReply(reply.KDCRepFields, granting.key, keyusage.TGS_REP_ENCPART_SESSION_KEY, granting.client, request.ReqBody)
}

// openReply checks that a KDC's reply answers our request (RFC 4120 3.1.5).
func openReply(reply messages.KDCRepFields, key types.EncryptionKey, usage uint32, client principal, request messages.KDCReqBody) (ticket, error) {
	var part messages.EncKDCRepPart
	if err := openPart(key, usage, reply.EncPart, &part); err != nil {
		return ticket{}, err
	}
	server := principal{part.SName.NameString, part.SRealm}
	asked := principal{request.SName.NameString, request.Realm}
	if part.Nonce != request.Nonce || !server.resembles(asked) && !server.isService("krbtgt") {
		return ticket{}, refusal(errorcode.KRB_AP_ERR_MODIFIED, "the KDC's reply does not answer the request for %q", asked)
	}
	if spelled := (principal{reply.CName.NameString, reply.CRealm}); spelled.resembles(client) {
		client = spelled // an authenticator must agree with the ticket
	}
	return ticket{client: client, server: server, sealed: reply.Ticket, key: part.Key, ends: part.EndTime}, nil
}
