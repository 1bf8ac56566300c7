package nfs4_test

import (
	"fmt"
	"strings"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/gss/gsstest"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
	"github.com/fedgate/fedgate/nfs4"
)

var serviceKey = gsstest.Key{Principal: "nfs/localhost"}

func serveKerberos(t *testing.T, flavors ...string) *server {
	tree := newTree()
	tree.add("/open", nfs4.Directory)
	return serve(t, tree, nfs4.Config{Keytab: gsstest.Keytab(t, serviceKey), Flavors: flavors})
}

// as makes c's further calls, on the same connection, with a flavour.
func (c *client) as(principal, flavor string) *client {
	c.t.Helper()
	protection, kerberos := rpcsecgss.ParseFlavor(flavor)
	if c.kerberos, c.auth = nil, (oncrpc.AuthNone{}); flavor == "sys" {
		c.auth = oncrpc.AuthSys{}
	} else if kerberos {
		var err error
		c.kerberos, err = rpcsecgss.NewClient(c.t.Context(), c.rpc, rpcsecgss.ClientConfig{
			Credentials: gsstest.Ticket{Client: principal, Service: serviceKey}.Credentials(c.t),
			Service:     serviceKey.Principal, Protection: protection,
		})
		must(c.t, err)
	}
	return c
}

func TestOnlyListedFlavorsReachTheTree(t *testing.T) {
	all := []string{"none", "sys", "krb5", "krb5i", "krb5p"}
	for _, listed := range all {
		c := serveKerberos(t, listed).mount(1)
		for _, used := range all {
			if c.as("alice", used); used == listed {
				c.ok(walk("/open"), getFH)
			} else {
				c.do(v4.NFS4ERR_WRONGSEC, walk("/open"))
			}
		}
	}
}

func TestSecInfoListsTheFlavors(t *testing.T) {
	for want, flavors := range map[string][]string{
		"1 krb5:3 krb5:2 krb5:1 0": nil,
		"krb5:2 1":                 {"krb5i", "sys", "krb5i"},
	} {
		c := serveKerberos(t, flavors...).mount(1)
		for _, ask := range []op{named(nfsproto.OpSecInfo, "open"), raw(nfsproto.OpSecInfoNoName, 0)} {
			var got []string
			for _, info := range last[[]v4.Secinfo4](c.ok(putRoot, ask)) {
				if g, ok := info.(*v4.Secinfo4_RPCSEC_GSS); ok {
					equal(t, string(g.FlavorInfo.Oid), "\x2a\x86\x48\x86\xf7\x12\x01\x02\x02")
					got = append(got, fmt.Sprint("krb5:", int(g.FlavorInfo.Service)))
				} else {
					got = append(got, fmt.Sprint(info.GetFlavor()))
				}
			}
			equal(t, strings.Join(got, " "), want)
		}
	}
}

// RFC 5661 2.6.3.1.1.
func TestWhichOperationSaysWrongSec(t *testing.T) {
	openByName := raw(nfsproto.OpOpen, 0, 1, 0, 0, 0, 0, 0, 0, 1, 'x'<<24)
	openByHandle := raw(nfsproto.OpOpen, 0, 1, 0, 0, 0, 0, 0, 1, 0)
	readDir := raw(nfsproto.OpReadDir, 0, 0, 0, 0, 4096, 4096, 0)
	secInfo := named(nfsproto.OpSecInfo, "open")
	const leaseTime, kind = 10, 1
	for minor := range uint32(3) {
		c := serveKerberos(t, "krb5p").mount(minor)
		put := putFH(c.as("alice", "krb5p").handle(walk("/open")))
		afterSecInfo := v4.NFS4ERR_NOFILEHANDLE
		if minor == 0 {
			afterSecInfo = v4.NFS4ERR_ACCESS
		}
		c.as("alice", "krb5i")
		for _, tc := range []struct {
			want          v4.Nfsstat4
			ran, followed op
		}{
			{v4.NFS4_OK, putRoot, op{}},
			{v4.NFS4_OK, join(put, saveFH, putRoot, restoreFH, saveFH), op{}},
			{v4.NFS4_OK, join(putRoot, saveFH, secInfo), op{}},
			{v4.NFS4_OK, join(putRoot, named(nfsproto.OpSecInfo, "no such name")), op{}},
			{v4.NFS4_OK, join(putRoot, getAttr(leaseTime)), op{}},
			{v4.NFS4ERR_WRONGSEC, putRoot, getAttr(kind, leaseTime)},
			{v4.NFS4ERR_WRONGSEC, putRoot, getFH},
			{v4.NFS4ERR_WRONGSEC, raw(nfsproto.OpPutPubFH), readDir},
			{v4.NFS4ERR_WRONGSEC, put, join(saveFH, saveFH, readDir)},
			{v4.NFS4ERR_WRONGSEC, put, openByHandle},
			{v4.NFS4ERR_WRONGSEC, join(put, saveFH, putRoot, restoreFH), getFH},
			{v4.NFS4ERR_WRONGSEC, join(putRoot, lookup("open")), getFH},
			{v4.NFS4ERR_WRONGSEC, join(putRoot, lookup("no such name")), op{}},
			{v4.NFS4ERR_WRONGSEC, join(put, lookupP), op{}},
			{v4.NFS4ERR_WRONGSEC, join(put, openByName), op{}},
			{v4.NFS4ERR_OP_ILLEGAL, join(putRoot, raw(9999)), op{}},
			{v4.NFS4ERR_ACCESS, join(putRoot, getAttr(leaseTime), readDir), op{}},
			{afterSecInfo, join(putRoot, secInfo, readDir), op{}},
		} {
			ran := join(c.next(), tc.ran)
			equal(t, len(c.send(tc.want, ran, tc.followed).Resarray), ran.count)
		}
	}
}

func TestMachineCredential(t *testing.T) {
	s := serveKerberos(t)
	const delegPurge, closeFile = 7, 4
	protect := exchangeID("owner", 0, &v4.StateProtect4A_SP4_MACH_CRED{
		SpaMachOps: v4.StateProtectOps4{SpoMustEnforce: mask(delegPurge, closeFile), SpoMustAllow: mask(closeFile)},
	})
	c := s.connect(1)
	c.as("host/a", "krb5").send(v4.NFS4ERR_INVAL, protect)
	x := last[v4.ExchangeId4resok](c.as("host/a", "krb5i").ok(protect))
	granted := x.EirStateProtect.(*v4.StateProtect4R_SP4_MACH_CRED).SprMachOps
	equal(t, granted.SpoMustEnforce, mask(delegPurge, 41, 42, 43, 44, 57))
	equal(t, len(granted.SpoMustAllow), 0)

	onlyOwner := func(c *client, refusal v4.Nfsstat4, request op) *v4.Compound4res {
		t.Helper()
		c.as("", "sys").send(refusal, request)
		c.as("mallory", "krb5p").send(refusal, request)
		c.as("host/a", "krb5").send(refusal, request)
		return c.as("host/a", "krb5p").send(v4.NFS4_OK, request)
	}
	created := onlyOwner(c, v4.NFS4ERR_WRONG_CRED, createSession(x.EirClientid, x.EirSequenceid, wideChannel))
	session := last[v4.CreateSession4resok](created).CsrSessionid

	// Any user may use the session, but only on a connection that the machine bound.
	c.as("", "sys").send(v4.NFS4_OK, sequence(session, 0, 1, false), putRoot, getFH)
	second := s.connect(1)
	second.send(v4.NFS4ERR_CONN_NOT_BOUND_TO_SESSION, sequence(session, 0, 2, false))
	onlyOwner(second, v4.NFS4ERR_WRONG_CRED, arg(&v4.NfsArgop4_OP_BIND_CONN_TO_SESSION{
		OpbindConnToSession: v4.BindConnToSession4args{BctsaSessid: session, BctsaDir: v4.CDFC4_FORE},
	}))
	second.as("alice", "krb5").send(v4.NFS4_OK, sequence(session, 0, 2, false))

	onlyOwner(c, v4.NFS4ERR_WRONG_CRED, arg(&v4.NfsArgop4_OP_DESTROY_SESSION{OpdestroySession: v4.DestroySession4args{DsaSessionid: session}}))
	again := last[v4.ExchangeId4resok](onlyOwner(c, v4.NFS4ERR_CLID_INUSE, exchangeID("owner", 0, nil)))
	equal(t, again.EirClientid, x.EirClientid)
	equal(t, again.EirStateProtect.GetSprHow(), v4.SP4_MACH_CRED)
	onlyOwner(c, v4.NFS4ERR_WRONG_CRED, arg(&v4.NfsArgop4_OP_DESTROY_CLIENTID{OpdestroyClientid: v4.DestroyClientid4args{DcaClientid: x.EirClientid}}))
	equal(t, s.Stats().Clients, 0)
}

// A session's size counts the RPC message, and so the wrapping (RFC 5661 18.36.3).
func TestWrappingCountsTowardsReplySize(t *testing.T) {
	c, narrow := serveKerberos(t).connect(1), wideChannel
	narrow.CaMaxresponsesize = 200
	c.open("owner", narrow)
	c.as("alice", "krb5").ok(putRoot, getFH)
	c.as("alice", "krb5p").send(v4.NFS4ERR_REP_TOO_BIG, c.next(), putRoot, getFH)
}

func TestBadKerberosSettings(t *testing.T) {
	tree := newTree()
	for want, cfg := range map[string]nfs4.Config{
		"needs a keytab": {Flavors: []string{"krb5"}},
		"is not one of":  {Flavors: []string{"unix"}},
		"no such file":   {Keytab: t.TempDir() + "/missing"},
		"MaxGSSContexts": {MaxGSSContexts: -1},
	} {
		cfg.Tree, cfg.Locator = tree, tree
		if _, err := nfs4.New(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
