package nfs4_test

import (
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/nfs4"
)

func TestLinks(t *testing.T) {
	eachMinor(t, func(t *testing.T, tree *fakeTree, c *client) {
		tree.add("/proj/l", nfs4.Symlink)
		link := putFH(c.handle(walk("/proj/l")))
		res := c.ok(link, arg(&v4.NfsArgop4_OP_READLINK{}))
		equal(t, string(last[v4.Readlink4resok](res).Link), "../l")
		equal(t, c.fattr("/proj/l", v4.FATTR4_TYPE, v4.FATTR4_SIZE, v4.FATTR4_MODE, v4.FATTR4_NUMLINKS).AttrVals, raw(nfsproto.Op(v4.NF4LNK), 0, 4, 0o777, 1).data)

		lock := v4.NFS4ERR_SYMLINK
		if c.minor == 0 {
			lock = v4.NFS4ERR_INVAL
		}
		for want, ops := range map[v4.Nfsstat4][]op{
			v4.NFS4ERR_SYMLINK: {lookup("x"), lookupP, arg(&v4.NfsArgop4_OP_READ{}), arg(&v4.NfsArgop4_OP_WRITE{}), arg(&v4.NfsArgop4_OP_COMMIT{})},
			v4.NFS4ERR_NOTDIR: {
				readDir(0, 0, 4096), named(nfsproto.OpSecInfo, "x"), create(&v4.Createtype4_NF4DIR{}, "x"),
				named(nfsproto.OpRemove, "x"), named(nfsproto.OpLink, "x"), rename("x", "y"), join(walk("/proj"), rename("x", "y")),
			},
		} {
			for _, o := range ops {
				c.do(want, link, saveFH, o)
			}
		}
		c.do(lock, link, arg(&v4.NfsArgop4_OP_LOCKT{Oplockt: v4.Lockt4args{Locktype: v4.READ_LT}}))
		c.do(v4.NFS4ERR_SYMLINK, walk("/proj"), open(c.id, nil, &v4.OpenClaim4_CLAIM_NULL{File: "l"}))
		tree.remove("/proj/l")
		c.do(v4.NFS4ERR_STALE, link)
	})
}
