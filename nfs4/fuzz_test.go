package nfs4_test

import (
	"bytes"
	"errors"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
	"github.com/fedgate/fedgate/nfs4"
)

// FuzzCompound checks that any operations, inside a session or not, get a well-formed reply.
func FuzzCompound(f *testing.F) {
	for minor := range uint32(3) {
		for _, o := range allCases(minor, 0) {
			all := join(walk("/proj"), saveFH, o.op)
			f.Add(uint8(minor), minor > 0, uint8(all.count), all.data)
			f.Add(uint8(minor), false, uint8(1), o.op.data)
		}
		f.Add(uint8(minor), minor > 0, uint8(4), join(walk("/home/ann"), getAttr(readable()...)).data)
	}
	s := serve(f, newTree(), nfs4.Config{Lease: time.Hour})
	clients := []*client{s.mount(0), s.mount(1), s.mount(2), s.connect(3)}
	f.Fuzz(func(t *testing.T, minor uint8, inSession bool, count uint8, data []byte) {
		c, ops := clients[minor%4], op{int(count), data[:min(len(data), 64<<10)]}
		inSession = inSession && c.session != [16]byte{}
		if inSession {
			ops = join(sequence(c.session, 0, c.sequence+1, count%2 == 1), ops)
		}
		reply, err := c.rpc.Call(t.Context(), 1, compoundArgs(c.minor, ops))
		if errors.Is(err, oncrpc.ErrSystem) {
			t.Fatal("the server panicked")
		}
		must(t, err)
		if inSession && ops.count <= 128 {
			c.sequence++
			equal(t, xdr.NewDecoder(reply[20:]).Uint32(), uint32(v4.NFS4_OK))
		}
		// buildbarn's codec cannot read the result of an RFC 8276 operation.
		for code := nfsproto.OpGetXattr; code <= nfsproto.OpRemoveXattr; code++ {
			if bytes.HasPrefix(reply[len(reply)-8:], raw(code).data) {
				return
			}
		}
		if res := decodeReply(t, reply); res.Status == v4.NFS4_OK {
			equal(t, len(res.Resarray), ops.count)
		}
	})
}
