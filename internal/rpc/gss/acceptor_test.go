package gss_test

import (
	"bytes"
	"errors"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jcmturner/gokrb5/v8/iana/errorcode"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/fedgate/fedgate/internal/rpc/gss"
	"github.com/fedgate/fedgate/internal/rpc/gss/gsstest"
)

const rc4 = 23

var serviceKey = gsstest.Key{Principal: "nfs/localhost"}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func acceptor(t testing.TB, cfg gss.AcceptorConfig, keys ...gsstest.Key) *gss.Acceptor {
	t.Helper()
	if cfg.Service = "nfs"; cfg.Keytab == "" {
		cfg.Keytab = gsstest.Keytab(t, keys...)
	}
	a, err := gss.NewAcceptor(cfg)
	must(t, err)
	return a
}

func initiate(t testing.TB, ticket gsstest.Ticket) *gss.Handshake {
	t.Helper()
	if ticket.Client = "alice"; ticket.Service.Principal == "" {
		ticket.Service = serviceKey
	}
	h, err := gss.Initiate(t.Context(), ticket.Credentials(t), ticket.Service.Principal)
	must(t, err)
	return h
}

// wantCode checks Accept's answer. The code 0 is success.
func wantCode(t *testing.T, a *gss.Acceptor, token []byte, code int32) {
	t.Helper()
	c, _, err := a.Accept(token)
	refusal, _ := errors.AsType[*gss.Error](err)
	if code == 0 && err != nil || code != 0 && (c != nil || refusal == nil || refusal.Code != code) {
		t.Errorf("got %v, want code %d", err, code)
	}
}

func TestTicketsAndAuthenticatorsThatAreRefused(t *testing.T) {
	type part = messages.EncTicketPart
	type auth = types.Authenticator
	edited := func(edit func(*part)) gsstest.Ticket { return gsstest.Ticket{Edit: edit} }
	to := func(key gsstest.Key) gsstest.Ticket { return gsstest.Ticket{Service: key} }
	admin, weak := gsstest.Key{Principal: "fedfs-admin/localhost"}, gsstest.Key{Principal: "nfs/localhost", Type: rc4}
	const skew = 5 * time.Minute
	for name, tc := range map[string]struct {
		ticket  gsstest.Ticket
		auth    func(*auth)
		request func(*messages.APReq)
		want    int32
	}{
		"nothing wrong":   {},
		"forged realm":    {ticket: gsstest.Ticket{ClaimedRealm: "OTHER.TEST"}, want: errorcode.KRB_AP_ERR_BADMATCH},
		"forged name":     {auth: func(a *auth) { a.CName.NameString = []string{"root"} }, want: errorcode.KRB_AP_ERR_BADMATCH},
		"another service": {ticket: to(admin), want: errorcode.KRB_AP_ERR_NOT_US},
		"no service":      {request: func(r *messages.APReq) { r.Ticket.SName.NameString = nil }, want: errorcode.KRB_AP_ERR_NOT_US},
		"relabelled ticket": {ticket: to(admin), want: errorcode.KRB_AP_ERR_NOKEY, request: func(r *messages.APReq) {
			r.Ticket.SName.NameString, r.Ticket.EncPart.KVNO = []string{"nfs", "localhost"}, 9
		}},
		"another host":         {ticket: to(gsstest.Key{Principal: "nfs/other"}), want: errorcode.KRB_AP_ERR_NOKEY},
		"another realm's key":  {request: func(r *messages.APReq) { r.Ticket.Realm = "OTHER.TEST" }, want: errorcode.KRB_AP_ERR_NOKEY},
		"newer key":            {ticket: to(gsstest.Key{Principal: "nfs/localhost", Version: 2}), want: errorcode.KRB_AP_ERR_NOKEY},
		"key of wrong version": {request: func(r *messages.APReq) { r.Ticket.EncPart.KVNO = 7 }},
		"weak ticket": {
			ticket: gsstest.Ticket{Service: weak, Edit: func(p *part) { p.Key.KeyType = 17 }}, want: errorcode.KDC_ERR_ETYPE_NOSUPP,
		},
		"weak subkey":    {auth: func(a *auth) { a.SubKey.KeyType = rc4 }, want: errorcode.KDC_ERR_ETYPE_NOSUPP},
		"no subkey":      {auth: func(a *auth) { a.SubKey = types.EncryptionKey{} }},
		"just in time":   {ticket: edited(func(p *part) { p.EndTime = p.AuthTime.Add(time.Second - skew) })},
		"expired":        {ticket: edited(func(p *part) { p.EndTime = p.AuthTime.Add(-skew) }), want: errorcode.KRB_AP_ERR_TKT_EXPIRED},
		"postdated":      {ticket: edited(func(p *part) { p.StartTime = p.EndTime }), want: errorcode.KRB_AP_ERR_TKT_NYV},
		"marked invalid": {ticket: edited(func(p *part) { types.SetFlag(&p.Flags, flags.Invalid) }), want: errorcode.KRB_AP_ERR_TKT_NYV},
		"unchecked path": {ticket: edited(func(p *part) { p.Transited.Contents = []byte("EVIL") }), want: errorcode.KDC_ERR_PATH_NOT_ACCEPTED},
		"checked path": {ticket: edited(func(p *part) {
			p.Transited.Contents = []byte("HUB")
			types.SetFlag(&p.Flags, flags.TransitedPolicyChecked)
		})},
		"anonymous":       {ticket: edited(func(p *part) { p.CName.NameString = []string{"WELLKNOWN", "ANONYMOUS"} }), want: errorcode.KDC_ERR_POLICY},
		"long name":       {ticket: edited(func(p *part) { p.CName.NameString[0] = strings.Repeat("a", 1024) }), want: errorcode.KRB_ERR_FIELD_TOOLONG},
		"clock at limit":  {auth: func(a *auth) { a.CTime = a.CTime.Add(skew) }},
		"clock ahead":     {auth: func(a *auth) { a.CTime = a.CTime.Add(skew + time.Second) }, want: errorcode.KRB_AP_ERR_SKEW},
		"clock behind":    {auth: func(a *auth) { a.CTime = a.CTime.Add(-skew - time.Second) }, want: errorcode.KRB_AP_ERR_SKEW},
		"no GSS checksum": {auth: func(a *auth) { a.Cksum = types.Checksum{} }, want: errorcode.KRB_AP_ERR_INAPP_CKSUM},
		"short checksum":  {auth: func(a *auth) { a.Cksum.Checksum = a.Cksum.Checksum[:23] }, want: errorcode.KRB_AP_ERR_INAPP_CKSUM},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				token, err := initiate(t, tc.ticket).Forge(tc.auth, tc.request)
				must(t, err)
				wantCode(t, acceptor(t, gss.AcceptorConfig{}, serviceKey, admin, weak), token, tc.want)
			})
		})
	}
}

func TestShortCiphertext(t *testing.T) {
	a, h := acceptor(t, gss.AcceptorConfig{}, serviceKey), initiate(t, gsstest.Ticket{})
	for n := range 48 {
		for _, edit := range []func(*messages.APReq){
			func(r *messages.APReq) { r.Ticket.EncPart.Cipher = r.Ticket.EncPart.Cipher[:n] },
			func(r *messages.APReq) { r.EncryptedAuthenticator.Cipher = r.EncryptedAuthenticator.Cipher[:n] },
		} {
			token, err := h.Forge(nil, edit)
			must(t, err)
			if _, _, err := a.Accept(token); !errors.Is(err, gss.ErrDefective) && !errors.Is(err, gss.ErrIntegrity) {
				t.Errorf("%d bytes: %v", n, err)
			}
		}
	}
}

func TestReplays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := acceptor(t, gss.AcceptorConfig{MaxReplayEntries: 3}, serviceKey)
		ahead := func(a *types.Authenticator) { a.CTime = a.CTime.Add(5 * time.Minute) }
		token, err := initiate(t, gsstest.Ticket{}).Forge(ahead, nil)
		must(t, err)
		var accepted atomic.Int32
		var racers sync.WaitGroup
		for range 8 {
			racers.Go(func() {
				if _, _, err := a.Accept(token); err == nil {
					accepted.Add(1)
				}
			})
		}
		if racers.Wait(); accepted.Load() != 1 {
			t.Errorf("accepted %d times", accepted.Load())
		}

		time.Sleep(10 * time.Minute) // the last moment at which it is valid
		h := initiate(t, gsstest.Ticket{})
		_, reply, err := a.Accept(h.Token)
		must(t, err)
		wantCode(t, a, token, errorcode.KRB_AP_ERR_REPEAT)

		// A full cache turns nobody away, and what it forgets opens no old context.
		for range 3 {
			wantCode(t, a, initiate(t, gsstest.Ticket{}).Token, 0)
		}
		replayed, _, err := a.Accept(h.Token)
		must(t, err)
		original, err := h.Finish(reply)
		must(t, err)
		if replayed.VerifyMIC(nil, original.MIC(nil)) == nil {
			t.Error("a replayed request gave the same keys")
		}
	})
}

func TestKeytabIsReplaced(t *testing.T) {
	core, logs := observer.New(zap.WarnLevel)
	path, newer := gsstest.Keytab(t, serviceKey), gsstest.Key{Principal: serviceKey.Principal, Version: 2}
	a := acceptor(t, gss.AcceptorConfig{Keytab: path, Logger: zap.New(core)})
	check := func(oldCode, newCode int32) {
		t.Helper()
		wantCode(t, a, initiate(t, gsstest.Ticket{}).Token, oldCode)
		wantCode(t, a, initiate(t, gsstest.Ticket{Service: newer}).Token, newCode)
	}
	const noKey = errorcode.KRB_AP_ERR_NOKEY
	check(0, noKey)
	must(t, os.Rename(gsstest.Keytab(t, serviceKey, newer), path))
	check(0, 0)
	must(t, os.Rename(gsstest.Keytab(t, newer), path))
	check(noKey, 0)
	must(t, os.Truncate(path, 60)) // half written
	check(noKey, 0)
	must(t, os.Remove(path))
	check(noKey, 0)
	must(t, os.Rename(gsstest.Keytab(t), path))
	check(noKey, noKey)
	if logs.Len() != 1 {
		t.Errorf("logged %v", logs.All())
	}
}

// gokrb5's error for a keytab that is cut short quotes the file.
func TestDamagedKeytabStaysSecret(t *testing.T) {
	path := gsstest.Keytab(t, serviceKey, serviceKey)
	content, err := os.ReadFile(path)
	must(t, err)
	must(t, os.Truncate(path, int64(len(content)-1)))
	_, err = gss.NewAcceptor(gss.AcceptorConfig{Keytab: path, Service: "nfs"})
	if err == nil || bytes.Contains([]byte(err.Error()), content[len(content)-16:]) {
		t.Errorf("got %q", err)
	}
}

func TestMutualAuthentication(t *testing.T) {
	a, h := acceptor(t, gss.AcceptorConfig{}, serviceKey), initiate(t, gsstest.Ticket{})
	other, err := h.Forge(func(a *types.Authenticator) { a.Cusec ^= 1 }, nil)
	must(t, err)
	_, reply, err := a.Accept(other)
	must(t, err)
	for _, wrong := range [][]byte{nil, h.Token, reply} {
		if _, err := h.Finish(wrong); err == nil {
			t.Errorf("believed %x", wrong)
		}
	}

	oneSided, err := h.Forge(func(a *types.Authenticator) { a.Cksum.Checksum[20] &^= 2 }, nil)
	must(t, err)
	server, reply, err := a.Accept(oneSided)
	must(t, err)
	client, err := h.FinishAlone()
	must(t, err)
	if must(t, client.VerifyMIC(nil, server.MIC(nil))); len(reply) > 0 {
		t.Error("a reply came that was not asked for")
	}
}

func FuzzContextTokens(f *testing.F) {
	a, h := acceptor(f, gss.AcceptorConfig{}, serviceKey), initiate(f, gsstest.Ticket{})
	_, reply, err := a.Accept(h.Token)
	must(f, err)
	f.Add(h.Token)
	f.Add(reply)
	f.Fuzz(func(t *testing.T, token []byte) {
		if c, _, err := a.Accept(token); err == nil && c.Peer() != "alice@"+gsstest.Realm {
			t.Errorf("accepted %q", c.Peer())
		}
		if c, err := h.Finish(token); err == nil && c.Peer() != "nfs/localhost@"+gsstest.Realm {
			t.Errorf("believed %q", c.Peer())
		}
	})
}
