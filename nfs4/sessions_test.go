package nfs4_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/nfs4"
)

// The sizes of a lone SEQUENCE from our client, with its RPC header and its tag.
const (
	minRequest  = 40 + 16 + 36
	minResponse = 24 + 16 + 44
)

var reclaimComplete = arg(&v4.NfsArgop4_OP_RECLAIM_COMPLETE{})

func bindConn(session [16]byte, dir v4.ChannelDirFromClient4) op {
	return arg(&v4.NfsArgop4_OP_BIND_CONN_TO_SESSION{OpbindConnToSession: v4.BindConnToSession4args{
		BctsaSessid: session, BctsaDir: dir, BctsaUseConnInRdmaMode: true,
	}})
}

func destroySession(session [16]byte) op {
	return arg(&v4.NfsArgop4_OP_DESTROY_SESSION{OpdestroySession: v4.DestroySession4args{DsaSessionid: session}})
}

func destroyClientID(id uint64) op {
	return arg(&v4.NfsArgop4_OP_DESTROY_CLIENTID{OpdestroyClientid: v4.DestroyClientid4args{DcaClientid: id}})
}

func TestPrincipals(t *testing.T) {
	c := serve(t, newTree(), nfs4.Config{}).connect(0)
	c.auth = oncrpc.AuthSys{UID: 0}
	confirm := confirmClientID(last[v4.Setclientid4resok](c.ok(setClientID("owner"))))
	for _, c.auth = range []oncrpc.ClientAuth{oncrpc.AuthNone{}, oncrpc.AuthSys{UID: 1}} {
		c.do(v4.NFS4ERR_CLID_INUSE, confirm)
	}
	c.auth = oncrpc.AuthSys{UID: 0, GID: 7, Machine: "renamed"}
	c.ok(confirm)
}

func TestExchangeID(t *testing.T) {
	s := serve(t, newTree(), nfs4.Config{})
	c := s.connect(1)
	const flags = v4.EXCHGID4_FLAG_SUPP_MOVED_REFER | v4.EXCHGID4_FLAG_USE_NON_PNFS
	first := last[v4.ExchangeId4resok](c.ok(exchangeID("owner", 0x70103, nil)))
	equal(t, first.EirFlags, flags)
	c.do(v4.NFS4ERR_NOENT, exchangeID("owner", v4.EXCHGID4_FLAG_UPD_CONFIRMED_REC_A, nil))
	c.ok(createSession(first.EirClientid, first.EirSequenceid, wideChannel))

	want := first
	want.EirFlags, want.EirSequenceid = flags|v4.EXCHGID4_FLAG_CONFIRMED_R, first.EirSequenceid+1
	equal(t, last[v4.ExchangeId4resok](s.connect(1).ok(exchangeID("owner", 0, nil))), want)

	elsewhere := last[v4.ExchangeId4resok](serve(t, newTree(), nfs4.Config{}).connect(1).ok(exchangeID("owner", 0, nil)))
	if elsewhere.EirClientid == first.EirClientid || bytes.Equal(elsewhere.EirServerOwner.SoMajorId, first.EirServerOwner.SoMajorId) {
		t.Error("two servers look like one")
	}

	c.do(v4.NFS4ERR_INVAL, exchangeID("x", v4.EXCHGID4_FLAG_CONFIRMED_R, nil))
	c.do(v4.NFS4ERR_INVAL, exchangeID("x", 4, nil))
	s.connect(2).ok(exchangeID("x", 4, nil))
	c.ok(exchangeID(strings.Repeat("x", 1024), 0, nil))
	c.do(v4.NFS4ERR_INVAL, exchangeID("x", 0, &v4.StateProtect4A_SP4_MACH_CRED{}))
	c.do(v4.NFS4ERR_INVAL, exchangeID("x", 0, &v4.StateProtect4A_SP4_SSV{}))
	c.do(v4.NFS4ERR_ENCR_ALG_UNSUPP, exchangeID("x", 0, &v4.StateProtect4A_SP4_SSV{
		SpaSsvParms: v4.SsvSpParms4{SspHashAlgs: [][]byte{{1}}, SspEncrAlgs: [][]byte{{2}}, SspWindow: 1},
	}))
}

func TestCreateSession(t *testing.T) {
	c := serve(t, newTree(), nfs4.Config{}).connect(1)
	x := last[v4.ExchangeId4resok](c.ok(exchangeID("owner", 0, nil)))
	back := v4.ChannelAttrs4{CaMaxrequestsize: 4096, CaMaxresponsesize: 4096, CaMaxoperations: 2, CaMaxrequests: 16}
	args := v4.CreateSession4args{
		CsaClientid: x.EirClientid, CsaSequence: x.EirSequenceid, CsaFlags: 7, CsaForeChanAttrs: wideChannel, CsaBackChanAttrs: back,
		CsaSecParms: []v4.CallbackSecParms4{
			&v4.CallbackSecParms4_AUTH_NONE{},
			&v4.CallbackSecParms4_AUTH_SYS{CbspSysCred: rpcv2.AuthsysParms{Machinename: "client", Gids: []uint32{1, 2}}},
		},
	}
	args.CsaForeChanAttrs.CaHeaderpadsize, args.CsaForeChanAttrs.CaRdmaIrd = 8, []uint32{4}
	create := arg(&v4.NfsArgop4_OP_CREATE_SESSION{OpcreateSession: args})
	got := last[v4.CreateSession4resok](c.ok(create))
	equal(t, got, v4.CreateSession4resok{
		CsrSessionid: got.CsrSessionid, CsrSequence: x.EirSequenceid, CsrBackChanAttrs: back,
		CsrForeChanAttrs: v4.ChannelAttrs4{
			CaMaxrequestsize: 1 << 20, CaMaxresponsesize: 1 << 20, CaMaxresponsesizeCached: 16 << 10,
			CaMaxoperations: 128, CaMaxrequests: 64,
		},
	})
	equal(t, last[v4.CreateSession4resok](c.ok(create)), got)

	try := func(want v4.Nfsstat4, change func(*v4.CreateSession4args)) {
		t.Helper()
		args.CsaSequence++
		changed := args
		change(&changed)
		c.do(want, arg(&v4.NfsArgop4_OP_CREATE_SESSION{OpcreateSession: changed}))
	}
	try(v4.NFS4ERR_INVAL, func(a *v4.CreateSession4args) { a.CsaFlags = 8 })
	try(v4.NFS4ERR_TOOSMALL, func(a *v4.CreateSession4args) { a.CsaForeChanAttrs.CaMaxrequestsize = 87 })
	try(v4.NFS4_OK, func(a *v4.CreateSession4args) { a.CsaForeChanAttrs.CaMaxrequestsize = 88 })
	try(v4.NFS4ERR_TOOSMALL, func(a *v4.CreateSession4args) { a.CsaForeChanAttrs.CaMaxresponsesize = 79 })
	try(v4.NFS4_OK, func(a *v4.CreateSession4args) { a.CsaForeChanAttrs.CaMaxresponsesize = 80 })
	try(v4.NFS4ERR_NOENT, func(a *v4.CreateSession4args) {
		a.CsaSecParms = []v4.CallbackSecParms4{&v4.CallbackSecParms4_RPCSEC_GSS{CbspGssHandles: v4.GssCbHandles4{GcbpService: v4.RPC_GSS_SVC_NONE}}}
	})
}

func TestPositionInCompound(t *testing.T) {
	c := serve(t, newTree(), nfs4.Config{}).mount(1)
	c.send(v4.NFS4ERR_OP_NOT_IN_SESSION, putRoot)
	c.send(v4.NFS4ERR_OP_NOT_IN_SESSION, reclaimComplete)
	c.send(v4.NFS4ERR_NOTSUPP, setClientID("x"))
	for _, o := range []op{
		exchangeID("x", 0, nil), createSession(c.id, 2, wideChannel), destroySession(c.session),
		destroyClientID(c.id), bindConn(c.session, v4.CDFC4_FORE),
	} {
		equal(t, len(c.send(v4.NFS4ERR_NOT_ONLY_OP, o, putRoot).Resarray), 1)
	}
	c.send(v4.NFS4ERR_NOT_ONLY_OP, c.next(), destroySession(c.session), putRoot)

	c.send(v4.NFS4ERR_BADXDR, raw(nfsproto.OpSequence, 1, 2, 3, 4, 1, 0, 0, 2))

	c.minor = 2
	c.send(v4.NFS4ERR_BADSESSION, destroySession(c.session))
	equal(t, len(c.send(v4.NFS4ERR_MINOR_VERS_MISMATCH, c.next()).Resarray), 0)
}

func TestSlotsAndRetries(t *testing.T) {
	tree := newTree()
	s := serve(t, tree, nfs4.Config{})
	c := s.mount(1)
	equal(t, last[v4.Sequence4resok](c.send(v4.NFS4_OK, sequence(c.session, 63, 1, false))), v4.Sequence4resok{
		SrSessionid: c.session, SrSequenceid: 1, SrSlotid: 63, SrHighestSlotid: 63, SrTargetHighestSlotid: 63,
	})
	c.send(v4.NFS4_OK, sequence(c.session, 63, 1, false))
	c.send(v4.NFS4ERR_BADSLOT, sequence(c.session, 64, 1, false))
	c.send(v4.NFS4ERR_BADSESSION, sequence([16]byte{1}, 0, 1, false))
	c.send(v4.NFS4ERR_SEQ_MISORDERED, sequence(c.session, 0, 2, false))
	c.send(v4.NFS4ERR_BAD_HIGH_SLOT, arg(&v4.NfsArgop4_OP_SEQUENCE{Opsequence: v4.Sequence4args{
		SaSessionid: c.session, SaSequenceid: 1, SaHighestSlotid: 64,
	}}))

	// A cached reply comes back unchanged, on any connection, and nothing runs twice.
	cached := join(sequence(c.session, 0, 1, true), reclaimComplete, walk("/proj/a"), getAttr(linuxReferral...), getFH)
	first := c.call(cached)
	equal(t, decodeReply(t, first).Status, v4.NFS4ERR_MOVED)
	tree.remove("/proj/a")
	equal(t, c.call(cached), first)
	again := s.connect(1)
	equal(t, again.call(cached), first)
	again.auth = oncrpc.AuthSys{UID: 7}
	again.send(v4.NFS4ERR_SEQ_FALSE_RETRY, cached)
	c.send(v4.NFS4ERR_SEQ_FALSE_RETRY, sequence(c.session, 0, 1, true), putRoot)
	c.send(v4.NFS4ERR_COMPLETE_ALREADY, sequence(c.session, 0, 2, true), reclaimComplete)

	for i, tc := range []struct {
		op          op
		want, retry v4.Nfsstat4
	}{
		{putRoot, v4.NFS4_OK, v4.NFS4ERR_RETRY_UNCACHED_REP},
		{raw(nfsproto.OpIllegal), v4.NFS4ERR_OP_ILLEGAL, v4.NFS4ERR_OP_ILLEGAL},
		{setClientID("x"), v4.NFS4ERR_NOTSUPP, v4.NFS4ERR_NOTSUPP},
	} {
		uncached := join(sequence(c.session, 0, uint32(3+i), false), tc.op)
		c.send(tc.want, uncached)
		equal(t, len(c.send(tc.retry, uncached).Resarray), 2)
	}
}

func TestNegotiatedLimits(t *testing.T) {
	s := serve(t, newTree(), nfs4.Config{})
	const handleResult = 8 + 4 + 28
	ops := join(putRoot, getFH)
	for _, tc := range []struct {
		name    string
		field   func(*v4.ChannelAttrs4) *uint32
		need    uint32
		want    v4.Nfsstat4
		results int
	}{
		{"operations", func(a *v4.ChannelAttrs4) *uint32 { return &a.CaMaxoperations }, 3, v4.NFS4ERR_TOO_MANY_OPS, 1},
		{"request", func(a *v4.ChannelAttrs4) *uint32 { return &a.CaMaxrequestsize }, minRequest + 8, v4.NFS4ERR_REQ_TOO_BIG, 1},
		{"response", func(a *v4.ChannelAttrs4) *uint32 { return &a.CaMaxresponsesize }, minResponse + 8 + handleResult, v4.NFS4ERR_REP_TOO_BIG, 3},
		{"cached", func(a *v4.ChannelAttrs4) *uint32 { return &a.CaMaxresponsesizeCached }, minResponse + 8 + handleResult, v4.NFS4ERR_REP_TOO_BIG_TO_CACHE, 3},
	} {
		enough, short, fore := s.connect(1), s.connect(1), wideChannel
		*tc.field(&fore) = tc.need
		enough.open(tc.name+" enough", fore)
		enough.send(v4.NFS4_OK, sequence(enough.session, 0, 1, true), ops)

		*tc.field(&fore)--
		short.open(tc.name+" short", fore)
		for range 2 { // the retry gets the same
			equal(t, len(short.send(tc.want, sequence(short.session, 0, 1, true), ops).Resarray), tc.results)
		}
		// The slot has moved on only if SEQUENCE succeeded.
		short.send(v4.NFS4_OK, sequence(short.session, 0, uint32(min(tc.results, 2)), true))
	}

	c, fore := s.connect(1), wideChannel
	fore.CaMaxresponsesizeCached = 0
	c.open("no cache", fore)
	c.send(v4.NFS4ERR_REP_TOO_BIG_TO_CACHE, sequence(c.session, 0, 1, true))
	c.ok(ops)
}

func TestLargestReply(t *testing.T) {
	tree := newTree()
	tree.relocate(slices.Repeat([]nfs4.Location{sized("a", 4000)}, 256)...)
	s := serve(t, tree, nfs4.Config{})
	// Only fs_locations_info, which needs a session, can be this large.
	c := s.mount(1)
	equal(t, len(c.info("/proj/a").FliItems), 256)
	c.do(v4.NFS4ERR_REP_TOO_BIG, walk("/proj/a"), repeat(getAttr(v4.FATTR4_FS_LOCATIONS_INFO), 2))

	fill(tree, 2000)
	page := readDir(0, 0, 1<<20, v4.FATTR4_RDATTR_ERROR)
	equal(t, len(s.mount(0).send(v4.NFS4ERR_RESOURCE, walk("/big"), repeat(page, 20)).Resarray), 2+17)
}

func TestBindAndDestroy(t *testing.T) {
	s := serve(t, newTree(), nfs4.Config{})
	c, other := s.mount(1), s.connect(1)
	other.do(v4.NFS4ERR_CONN_NOT_BOUND_TO_SESSION, destroySession(c.session))
	equal(t, last[v4.BindConnToSession4resok](other.ok(bindConn(c.session, v4.CDFC4_FORE_OR_BOTH))),
		v4.BindConnToSession4resok{BctsrSessid: c.session, BctsrDir: v4.CDFS4_FORE})
	other.do(v4.NFS4ERR_BADXDR, raw(nfsproto.OpBindConnToSession, 0, 0, 0, 0, 4, 0))
	other.do(v4.NFS4ERR_BADXDR, raw(nfsproto.OpExchangeID, 0, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0, 0)) // no such protection
	c.do(v4.NFS4ERR_BADXDR, raw(nfsproto.OpBackchannelCtl, 0, 1, 9))                            // no such flavour
	c.do(v4.NFS4ERR_CLIENTID_BUSY, destroyClientID(c.id))
	other.ok(destroySession(c.session))
	c.send(v4.NFS4ERR_BADSESSION, c.next())
	other.ok(destroyClientID(c.id))
	other.do(v4.NFS4ERR_STALE_CLIENTID, createSession(c.id, 2, wideChannel))

	c = s.mount(1)
	c.send(v4.NFS4_OK, sequence(c.session, 0, 1, true), destroySession(c.session))
	stats := s.Stats()
	equal(t, []int{stats.Clients, stats.Sessions, stats.ReplyCacheBytes}, []int{1, 0, 0})
}
