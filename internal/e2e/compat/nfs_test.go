package compat

import (
	"testing"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

// nfs asks over NFSv4.0 for the identities that no command shows.
type nfs struct {
	t   *testing.T
	rpc *oncrpc.Client
}

func dialNFS(t *testing.T, address string) nfs {
	rpc, err := oncrpc.Dial(t.Context(), address, oncrpc.ClientConfig{Program: nfsproto.Program, Version: nfsproto.Version, Auth: oncrpc.AuthSys{}})
	lab.Must(t, err)
	t.Cleanup(func() { _ = rpc.Close() })
	return nfs{t, rpc}
}

// do runs one operation on what names lead to from handle, or with nil, from the root.
// It returns the operation's result, or nil if any step was refused.
func (c nfs) do(handle []byte, names []string, op nfsproto.Op, args func(*xdr.Encoder)) *xdr.Decoder {
	var e xdr.Encoder
	steps := len(names) + 2
	e.Text("")               // tag
	e.Pair(0, uint32(steps)) // minor version
	if handle == nil {
		e.Uint32(uint32(nfsproto.OpPutRootFH))
	} else {
		e.Uint32(uint32(nfsproto.OpPutFH))
		e.Opaque(handle)
	}
	for _, name := range names {
		e.Uint32(uint32(nfsproto.OpLookup))
		e.Text(name)
	}
	e.Uint32(uint32(op))
	args(&e)
	reply, err := c.rpc.Call(c.t.Context(), nfsproto.ProcCompound, e.Bytes())
	lab.Must(c.t, err)
	d := xdr.NewDecoder(reply)
	if nfsproto.Status(d.Uint32()) != nfsproto.OK {
		return nil
	}
	d.Fixed(8 + 8*steps) // the tag and the count, then each operation with its status
	return d
}

// handle returns nil for a junction.
func (c nfs) handle(from []byte, names []string) []byte {
	if d := c.do(from, names, nfsproto.OpGetFH, func(*xdr.Encoder) {}); d != nil {
		return d.Opaque(nfsproto.MaxHandleSize)
	}
	return nil
}

// attributes returns the encoding of their values, or nil.
func (c nfs) attributes(names []string, attrs ...nfsproto.Attr) []byte {
	if d := c.do(nil, names, nfsproto.OpGetAttr, nfsproto.BitmapOf(attrs...).Encode); d != nil {
		nfsproto.DecodeBitmap(d)
		return d.Opaque(d.Len())
	}
	return nil
}

// listing returns a small directory's cookies, by name.
func (c nfs) listing(handle []byte) (cookies map[string]uint64) {
	d := c.do(handle, nil, nfsproto.OpReadDir, func(e *xdr.Encoder) {
		e.Fixed(make([]byte, 16)) // cookie and verifier
		e.Pair(32<<10, 32<<10)
		nfsproto.BitmapOf(nfsproto.AttrRdattrError).Encode(e)
	})
	if d == nil {
		return nil
	}
	cookies = map[string]uint64{}
	for d.Fixed(8); d.Bool(); d.Opaque(d.Len()) {
		cookie := d.Uint64()
		cookies[d.Text(d.Len())] = cookie
		nfsproto.DecodeBitmap(d)
	}
	return cookies
}
