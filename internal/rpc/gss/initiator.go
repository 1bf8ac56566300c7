package gss

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/jcmturner/gofork/encoding/asn1"
	"github.com/jcmturner/gokrb5/v8/iana"
	"github.com/jcmturner/gokrb5/v8/iana/errorcode"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/iana/msgtype"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

// maxRealmHops limits the realms on the way to a service.
const maxRealmHops = 10

// Credentials says where an initiator's identity comes from. The zero value is the
// user's own ticket cache. The files are read for each new context, and never written.
type Credentials struct {
	// Keytab, if set, is a file to log in with, in place of a ticket cache.
	Keytab string
	// Principal picks one of the keytab's principals, and is needed if it has several.
	// With a ticket cache it must be the cache's owner. The realm may be left out.
	Principal string
	// Machine has an empty Principal stand for the keytab's MachinePrincipal.
	Machine bool
	// Cache is a FILE, DIR, KEYRING or KCM ticket cache. The default is KRB5CCNAME, then
	// krb5.conf's default_ccache_name, then /tmp/krb5cc_UID.
	Cache string
	// Config lists krb5.conf files. The default is KRB5_CONFIG, then /etc/krb5.conf.
	Config string
	// Memory, if not nil, keeps the tickets that the Keytab has led to.
	Memory *Memory
}

func (c Credentials) profile() (profile, error) {
	return readProfile(cmp.Or(c.Config, os.Getenv("KRB5_CONFIG"), "/etc/krb5.conf"))
}

// Handshake is a context that waits for the acceptor's reply.
type Handshake struct {
	// Token is for the acceptor.
	Token []byte

	ticket ticket
	auth   types.Authenticator
}

// Initiate starts a context, with mutual authentication. The service is a principal,
// such as HostService returns. If it has no realm, that is krb5.conf's for the host,
// or else the client's own.
func Initiate(ctx context.Context, creds Credentials, service string) (*Handshake, error) {
	return initiate(ctx, creds, service, 0)
}

// InitiateSASL is Initiate for a context whose tokens come in order (RFC 4752 3.1).
func InitiateSASL(ctx context.Context, creds Credentials, service string) (*Handshake, error) {
	return initiate(ctx, creds, service, flagSequence)
}

func initiate(ctx context.Context, creds Credentials, service string, more uint32) (*Handshake, error) {
	server, err := parsePrincipal(service)
	if err != nil {
		return nil, err
	}
	p, err := creds.profile()
	if err != nil {
		return nil, err
	}
	if creds.Keytab == "" { // a cache may change hands
		creds.Memory = nil
	}
	held, err := creds.tickets(ctx, p)
	if err != nil {
		return nil, err
	}
	server.realm = cmp.Or(server.realm, p.realmOf(server.parts[len(server.parts)-1]))
	t, err := creds.Memory.recall(ctx, server.String(), func() (ticket, error) { return p.serviceTicket(ctx, held, server) })
	if err != nil {
		return nil, fmt.Errorf("getting a ticket for %s: %w", server, err)
	}
	h := &Handshake{ticket: t}
	h.auth = t.authenticator(types.Checksum{CksumType: checksumType, Checksum: flagsChecksum(flagMutual | flagConfidentiality | flagIntegrity | more)})
	h.auth.SubKey, h.auth.SeqNumber = randomKey(t.key.KeyType), firstSequence()
	options := types.NewKrbFlags()
	types.SetFlag(&options, flags.APOptionMutualRequired)
	request, err := t.present(h.auth, keyusage.AP_REQ_AUTHENTICATOR, options)
	if err != nil {
		return nil, err
	}
	h.Token = frame(tokenAPRequest, request)
	return h, nil
}

// Finish checks the reply, which proves that the acceptor has the service's key.
func (h *Handshake) Finish(reply []byte) (*Context, error) {
	message, err := unframe(tokenAPReply, reply)
	if err != nil {
		return nil, err
	}
	var outer messages.APRep
	if !decode(&outer, message) {
		return nil, ErrDefective
	}
	var answer messages.EncAPRepPart
	if err := openPart(h.ticket.key, keyusage.AP_REP_ENCPART, outer.EncPart, &answer); err != nil {
		return nil, err
	}
	if !answer.CTime.Equal(h.auth.CTime) || answer.Cusec != h.auth.Cusec {
		return nil, refusal(errorcode.KRB_AP_ERR_MUT_FAIL, "the server's reply is to another request")
	}
	if answer.Subkey.KeyType != 0 { // RFC 4121 2
		return newContext(h.ticket.server, h.ticket.ends, answer.Subkey, acceptorSubkey, h.auth.SeqNumber)
	}
	return newContext(h.ticket.server, h.ticket.ends, h.auth.SubKey, 0, h.auth.SeqNumber)
}

// tickets returns at least one ticket that has not expired.
func (c Credentials) tickets(ctx context.Context, p profile) ([]ticket, error) {
	if c.Machine && c.Principal == "" {
		c.Principal = MachinePrincipal(c.Keytab)
	}
	var wanted principal
	if c.Principal != "" {
		var err error
		if wanted, err = parsePrincipal(c.Principal); err != nil {
			return nil, err
		}
	}
	matches := func(have principal) bool {
		return c.Principal == "" || have.equal(principal{wanted.parts, cmp.Or(wanted.realm, have.realm)})
	}
	if c.Keytab != "" {
		keys, err := c.clientKeys(matches)
		if err != nil {
			return nil, err
		}
		c.Memory.use(keys)
		t, err := c.Memory.recall(ctx, "", func() (ticket, error) { return p.logIn(ctx, keys) })
		if err != nil {
			return nil, fmt.Errorf("logging in as %s: %w", keys[0].owner, err)
		}
		return []ticket{t}, nil
	}
	name := cmp.Or(c.Cache, os.Getenv("KRB5CCNAME"), expandCacheName(cmp.Or(p.option("default_ccache_name"), defaultCache)))
	owner, held, err := p.readCache(ctx, name)
	held = slices.DeleteFunc(held, func(t ticket) bool { return !time.Now().Before(t.ends) })
	switch {
	case err != nil:
		return nil, err
	case !matches(owner):
		return nil, fmt.Errorf("kerberos: the tickets in %s are those of %s; run kinit %s", name, owner, wanted)
	case len(held) == 0:
		return nil, fmt.Errorf("kerberos: the tickets of %s have expired; run kinit", owner)
	}
	return held, nil
}

// clientKeys returns the keys of the keytab's one principal that matches.
func (c Credentials) clientKeys(matches func(principal) bool) ([]longTermKey, error) {
	keys, err := readKeytab(c.Keytab)
	if err != nil {
		return nil, err
	}
	keys = slices.DeleteFunc(keys, func(k longTermKey) bool { return !matches(k.owner) })
	if len(keys) == 0 {
		return nil, fmt.Errorf("keytab: %s has no AES key for %s", c.Keytab, cmp.Or(c.Principal, "any principal"))
	}
	for _, k := range keys {
		if !k.owner.equal(keys[0].owner) {
			return nil, fmt.Errorf("keytab: %s has keys for both %s and %s; name the principal to use", c.Keytab, keys[0].owner, k.owner)
		}
	}
	return keys, nil
}

// serviceTicket finds a ticket for server, whose realm may be unknown, among those
// held, or gets one from the KDCs.
func (p profile) serviceTicket(ctx context.Context, held []ticket, server principal) (ticket, error) {
	for _, t := range slices.Backward(held) {
		if t.server.equal(principal{server.parts, cmp.Or(server.realm, t.server.realm)}) {
			return t, nil
		}
	}
	home := held[0].client.realm
	i := slices.IndexFunc(held, func(t ticket) bool { return t.server.equal(ticketGranter(home, home)) })
	if i < 0 {
		return ticket{}, fmt.Errorf("kerberos: %s has no ticket-granting ticket; run kinit", held[0].client)
	}
	t := held[i]
	for range maxRealmHops {
		at := t.server.parts[1]
		next := principal{server.parts, at}
		if server.realm != "" && server.realm != at {
			next = ticketGranter(server.realm, at)
		}
		var err error
		if t, err = p.exchangeTicket(ctx, t, next); err != nil || !t.server.isService("krbtgt") {
			return t, err
		}
	}
	return ticket{}, fmt.Errorf("kerberos: the way leads through more than %d realms", maxRealmHops)
}

func (t ticket) authenticator(sum types.Checksum) types.Authenticator {
	now := time.Now().UTC()
	return types.Authenticator{
		AVNO: iana.PVNO, CRealm: t.client.realm, CName: t.client.wireName(), Cksum: sum,
		CTime: now.Truncate(time.Second), Cusec: now.Nanosecond() / int(time.Microsecond),
	}
}

// present makes a KRB_AP_REQ (RFC 4120 5.5.1).
func (t ticket) present(auth types.Authenticator, usage uint32, options asn1.BitString) ([]byte, error) {
	plain, err := auth.Marshal()
	if err != nil {
		return nil, err
	}
	part, err := sealPart(t.key, usage, plain)
	if err != nil {
		return nil, err
	}
	request := messages.APReq{PVNO: iana.PVNO, MsgType: msgtype.KRB_AP_REQ, APOptions: options, Ticket: t.sealed, EncryptedAuthenticator: part}
	return request.Marshal()
}
