package nfs4_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
	"github.com/fedgate/fedgate/nfs4"
)

// opCase is an operation, and its status when /proj is the current and saved filehandle.
type opCase struct {
	op     op
	want   v4.Nfsstat4
	usesFH bool
}

func (o opCase) code() nfsproto.Op { return nfsproto.Op(xdr.NewDecoder(o.op.data).Uint32()) }

func open(client uint64, how v4.Createhow4, claim v4.OpenClaim4) op {
	a := v4.Open4args{
		ShareAccess: v4.OPEN4_SHARE_ACCESS_READ, Owner: v4.StateOwner4{Clientid: client}, Claim: claim,
		Openhow: &v4.Openflag4_default{Opentype: v4.OPEN4_NOCREATE},
	}
	if how != nil {
		a.ShareAccess, a.Openhow = v4.OPEN4_SHARE_ACCESS_BOTH, &v4.Openflag4_OPEN4_CREATE{How: how}
	}
	return arg(&v4.NfsArgop4_OP_OPEN{Opopen: a})
}

func create(kind v4.Createtype4, name string) op {
	return arg(&v4.NfsArgop4_OP_CREATE{Opcreate: v4.Create4args{Objtype: kind, Objname: name}})
}

func rename(from, to string) op {
	return arg(&v4.NfsArgop4_OP_RENAME{Oprename: v4.Rename4args{Oldname: from, Newname: to}})
}

func commonCases(minor uint32, id uint64) []opCase {
	readLink, oldDelegation := v4.NFS4ERR_WRONG_TYPE, v4.NFS4ERR_NO_GRACE
	if minor == 0 {
		readLink, oldDelegation = v4.NFS4ERR_INVAL, v4.NFS4ERR_NOTSUPP
	}
	lock := func(locker v4.Locker4) op {
		return arg(&v4.NfsArgop4_OP_LOCK{Oplock: v4.Lock4args{Locktype: v4.READ_LT, Locker: locker}})
	}
	return []opCase{
		{arg(&v4.NfsArgop4_OP_ACCESS{}), v4.NFS4_OK, true},
		{arg(&v4.NfsArgop4_OP_CLOSE{}), v4.NFS4ERR_BAD_STATEID, true},
		{arg(&v4.NfsArgop4_OP_COMMIT{}), v4.NFS4ERR_ISDIR, true},
		{create(&v4.Createtype4_NF4DIR{}, "new"), v4.NFS4ERR_ROFS, true},
		{create(&v4.Createtype4_NF4DIR{}, "sub"), v4.NFS4ERR_EXIST, true},
		{create(&v4.Createtype4_NF4FIFO{}, "a"), v4.NFS4ERR_EXIST, true},
		{create(&v4.Createtype4_NF4LNK{Linkdata: []byte("x")}, "new"), v4.NFS4ERR_ROFS, true},
		{create(&v4.Createtype4_NF4BLK{}, "new"), v4.NFS4ERR_ROFS, true},
		{create(&v4.Createtype4_default{Type: v4.NF4REG}, "new"), v4.NFS4ERR_BADTYPE, true},
		{arg(&v4.NfsArgop4_OP_DELEGPURGE{}), v4.NFS4ERR_NOTSUPP, false},
		{arg(&v4.NfsArgop4_OP_DELEGRETURN{}), v4.NFS4ERR_BAD_STATEID, true},
		{getAttr(v4.FATTR4_FSID), v4.NFS4_OK, true},
		{getFH, v4.NFS4_OK, true},
		{named(nfsproto.OpLink, "new"), v4.NFS4ERR_ROFS, true},
		{named(nfsproto.OpLink, "a"), v4.NFS4ERR_EXIST, true},
		{lock(&v4.Locker4_TRUE{}), v4.NFS4ERR_ISDIR, true},
		{lock(&v4.Locker4_FALSE{}), v4.NFS4ERR_ISDIR, true},
		{arg(&v4.NfsArgop4_OP_LOCKT{Oplockt: v4.Lockt4args{Locktype: v4.READ_LT}}), v4.NFS4ERR_ISDIR, true},
		{arg(&v4.NfsArgop4_OP_LOCKU{Oplocku: v4.Locku4args{Locktype: v4.READ_LT}}), v4.NFS4ERR_BAD_STATEID, true},
		{lookup("a"), v4.NFS4_OK, true},
		{lookup("missing"), v4.NFS4ERR_NOENT, true},
		{lookupP, v4.NFS4_OK, true},
		{arg(&v4.NfsArgop4_OP_NVERIFY{}), v4.NFS4ERR_SAME, true},
		{open(id, nil, &v4.OpenClaim4_CLAIM_NULL{File: "a"}), v4.NFS4ERR_ISDIR, true},
		{open(id, nil, &v4.OpenClaim4_CLAIM_NULL{File: "sub"}), v4.NFS4ERR_ISDIR, true},
		{open(id, nil, &v4.OpenClaim4_CLAIM_NULL{File: "new"}), v4.NFS4ERR_NOENT, true},
		{open(id, &v4.Createhow4_UNCHECKED4{}, &v4.OpenClaim4_CLAIM_NULL{File: "new"}), v4.NFS4ERR_ROFS, true},
		{open(id, &v4.Createhow4_UNCHECKED4{}, &v4.OpenClaim4_CLAIM_NULL{File: "a"}), v4.NFS4ERR_ISDIR, true},
		{open(id, &v4.Createhow4_GUARDED4{}, &v4.OpenClaim4_CLAIM_NULL{File: "a"}), v4.NFS4ERR_EXIST, true},
		{open(id, &v4.Createhow4_EXCLUSIVE4{}, &v4.OpenClaim4_CLAIM_NULL{File: "new"}), v4.NFS4ERR_ROFS, true},
		{open(id, nil, &v4.OpenClaim4_CLAIM_PREVIOUS{}), v4.NFS4ERR_NO_GRACE, true},
		{open(id, nil, &v4.OpenClaim4_CLAIM_DELEGATE_PREV{FileDelegatePrev: "a"}), oldDelegation, true},
		{
			open(id, nil, &v4.OpenClaim4_CLAIM_DELEGATE_CUR{DelegateCurInfo: v4.OpenClaimDelegateCur4{File: "a"}}),
			v4.NFS4ERR_BAD_STATEID, true,
		},
		{raw(nfsproto.OpOpen, 0, 0, 0, uint32(id>>32), uint32(id), 0, 0, 1, 0), v4.NFS4ERR_INVAL, true}, // no access
		{arg(&v4.NfsArgop4_OP_OPENATTR{}), v4.NFS4ERR_NOTSUPP, true},
		{arg(&v4.NfsArgop4_OP_OPEN_DOWNGRADE{}), v4.NFS4ERR_BAD_STATEID, true},
		{putFH(nil), v4.NFS4ERR_BADHANDLE, false},
		{arg(&v4.NfsArgop4_OP_PUTPUBFH{}), v4.NFS4_OK, false},
		{putRoot, v4.NFS4_OK, false},
		{arg(&v4.NfsArgop4_OP_READ{}), v4.NFS4ERR_ISDIR, true},
		{readDir(0, 0, 4096, v4.FATTR4_RDATTR_ERROR), v4.NFS4_OK, true},
		{arg(&v4.NfsArgop4_OP_READLINK{}), readLink, true},
		{named(nfsproto.OpRemove, "sub"), v4.NFS4ERR_ROFS, true},
		{rename("sub", "new"), v4.NFS4ERR_ROFS, true},
		{named(nfsproto.OpRemove, "missing"), v4.NFS4ERR_NOENT, true},
		{rename("missing", "new"), v4.NFS4ERR_NOENT, true},
		{rename("sub", "sub"), v4.NFS4_OK, true},
		{restoreFH, v4.NFS4_OK, false},
		{saveFH, v4.NFS4_OK, true},
		{named(nfsproto.OpSecInfo, "a"), v4.NFS4_OK, true},
		{named(nfsproto.OpSecInfo, "missing"), v4.NFS4ERR_NOENT, true},
		{arg(&v4.NfsArgop4_OP_SETATTR{}), v4.NFS4ERR_ROFS, true},
		{arg(&v4.NfsArgop4_OP_VERIFY{}), v4.NFS4_OK, true},
		{arg(&v4.NfsArgop4_OP_WRITE{Opwrite: v4.Write4args{Data: []byte("x")}}), v4.NFS4ERR_ISDIR, true},
	}
}

func minor0Cases(id uint64) []opCase {
	release := func(id uint64) op {
		return arg(&v4.NfsArgop4_OP_RELEASE_LOCKOWNER{OpreleaseLockowner: v4.ReleaseLockowner4args{LockOwner: v4.StateOwner4{Clientid: id}}})
	}
	return []opCase{
		{arg(&v4.NfsArgop4_OP_OPEN_CONFIRM{}), v4.NFS4ERR_ISDIR, true},
		{arg(&v4.NfsArgop4_OP_RENEW{Oprenew: v4.Renew4args{Clientid: id}}), v4.NFS4_OK, false},
		{arg(&v4.NfsArgop4_OP_RENEW{}), v4.NFS4ERR_STALE_CLIENTID, false},
		{setClientID("another"), v4.NFS4_OK, false},
		{arg(&v4.NfsArgop4_OP_SETCLIENTID_CONFIRM{}), v4.NFS4ERR_STALE_CLIENTID, false},
		{release(id), v4.NFS4_OK, false},
		{release(0), v4.NFS4ERR_STALE_CLIENTID, false},
	}
}

func minor1Cases() []opCase {
	return []opCase{
		{open(0, nil, &v4.OpenClaim4_CLAIM_FH{}), v4.NFS4ERR_ISDIR, true},
		{open(0, nil, &v4.OpenClaim4_CLAIM_DELEG_CUR_FH{}), v4.NFS4ERR_BAD_STATEID, true},
		{open(0, nil, &v4.OpenClaim4_CLAIM_DELEG_PREV_FH{}), v4.NFS4ERR_NO_GRACE, true},
		{open(0, &v4.Createhow4_EXCLUSIVE4_1{}, &v4.OpenClaim4_CLAIM_NULL{File: "new"}), v4.NFS4ERR_ROFS, true},
		{arg(&v4.NfsArgop4_OP_BACKCHANNEL_CTL{}), v4.NFS4_OK, false},
		{bindConn([16]byte{}, v4.CDFC4_FORE), v4.NFS4ERR_NOT_ONLY_OP, false},
		{exchangeID("another", 0, nil), v4.NFS4_OK, false},
		{createSession(0, 1, wideChannel), v4.NFS4ERR_STALE_CLIENTID, false},
		{arg(&v4.NfsArgop4_OP_DESTROY_SESSION{}), v4.NFS4ERR_BADSESSION, false},
		{arg(&v4.NfsArgop4_OP_FREE_STATEID{}), v4.NFS4ERR_BAD_STATEID, false},
		{raw(nfsproto.OpGetDirDelegation), v4.NFS4ERR_NOTSUPP, true},
		{raw(nfsproto.OpGetDeviceInfo), v4.NFS4ERR_NOTSUPP, false},
		{raw(nfsproto.OpGetDeviceList), v4.NFS4ERR_NOTSUPP, false},
		{raw(nfsproto.OpLayoutCommit), v4.NFS4ERR_NOTSUPP, true},
		{raw(nfsproto.OpLayoutGet), v4.NFS4ERR_NOTSUPP, true},
		{raw(nfsproto.OpLayoutReturn), v4.NFS4ERR_NOTSUPP, false},
		{arg(&v4.NfsArgop4_OP_SECINFO_NO_NAME{}), v4.NFS4_OK, true},
		{arg(&v4.NfsArgop4_OP_SECINFO_NO_NAME{OpsecinfoNoName: v4.SECINFO_STYLE4_PARENT}), v4.NFS4_OK, true},
		{sequence([16]byte{}, 0, 1, false), v4.NFS4ERR_SEQUENCE_POS, false},
		{arg(&v4.NfsArgop4_OP_SET_SSV{}), v4.NFS4ERR_INVAL, false},
		{arg(&v4.NfsArgop4_OP_TEST_STATEID{}), v4.NFS4_OK, false},
		{raw(nfsproto.OpWantDelegation), v4.NFS4ERR_NOTSUPP, true},
		{arg(&v4.NfsArgop4_OP_DESTROY_CLIENTID{}), v4.NFS4ERR_STALE_CLIENTID, false},
		{arg(&v4.NfsArgop4_OP_RECLAIM_COMPLETE{OpreclaimComplete: v4.ReclaimComplete4args{RcaOneFs: true}}), v4.NFS4_OK, true},
	}
}

func allCases(minor uint32, id uint64) []opCase {
	cases := commonCases(minor, id)
	if minor == 0 {
		return slices.Concat(cases, minor0Cases(id),
			[]opCase{{open(0, nil, &v4.OpenClaim4_CLAIM_NULL{File: "a"}), v4.NFS4ERR_STALE_CLIENTID, true}})
	}
	cases = append(cases, minor1Cases()...)
	for _, withdrawn := range minor0Cases(id) {
		cases = append(cases, opCase{withdrawn.op, v4.NFS4ERR_NOTSUPP, false})
	}
	for code := nfsproto.OpAllocate; minor == 2 && code <= nfsproto.OpClone; code++ {
		cases = append(cases, opCase{raw(code), v4.NFS4ERR_NOTSUPP, code != nfsproto.OpOffloadCancel && code != nfsproto.OpOffloadStatus})
	}
	return cases
}

func TestEveryOperation(t *testing.T) {
	eachMinor(t, func(t *testing.T, _ *fakeTree, c *client) {
		tested := map[nfsproto.Op]bool{}
		for _, o := range allCases(c.minor, c.id) {
			tested[o.code()] = true
			t.Run(o.code().String(), func(t *testing.T) {
				c.t = t
				c.do(o.want, walk("/proj"), saveFH, o.op)
				if o.usesFH {
					c.do(v4.NFS4ERR_NOFILEHANDLE, o.op)
					c.do(v4.NFS4ERR_MOVED, walk("/proj/a"), o.op)
					c.do(v4.NFS4ERR_MOVED, walk("/home/ann"), o.op)
				} else {
					c.do(o.want, putRoot, saveFH, walk("/proj/a"), o.op)
				}
				// Some statuses are given before the arguments are read.
				unread := []v4.Nfsstat4{v4.NFS4ERR_NOTSUPP, v4.NFS4ERR_NOT_ONLY_OP, v4.NFS4ERR_SEQUENCE_POS}
				for n := 4; n < len(o.op.data) && !slices.Contains(unread, o.want); n += 4 {
					c.do(v4.NFS4ERR_BADXDR, walk("/proj"), saveFH, op{1, o.op.data[:n]})
				}
			})
		}
		c.t = t
		highest := [...]nfsproto.Op{39, 58, 71}[c.minor]
		for code := nfsproto.Op(3); code <= highest; code++ {
			if !tested[code] {
				t.Errorf("%v has no case", code)
			}
		}
		for _, code := range []nfsproto.Op{0, 1, 2, [...]nfsproto.Op{40, 59, 76}[c.minor], 10044, 1<<32 - 1} {
			res := c.do(v4.NFS4ERR_OP_ILLEGAL, raw(code))
			equal(t, res.Resarray[len(res.Resarray)-1].GetResop(), v4.OP_ILLEGAL)
			c.send(v4.NFS4ERR_OP_ILLEGAL, raw(code))
		}
	})
}

// buildbarn's codec does not know RFC 8276.
func TestExtendedAttributesAreNotSupported(t *testing.T) {
	c := serve(t, newTree(), nfs4.Config{}).mount(2)
	for code := nfsproto.Op(72); code <= 75; code++ {
		if reply := c.call(c.next(), putRoot, raw(code)); !bytes.HasSuffix(reply, raw(code, uint32(v4.NFS4ERR_NOTSUPP)).data) {
			t.Errorf("%v: reply is %x", code, reply)
		}
	}
}

func TestNames(t *testing.T) {
	eachMinor(t, func(_ *testing.T, _ *fakeTree, c *client) {
		for name, want := range map[string]v4.Nfsstat4{
			"": v4.NFS4ERR_INVAL, "\xff": v4.NFS4ERR_INVAL, ".": v4.NFS4ERR_BADNAME, "..": v4.NFS4ERR_BADNAME,
			"a/b": v4.NFS4ERR_BADCHAR, "a\x00": v4.NFS4ERR_BADCHAR,
			strings.Repeat("x", 256): v4.NFS4ERR_NAMETOOLONG, strings.Repeat("x", 5000): v4.NFS4ERR_NAMETOOLONG,
		} {
			ops := []op{lookup(name), named(nfsproto.OpSecInfo, name), named(nfsproto.OpRemove, name), named(nfsproto.OpLink, name)}
			if name != "\xff" {
				ops = append(ops, rename(name, "x"), rename("x", name), create(&v4.Createtype4_NF4DIR{}, name),
					open(c.id, nil, &v4.OpenClaim4_CLAIM_NULL{File: name}))
			}
			for _, o := range ops {
				c.do(want, walk("/home"), saveFH, o)
			}
		}
		c.ok(walk("/home"), lookup(strings.Repeat("x", 255)), getAttr(v4.FATTR4_FS_LOCATIONS, v4.FATTR4_FSID))
		c.do(v4.NFS4ERR_NOENT, putRoot, lookup("PROJ"))
	})
}

func TestFilehandles(t *testing.T) {
	eachMinor(t, func(t *testing.T, tree *fakeTree, c *client) {
		// Mounted clients keep handles across upgrades, so these bytes must never change.
		const prefix = "\x01a test namespace\x00\x00\x00\x00\x00\x00\x00"
		root, proj, sub := []byte(prefix+"\x01"), []byte(prefix+"\x02"), []byte(prefix+"\x04")
		equal(t, c.handle(putRoot), root)
		equal(t, c.handle(arg(&v4.NfsArgop4_OP_PUTPUBFH{})), root)
		equal(t, c.handle(putFH(proj), lookup("sub")), sub)
		equal(t, c.handle(putFH(sub), lookupP), proj)
		equal(t, c.handle(putFH(proj), saveFH, lookup("a"), restoreFH), proj)
		c.do(v4.NFS4ERR_NOENT, putRoot, lookupP)
		c.do([]v4.Nfsstat4{v4.NFS4ERR_RESTOREFH, v4.NFS4ERR_NOFILEHANDLE}[min(c.minor, 1)], putRoot, restoreFH)
		c.do(v4.NFS4ERR_NOFILEHANDLE, putRoot, rename("a", "b"))
		c.do(v4.NFS4ERR_NOFILEHANDLE, putRoot, named(nfsproto.OpLink, "a"))

		with := func(i int, b byte) op { return putFH(slices.Replace(slices.Clone(sub), i, i+1, b)) }
		c.do(v4.NFS4ERR_BADHANDLE, with(0, 2))
		c.do(v4.NFS4ERR_BADHANDLE, with(17, 0x80))
		c.do(v4.NFS4ERR_BADHANDLE, putFH(sub[:24]))
		c.do(v4.NFS4ERR_BADHANDLE, putFH(make([]byte, 128)))
		c.do(v4.NFS4ERR_BADXDR, named(nfsproto.OpPutFH, strings.Repeat("x", 129)))
		c.do(v4.NFS4ERR_STALE, with(1, 'b'))
		c.do(v4.NFS4ERR_STALE, with(24, junctionID))
		tree.remove("/proj/sub")
		c.do(v4.NFS4ERR_STALE, putFH(sub))
	})
}

func TestAccessAndSecurity(t *testing.T) {
	eachMinor(t, func(t *testing.T, _ *fakeTree, c *client) {
		for asked, want := range map[uint32]v4.Access4resok{0x3f: {Supported: 0x1f, Access: 3}, 6: {Supported: 6, Access: 2}} {
			equal(t, last[v4.Access4resok](c.ok(putRoot, raw(nfsproto.OpAccess, asked))), want)
		}
		secInfo := named(nfsproto.OpSecInfo, "proj")
		equal(t, last[[]v4.Secinfo4](c.ok(putRoot, secInfo)), []v4.Secinfo4{&v4.Secinfo4_default{Flavor: 1}, &v4.Secinfo4_default{Flavor: 0}})
		if c.minor == 0 {
			equal(t, c.handle(putRoot, secInfo), c.handle(putRoot))
			c.do(v4.NFS4ERR_BADXDR, putRoot, open(c.id, nil, &v4.OpenClaim4_CLAIM_FH{}))
			c.do(v4.NFS4ERR_BADXDR, putRoot, open(c.id, &v4.Createhow4_EXCLUSIVE4_1{}, &v4.OpenClaim4_CLAIM_NULL{File: "new"}))
			return
		}
		c.do(v4.NFS4ERR_NOFILEHANDLE, putRoot, secInfo, getFH)
		c.do(v4.NFS4ERR_NOFILEHANDLE, putRoot, raw(nfsproto.OpSecInfoNoName, 0), getFH)
		c.do(v4.NFS4ERR_NOENT, putRoot, raw(nfsproto.OpSecInfoNoName, 1))
		c.do(v4.NFS4ERR_INVAL, putRoot, raw(nfsproto.OpSecInfoNoName, 2))
		test := arg(&v4.NfsArgop4_OP_TEST_STATEID{OptestStateid: v4.TestStateid4args{TsStateids: make([]v4.Stateid4, 2)}})
		equal(t, last[v4.TestStateid4resok](c.ok(test)).TsrStatusCodes, []v4.Nfsstat4{v4.NFS4ERR_BAD_STATEID, v4.NFS4ERR_BAD_STATEID})
	})
}

func TestCompound(t *testing.T) {
	eachMinor(t, func(t *testing.T, _ *fakeTree, c *client) {
		equal(t, len(c.send(v4.NFS4_OK).Resarray), 0)
		first := int(min(c.minor, 1))
		equal(t, len(c.send(v4.NFS4ERR_NOENT, c.next(), walk("/missing"), getFH).Resarray), first+2)
		c.do(v4.NFS4ERR_BADXDR, putRoot, op{count: 1})

		c.ok(repeat(putRoot, 128-first))
		tooMany := []v4.Nfsstat4{v4.NFS4ERR_RESOURCE, v4.NFS4ERR_TOO_MANY_OPS}[first]
		equal(t, len(c.send(tooMany, c.next(), repeat(putRoot, 129-first)).Resarray), 1)
	})
}

func TestProcedures(t *testing.T) {
	c := serve(t, newTree(), nfs4.Config{}).connect(0)
	tagged := func(n int) []byte { return append(named(0, strings.Repeat("t", n)).data[4:], make([]byte, 8)...) }
	for _, tc := range []struct {
		proc uint32
		args []byte
		want error
	}{
		{0, nil, nil},
		{1, nil, oncrpc.ErrGarbageArgs},
		{1, tagged(1024), nil},
		{1, tagged(1025), oncrpc.ErrGarbageArgs},
		{2, nil, oncrpc.ErrProcUnavail},
	} {
		if _, err := c.rpc.Call(t.Context(), tc.proc, tc.args); !errors.Is(err, tc.want) {
			t.Errorf("procedure %d with %d bytes: got %v, want %v", tc.proc, len(tc.args), err, tc.want)
		}
	}
}
