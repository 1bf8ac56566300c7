package gss

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jcmturner/gofork/encoding/asn1"
	"github.com/jcmturner/gokrb5/v8/asn1tools"
	"github.com/jcmturner/gokrb5/v8/iana"
	"github.com/jcmturner/gokrb5/v8/iana/asnAppTag"
	"github.com/jcmturner/gokrb5/v8/iana/errorcode"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/iana/msgtype"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
	"go.uber.org/zap"
)

const (
	// maxSkew is how far two clocks may differ (RFC 4120 8.2).
	maxSkew = 5 * time.Minute
	// maxName limits the text of a client's principal, which each context keeps.
	maxName = 1024

	defaultReplayEntries = 200_000
)

// AcceptorConfig sets up an Acceptor.
type AcceptorConfig struct {
	// Keytab is a file. It is read for each new context, so it may be replaced at any time.
	Keytab string
	// Service pins the acceptor to the keys of the principals SERVICE/HOST in the keytab.
	// A ticket that one of them opens may name any host.
	Service string
	// MaxReplayEntries bounds the replay cache. The default is 200,000.
	MaxReplayEntries int
	Logger           *zap.Logger // may be nil
}

// Acceptor is the server's side of context creation. It never contacts a KDC, and
// is safe for concurrent use.
type Acceptor struct {
	keytab, service   string
	hadKeys           bool // at the start
	log               *zap.Logger
	lastKeys          atomic.Pointer[[]longTermKey]
	unreadable        atomic.Bool
	lastMiss          atomic.Pointer[miss]
	accepted, refused atomic.Uint64
	replays           replayCache
}

// NewAcceptor fails if the keytab cannot be read. It need not hold the service's key yet.
func NewAcceptor(cfg AcceptorConfig) (*Acceptor, error) {
	if cfg.Service == "" {
		return nil, errors.New("kerberos: an acceptor needs a service name")
	}
	keys, err := readKeytab(cfg.Keytab)
	if err != nil {
		return nil, err
	}
	a := &Acceptor{keytab: cfg.Keytab, service: cfg.Service, log: cmp.Or(cfg.Logger, zap.NewNop())}
	a.replays.limit = cmp.Or(max(cfg.MaxReplayEntries, 0), defaultReplayEntries)
	a.replays.seen = map[fingerprint]struct{}{}
	a.hadKeys = len(keysOf(a.service, keys)) > 0
	a.lastKeys.Store(&keys)
	return a, nil
}

// keys returns the service's keys that the keytab holds now or, with an error, those that it held last.
func (a *Acceptor) keys() ([]longTermKey, error) {
	keys, err := readKeytab(a.keytab)
	if was := a.unreadable.Swap(err != nil); err == nil {
		a.lastKeys.Store(&keys)
	} else if !was {
		a.log.Warn("keeping the keys that were read last", zap.Error(err))
	}
	return keysOf(a.service, *a.lastKeys.Load()), err
}

// Accept checks an initiator's token. The reply is empty if the initiator did not
// ask for mutual authentication.
func (a *Acceptor) Accept(token []byte) (c *Context, reply []byte, err error) {
	if c, reply, err = a.accept(token); err != nil {
		a.refused.Add(1)
	} else {
		a.accepted.Add(1)
	}
	return c, reply, err
}

func (a *Acceptor) accept(token []byte) (c *Context, reply []byte, err error) {
	message, err := unframe(tokenAPRequest, token)
	if err != nil {
		return nil, nil, err
	}
	var request messages.APReq
	if !decode(&request, message) || request.PVNO != iana.PVNO {
		return nil, nil, ErrDefective
	}
	ticket, realm, err := a.open(request.Ticket)
	if err != nil {
		return nil, nil, err
	}
	// The client is who the KDC says, never who the authenticator says.
	client, now := principal{ticket.CName.NameString, ticket.CRealm}, time.Now()
	if err := checkTicket(ticket, client, now); err != nil {
		return nil, nil, err
	}
	if err := checkTransit(ticket, client, realm); err != nil {
		return nil, nil, err
	}
	var auth types.Authenticator
	if err := openPart(ticket.Key, keyusage.AP_REQ_AUTHENTICATOR, request.EncryptedAuthenticator, &auth); err != nil {
		return nil, nil, err
	}
	if err := checkAuthenticator(auth, client, now); err != nil {
		return nil, nil, err
	}
	if !a.replays.add(request.EncryptedAuthenticator.Cipher, now) {
		return nil, nil, refusal(errorcode.KRB_AP_ERR_REPEAT, "a request of %q was replayed", client)
	}

	// RFC 4121 2.
	key, expires := ticket.Key, ticket.EndTime.Add(maxSkew)
	if auth.SubKey.KeyType != 0 {
		key = auth.SubKey
	}
	if binary.LittleEndian.Uint32(auth.Cksum.Checksum[flagsOffset:])&flagMutual == 0 {
		c, err = newContext(client, expires, key, sentByAcceptor, auth.SeqNumber)
		return c, nil, err
	}
	answer := messages.EncAPRepPart{CTime: auth.CTime, Cusec: auth.Cusec, Subkey: randomKey(key.KeyType), SequenceNumber: firstSequence()}
	if c, err = newContext(client, expires, answer.Subkey, sentByAcceptor|acceptorSubkey, answer.SequenceNumber); err != nil {
		return nil, nil, err
	}
	if reply, err = replyToken(answer, ticket.Key); err != nil {
		return nil, nil, err
	}
	return c, reply, nil
}

// firstSequence stays far below 2^31, which some peers would read as negative.
func firstSequence() int64 { return 1 + rand.Int64N(1<<30) }

func serverOf(t messages.Ticket) principal { return principal{t.SName.NameString, t.Realm} }

// open returns what is sealed in a ticket, and the realm of the key that opened it.
func (a *Acceptor) open(t messages.Ticket) (*messages.EncTicketPart, string, error) {
	if server := serverOf(t); len(server.parts) != 2 || !strings.EqualFold(server.parts[0], a.service) {
		return nil, "", refusal(errorcode.KRB_AP_ERR_NOT_US, "the ticket is for %.200q, not for the service %s", server, a.service)
	}
	if keySize(t.EncPart.EType) == 0 {
		return nil, "", weakType(t.EncPart.EType)
	}
	keys, _ := a.keys() // State tells of the error
	part, realm, err := openTicket(t, keys)
	if err != nil && !superseded(t, keys) {
		a.lastMiss.Store(&miss{t, time.Now()})
	}
	return part, realm, err
}

// openTicket tries every key, as MIT does. Active Directory has one key for all the names of an
// account, in any letter case, and keytabs made for it often have that key under a wrong version.
// The name and version on a ticket are not sealed, so they prove nothing anyway.
func openTicket(t messages.Ticket, keys []longTermKey) (*messages.EncTicketPart, string, error) {
	server := serverOf(t)
	err := refusal(errorcode.KRB_AP_ERR_NOKEY, "the keytab has no key of version %d and type %d for %.200q", t.EncPart.KVNO, t.EncPart.EType, server)
	for _, key := range keys {
		if key.KeyType != t.EncPart.EType || !strings.EqualFold(key.owner.realm, server.realm) {
			continue
		}
		var ticket messages.EncTicketPart
		failure := openPart(key.EncryptionKey, keyusage.KDC_REP_TICKET, t.EncPart, &ticket)
		if failure == nil {
			return &ticket, key.owner.realm, nil
		}
		if key.owner.resembles(server) && key.version == uint32(t.EncPart.KVNO) {
			err = failure
		}
	}
	return nil, "", err
}

// checkTicket follows RFC 4120 3.2.3. Addresses in a ticket are ignored, as GSS-API
// does without channel bindings.
func checkTicket(t *messages.EncTicketPart, client principal, now time.Time) error {
	start := t.StartTime
	if start.IsZero() {
		start = t.AuthTime
	}
	switch {
	case client.realm == "" || len(client.parts) == 0 || len(client.String()) > maxName:
		return refusal(errorcode.KRB_ERR_FIELD_TOOLONG, "the client's name is empty or over %d bytes", maxName)
	case slices.Equal(client.parts, []string{"WELLKNOWN", "ANONYMOUS"}): // anyone may get such a ticket
		return refusal(errorcode.KDC_ERR_POLICY, "the ticket is anonymous")
	case t.Flags.At(flags.Invalid) != 0 || start.Sub(now) > maxSkew:
		return refusal(errorcode.KRB_AP_ERR_TKT_NYV, "the ticket of %q is not valid yet", client)
	case now.Sub(t.EndTime) >= maxSkew:
		return refusal(errorcode.KRB_AP_ERR_TKT_EXPIRED, "the ticket of %q has expired", client)
	}
	return nil
}

func checkAuthenticator(auth types.Authenticator, client principal, now time.Time) error {
	claimed, sum := principal{auth.CName.NameString, auth.CRealm}, auth.Cksum.Checksum
	switch skew := now.Sub(auth.CTime).Abs(); {
	case !claimed.equal(client):
		return refusal(errorcode.KRB_AP_ERR_BADMATCH, "the holder of a ticket of %q claims to be %.200q", client, claimed)
	case skew > maxSkew:
		return refusal(errorcode.KRB_AP_ERR_SKEW, "the clock of %q differs from ours by %v", client, skew.Round(time.Second))
	case auth.Cksum.CksumType != checksumType || len(sum) < checksumSize || binary.LittleEndian.Uint32(sum) != bindingsSize:
		return refusal(errorcode.KRB_AP_ERR_INAPP_CKSUM, "the request of %q was not made for GSS-API", client)
	}
	return nil
}

// replyToken makes a KRB_AP_REP (RFC 4120 5.5.2).
func replyToken(answer messages.EncAPRepPart, sessionKey types.EncryptionKey) ([]byte, error) {
	plain, err := asn1.Marshal(answer)
	if err != nil {
		return nil, err
	}
	part, err := sealPart(sessionKey, keyusage.AP_REP_ENCPART, asn1tools.AddASNAppTag(plain, asnAppTag.EncAPRepPart))
	if err != nil {
		return nil, err
	}
	message, err := asn1.Marshal(messages.APRep{PVNO: iana.PVNO, MsgType: msgtype.KRB_AP_REP, EncPart: part})
	if err != nil {
		return nil, err
	}
	return frame(tokenAPReply, asn1tools.AddASNAppTag(message, asnAppTag.APREP)), nil
}
