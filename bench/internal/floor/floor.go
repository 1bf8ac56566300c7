// Package floor is the least that a Go server can do for a call: it answers each
// record with the same 200 bytes, and makes one write for each batch. Its rate is
// the limit that the machine and the load generator set.
package floor

import (
	"bufio"
	"encoding/binary"
	"net"
	"sync"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

const (
	markSize     = 4
	lastFragment = 1 << 31
	bufferSize   = 64 << 10
)

// Locations returns the locations in Reply.
func Locations() []string { return []string{"127.0.0.2:/export/floor", "127.0.0.3:/export/floor"} }

// Reply returns the record that answers every call, with its mark and an xid of 0. It
// is a true answer to PUTROOTFH, two LOOKUPs and GETATTR of fs_locations on 4.0, so
// that the load generator has the same to check as with any other server.
func Reply() []byte {
	var e xdr.Encoder
	mark := e.Reserve()
	for _, word := range []uint32{0, 1, 0, 0, 0, 0, uint32(nfsproto.OK), 0, 4} {
		e.Uint32(word)
	}
	for _, op := range []nfsproto.Op{nfsproto.OpPutRootFH, nfsproto.OpLookup, nfsproto.OpLookup, nfsproto.OpGetAttr} {
		e.Uint32(uint32(op))
		e.Uint32(uint32(nfsproto.OK))
	}
	nfsproto.BitmapOf(nfsproto.AttrFSLocations).Encode(&e)
	values := e.Reserve()
	pathname.Encode(&e, pathname.MustParse("/home/any"))
	e.Uint32(2)
	for _, server := range []string{"127.0.0.2", "127.0.0.3"} {
		e.Uint32(1)
		e.Text(server)
		pathname.Encode(&e, pathname.MustParse("/export/floor"))
	}
	e.PatchLength(values)
	e.Patch(mark, lastFragment|uint32(e.Len()-markSize))
	return e.Bytes()
}

// Serve answers calls until the listener is closed and its clients have left.
func Serve(listener net.Listener) {
	var all sync.WaitGroup
	defer all.Wait()
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		all.Go(func() { answer(conn) })
	}
}

func answer(conn net.Conn) {
	defer conn.Close()
	in, out := bufio.NewReaderSize(conn, bufferSize), bufio.NewWriterSize(conn, bufferSize)
	reply := Reply()
	for {
		start, err := in.Peek(markSize + 4)
		if err != nil {
			return
		}
		copy(reply[markSize:], start[markSize:])
		if _, err := in.Discard(markSize + int(binary.BigEndian.Uint32(start)&^lastFragment)); err != nil {
			return
		}
		_, _ = out.Write(reply) // Flush returns the error again
		if in.Buffered() == 0 && out.Flush() != nil {
			return
		}
	}
}
