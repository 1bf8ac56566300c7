package nfsclient

import (
	"bytes"
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"go.uber.org/goleak"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	peerClientID = 77
	peerSequence = 5
	peerSession  = "0123456789abcdef"
)

// peer is a scripted server that reads calls and writes locations with a codec
// that is not ours. Every name is a directory, except "junction", "file", "link"
// and "missing".
type peer struct {
	t testing.TB

	maxOps      uint32 // 0 is 100
	rootAbsent  bool
	noLocations bool
	noInfo      bool
	// fault, if set, may fail an operation. It sees the current path.
	fault func(op nfsproto.Op, path string) nfsproto.Status

	mu       sync.Mutex
	counts   map[nfsproto.Op]int // of operations that succeeded
	sequence uint32
	paths    []string // a handle is an index
	current  string
}

func (p *peer) ServeRPC(c *oncrpc.Call) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.Proc == nfsproto.ProcNull {
		return nil
	}
	var args nfsv4.Compound4args
	if n, err := args.ReadFrom(bytes.NewReader(c.Args.Rest())); err != nil || int(n) != c.Args.Len() {
		p.t.Errorf("decoded %d of %d bytes: %v", n, c.Args.Len(), err)
		return oncrpc.ErrGarbageArgs
	}
	p.current = ""
	e := &c.Reply
	overall := e.Reserve()
	e.Text("")
	count := e.Reserve()
	for i, arg := range args.Argarray {
		op := nfsproto.Op(arg.GetArgop())
		e.Patch(count, uint32(i+1))
		e.Uint32(uint32(op))
		at := e.Reserve()
		status := nfsproto.OK
		switch {
		case len(args.Argarray) > int(p.maxOps) && args.Minorversion > 0:
			p.t.Errorf("%d operations in a session that allows %d", len(args.Argarray), p.maxOps)
		case i >= int(p.maxOps):
			status = nfsproto.ErrResource
		case p.fault != nil:
			status = p.fault(op, p.current)
		}
		if status == nfsproto.OK {
			status = p.run(arg, e)
		}
		if status != nfsproto.OK {
			e.Patch(at, uint32(status))
			e.Patch(overall, uint32(status))
			break
		}
		p.counts[op]++
	}
	return nil
}

func (p *peer) absent() bool { return p.rootAbsent || strings.HasSuffix(p.current, "/junction") }

func (p *peer) run(arg nfsv4.NfsArgop4, e *xdr.Encoder) nfsproto.Status {
	switch arg := arg.(type) {
	case *nfsv4.NfsArgop4_OP_PUTROOTFH:
		p.current = ""
	case *nfsv4.NfsArgop4_OP_PUTFH:
		p.current = p.paths[xdr.NewDecoder(arg.Opputfh.Object).Uint32()]
	case *nfsv4.NfsArgop4_OP_LOOKUP:
		if arg.Oplookup.Objname == "missing" {
			return nfsproto.ErrNoEnt
		}
		p.current += "/" + arg.Oplookup.Objname
	case *nfsv4.NfsArgop4_OP_GETFH:
		if p.absent() {
			return nfsproto.ErrMoved
		}
		e.Uint32(4)
		e.Uint32(uint32(len(p.paths)))
		p.paths = append(p.paths, p.current)
	case *nfsv4.NfsArgop4_OP_GETATTR:
		var wanted nfsproto.Bitmap
		for a := range 32 * len(arg.Opgetattr.AttrRequest) {
			if arg.Opgetattr.AttrRequest[a/32]>>(a%32)&1 == 1 {
				wanted.Set(nfsproto.Attr(a))
			}
		}
		p.attributes(wanted, e)
	default:
		return p.runSession(arg, e)
	}
	return nfsproto.OK
}

func (p *peer) runSession(arg nfsv4.NfsArgop4, e *xdr.Encoder) nfsproto.Status {
	valid := true
	switch arg := arg.(type) {
	case *nfsv4.NfsArgop4_OP_EXCHANGE_ID:
		put(e, &nfsv4.ExchangeId4resok{
			EirClientid: peerClientID, EirSequenceid: peerSequence, EirStateProtect: &nfsv4.StateProtect4R_SP4_NONE{},
		})
	case *nfsv4.NfsArgop4_OP_CREATE_SESSION:
		valid = arg.OpcreateSession.CsaClientid == peerClientID && arg.OpcreateSession.CsaSequence == peerSequence
		fore := arg.OpcreateSession.CsaForeChanAttrs
		fore.CaMaxoperations = min(fore.CaMaxoperations, p.maxOps)
		put(e, &nfsv4.CreateSession4resok{CsrSessionid: [16]byte([]byte(peerSession)), CsrForeChanAttrs: fore})
	case *nfsv4.NfsArgop4_OP_SEQUENCE:
		p.sequence++
		valid = string(arg.Opsequence.SaSessionid[:]) == peerSession && arg.Opsequence.SaSequenceid == p.sequence
		put(e, &nfsv4.Sequence4resok{SrSessionid: arg.Opsequence.SaSessionid, SrSequenceid: p.sequence})
	case *nfsv4.NfsArgop4_OP_DESTROY_SESSION:
		valid = string(arg.OpdestroySession.DsaSessionid[:]) == peerSession
	case *nfsv4.NfsArgop4_OP_DESTROY_CLIENTID:
		valid = arg.OpdestroyClientid.DcaClientid == peerClientID
	case *nfsv4.NfsArgop4_OP_RECLAIM_COMPLETE:
	default:
		valid = false
	}
	if !valid {
		p.t.Errorf("unexpected %+v", arg)
	}
	return nfsproto.OK
}

func (p *peer) attributes(wanted nfsproto.Bitmap, e *xdr.Encoder) {
	if p.noLocations {
		wanted.Clear(nfsproto.AttrFSLocations)
	}
	if p.noInfo {
		wanted.Clear(nfsproto.AttrFSLocationsInfo)
	}
	wanted.Encode(e)
	defer e.PatchLength(e.Reserve())
	if wanted.Has(nfsproto.AttrType) {
		kind := nfsproto.TypeDirectory
		switch p.current {
		case "/file":
			kind = nfsproto.TypeRegular
		case "/link":
			kind = nfsproto.TypeSymlink
		}
		e.Uint32(uint32(kind))
	}
	var locations nfsv4.FsLocations4
	var info nfsv4.FsLocationsInfo4
	if p.absent() {
		root := strings.Split(p.current, "/")[1:]
		locations = nfsv4.FsLocations4{FsRoot: root, Locations: []nfsv4.FsLocation4{
			{Server: []string{"z.example", "127.0.0.2"}, Rootpath: []string{"a b", "é"}},
			{Server: []string{"a.example"}},
		}}
		info = nfsv4.FsLocationsInfo4{FliFlags: 1, FliValidFor: 60, FliFsRoot: root, FliItems: []nfsv4.FsLocationsItem4{{
			FliEntries:  []nfsv4.FsLocationsServer4{{FlsCurrency: -1, FlsInfo: []byte{1, 0, 3}, FlsServer: "z.example"}},
			FliRootpath: []string{"x"},
		}}}
	}
	if wanted.Has(nfsproto.AttrFSLocations) {
		put(e, &locations)
	}
	if wanted.Has(nfsproto.AttrFSLocationsInfo) {
		put(e, &info)
	}
}

func put(e *xdr.Encoder, v io.WriterTo) {
	var b bytes.Buffer
	if _, err := v.WriteTo(&b); err != nil {
		panic(err)
	}
	e.Fixed(b.Bytes())
}

func (p *peer) count(op nfsproto.Op) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.counts[op]
}

func (p *peer) serve(t *testing.T, l net.Listener) {
	p.t, p.counts = t, map[nfsproto.Op]int{}
	if p.maxOps == 0 {
		p.maxOps = 100
	}
	serve(t, l, p)
}

func serve(t *testing.T, l net.Listener, h oncrpc.Handler) {
	s := oncrpc.NewServer(oncrpc.ServerConfig{Programs: []oncrpc.Program{
		{Number: nfsproto.Program, Version: nfsproto.Version, Handler: h},
	}})
	var serving sync.WaitGroup
	serving.Go(func() { _ = s.Serve(l) })
	t.Cleanup(func() { s.Close(); serving.Wait() })
}

// onePipe is a listener with one connection in memory, so that time can be faked.
type onePipe chan net.Conn

func newPipe() (net.Conn, net.Listener) {
	near, far := net.Pipe()
	l := make(onePipe, 1)
	l <- far
	close(l)
	return near, l
}

func (l onePipe) Accept() (net.Conn, error) {
	if c, ok := <-l; ok {
		return c, nil
	}
	return nil, net.ErrClosed
}

func (onePipe) Close() error   { return nil }
func (onePipe) Addr() net.Addr { return &net.TCPAddr{} }

func (p *peer) dial(t *testing.T, minor uint32) (*Client, error) {
	socket, l := newPipe()
	p.serve(t, l)
	return start(t.Context(), socket, "", Options{Minor: minor})
}

func (p *peer) client(t *testing.T, minor uint32) *Client {
	c, err := p.dial(t, minor)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}
