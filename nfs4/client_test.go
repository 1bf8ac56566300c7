package nfs4_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"reflect"
	"slices"
	"strings"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"go.uber.org/goleak"

	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
	"github.com/fedgate/fedgate/internal/rpc/rpcsecgss"
	"github.com/fedgate/fedgate/internal/rpc/xdr"
	"github.com/fedgate/fedgate/nfs4"
)

// The tests build calls and read replies with buildbarn's codec, not with ours.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// server is a running Server.
type server struct {
	*nfs4.Server
	t       testing.TB
	address string
	owners  int
}

func serve(t testing.TB, tree *fakeTree, cfg nfs4.Config) *server {
	t.Helper()
	if cfg.Locator = tree; cfg.Tree == nil {
		cfg.Tree = tree
	}
	s, err := nfs4.New(cfg)
	must(t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	done := make(chan error)
	go func() { done <- s.Serve(l) }()
	t.Cleanup(func() {
		must(t, s.Close())
		if err := <-done; !errors.Is(err, nfs4.ErrServerClosed) {
			t.Errorf("Serve returned %v", err)
		}
	})
	return &server{Server: s, t: t, address: l.Addr().String()}
}

// eachMinor runs a test on each minor version, with a new tree and a client that is ready for use.
func eachMinor(t *testing.T, test func(*testing.T, *fakeTree, *client)) {
	for minor := range uint32(3) {
		t.Run(fmt.Sprint("4.", minor), func(t *testing.T) {
			tree := newTree()
			test(t, tree, serve(t, tree, nfs4.Config{}).mount(minor))
		})
	}
}

// client is one connection. Once it has a session, do puts a SEQUENCE first.
type client struct {
	t        testing.TB
	rpc      *oncrpc.Client
	auth     oncrpc.ClientAuth
	kerberos *rpcsecgss.Client // takes the place of auth
	minor    uint32

	id       uint64
	session  [16]byte
	sequence uint32
}

func (s *server) dial(from string) net.Conn {
	s.t.Helper()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}
	socket, err := dialer.DialContext(s.t.Context(), "tcp", s.address)
	must(s.t, err)
	s.t.Cleanup(func() { _ = socket.Close() })
	return socket
}

func (s *server) connect(minor uint32) *client { return s.connectFrom("127.0.0.1", minor) }

func (s *server) connectFrom(from string, minor uint32) *client {
	rpc := oncrpc.NewClient(s.dial(from), oncrpc.ClientConfig{Program: 100003, Version: 4})
	s.t.Cleanup(func() { _ = rpc.Close() })
	return &client{t: s.t, rpc: rpc, auth: oncrpc.AuthNone{}, minor: minor}
}

// mount returns a client with a confirmed ID and, if the minor version has them, a session.
func (s *server) mount(minor uint32) *client {
	s.t.Helper()
	s.owners++
	c, owner := s.connect(minor), fmt.Sprint("client ", s.owners)
	if minor > 0 {
		c.open(owner, wideChannel)
		return c
	}
	r := last[v4.Setclientid4resok](c.ok(setClientID(owner)))
	c.ok(confirmClientID(r))
	c.id = r.Clientid
	return c
}

var wideChannel = v4.ChannelAttrs4{
	CaMaxrequestsize: 2 << 20, CaMaxresponsesize: 2 << 20, CaMaxresponsesizeCached: 1 << 20,
	CaMaxoperations: 1000, CaMaxrequests: 1000,
}

func (c *client) open(owner string, fore v4.ChannelAttrs4) {
	c.t.Helper()
	x := last[v4.ExchangeId4resok](c.ok(exchangeID(owner, 0, nil)))
	r := last[v4.CreateSession4resok](c.ok(createSession(x.EirClientid, x.EirSequenceid, fore)))
	c.id, c.session = x.EirClientid, r.CsrSessionid
}

// An op is an encoded operation, or several.
type op struct {
	count int
	data  []byte
}

func encode(v io.WriterTo) []byte {
	var b bytes.Buffer
	if _, err := v.WriteTo(&b); err != nil {
		panic(err)
	}
	return b.Bytes()
}

func arg(a v4.NfsArgop4) op { return op{1, encode(a)} }

// raw builds an operation that buildbarn's codec would refuse.
func raw(code nfsproto.Op, words ...uint32) op {
	var e xdr.Encoder
	e.Uint32(uint32(code))
	for _, w := range words {
		e.Uint32(w)
	}
	return op{1, e.Bytes()}
}

func join(ops ...op) (all op) {
	for _, o := range ops {
		all = op{all.count + o.count, append(all.data, o.data...)}
	}
	return all
}

func repeat(o op, n int) op { return join(slices.Repeat([]op{o}, n)...) }

func compoundArgs(minor uint32, ops ...op) []byte {
	var e xdr.Encoder
	all := join(ops...)
	e.Text("tag")
	e.Uint32(minor)
	e.Uint32(uint32(all.count))
	return append(e.Bytes(), all.data...)
}

// call sends exactly ops, and returns the reply as it came.
func (c *client) call(ops ...op) []byte {
	c.t.Helper()
	if c.kerberos != nil {
		data, err := c.kerberos.Call(c.t.Context(), 1, compoundArgs(c.minor, ops...))
		must(c.t, err)
		return data
	}
	data, err := c.rpc.CallAs(c.t.Context(), c.auth, 1, compoundArgs(c.minor, ops...))
	must(c.t, err)
	return data
}

// send sends exactly ops, and checks the reply's form and status.
func (c *client) send(want v4.Nfsstat4, ops ...op) *v4.Compound4res {
	c.t.Helper()
	res := decodeReply(c.t, c.call(ops...))
	if res.Status != want || res.Tag != "tag" {
		c.t.Fatalf("got %v after %d results with tag %q, want %v",
			nfsproto.Status(res.Status), len(res.Resarray), res.Tag, nfsproto.Status(want))
	}
	return res
}

func decodeReply(t testing.TB, data []byte) *v4.Compound4res {
	t.Helper()
	var res v4.Compound4res
	n, err := res.ReadFrom(bytes.NewReader(data))
	if err != nil || int(n) != len(data) {
		t.Fatalf("read %d of the %d bytes of a reply: %v", n, len(data), err)
	}
	for i, r := range res.Resarray {
		want := v4.NFS4_OK
		if i == len(res.Resarray)-1 {
			want = res.Status
		}
		equal(t, v4.Nfsstat4(xdr.NewDecoder(encode(r)[4:]).Uint32()), want)
	}
	return &res
}

// next returns the SEQUENCE for the next call on slot 0, or nothing if there is no session.
func (c *client) next() op {
	if c.session == [16]byte{} {
		return op{}
	}
	c.sequence++
	return sequence(c.session, 0, c.sequence, false)
}

// do checks that the last of ops, and no earlier one, ends the call with want.
func (c *client) do(want v4.Nfsstat4, ops ...op) *v4.Compound4res {
	c.t.Helper()
	all := join(c.next(), join(ops...))
	res := c.send(want, all)
	if len(res.Resarray) != all.count {
		c.t.Fatalf("%v came from operation %d of %d", nfsproto.Status(want), len(res.Resarray), all.count)
	}
	return res
}

func (c *client) ok(ops ...op) *v4.Compound4res {
	c.t.Helper()
	return c.do(v4.NFS4_OK, ops...)
}

// last returns the body of the last result, which must have succeeded.
func last[T any](res *v4.Compound4res) T {
	union := reflect.ValueOf(res.Resarray[len(res.Resarray)-1]).Elem().Field(0)
	return union.Elem().Elem().Field(0).Interface().(T)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t testing.TB, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got  %+v\nwant %+v", got, want)
	}
}

var (
	putRoot   = arg(&v4.NfsArgop4_OP_PUTROOTFH{})
	getFH     = arg(&v4.NfsArgop4_OP_GETFH{})
	saveFH    = arg(&v4.NfsArgop4_OP_SAVEFH{})
	restoreFH = arg(&v4.NfsArgop4_OP_RESTOREFH{})
	lookupP   = arg(&v4.NfsArgop4_OP_LOOKUPP{})
)

func putFH(h []byte) op { return arg(&v4.NfsArgop4_OP_PUTFH{Opputfh: v4.Putfh4args{Object: h}}) }

// named builds an operation whose first argument is a name, which need not be UTF-8.
func named(code nfsproto.Op, name string) op {
	var e xdr.Encoder
	e.Uint32(uint32(code))
	e.Text(name)
	return op{1, e.Bytes()}
}

func lookup(name string) op { return named(nfsproto.OpLookup, name) }

func walk(path string) op {
	ops := []op{putRoot}
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		ops = append(ops, lookup(name))
	}
	return join(ops...)
}

func (c *client) handle(ops ...op) []byte {
	c.t.Helper()
	return last[v4.Getfh4resok](c.ok(join(ops...), getFH)).Object
}

func mask(attrs ...int) (words []uint32) {
	for _, a := range attrs {
		for len(words) <= a/32 {
			words = append(words, 0)
		}
		words[a/32] |= 1 << (a % 32)
	}
	return words
}

func getAttr(attrs ...int) op {
	return arg(&v4.NfsArgop4_OP_GETATTR{Opgetattr: v4.Getattr4args{AttrRequest: mask(attrs...)}})
}

func (c *client) fattr(path string, attrs ...int) v4.Fattr4 {
	c.t.Helper()
	return last[v4.Getattr4resok](c.ok(walk(path), getAttr(attrs...))).ObjAttributes
}

func setClientID(owner string) op {
	return arg(&v4.NfsArgop4_OP_SETCLIENTID{Opsetclientid: v4.Setclientid4args{Client: v4.NfsClientId4{Id: []byte(owner)}}})
}

func confirmClientID(r v4.Setclientid4resok) op {
	return arg(&v4.NfsArgop4_OP_SETCLIENTID_CONFIRM{OpsetclientidConfirm: v4.SetclientidConfirm4args(r)})
}

func exchangeID(owner string, flags uint32, protect v4.StateProtect4A) op {
	if protect == nil {
		protect = &v4.StateProtect4A_SP4_NONE{}
	}
	return arg(&v4.NfsArgop4_OP_EXCHANGE_ID{OpexchangeId: v4.ExchangeId4args{
		EiaClientowner: v4.ClientOwner4{CoOwnerid: []byte(owner)}, EiaFlags: flags, EiaStateProtect: protect,
		EiaClientImplId: []v4.NfsImplId4{{NiiDomain: "example.net", NiiName: "test"}},
	}})
}

func createSession(id uint64, sequence uint32, fore v4.ChannelAttrs4) op {
	return arg(&v4.NfsArgop4_OP_CREATE_SESSION{OpcreateSession: v4.CreateSession4args{
		CsaClientid: id, CsaSequence: sequence, CsaForeChanAttrs: fore,
	}})
}

func sequence(session [16]byte, slot, number uint32, cache bool) op {
	return arg(&v4.NfsArgop4_OP_SEQUENCE{Opsequence: v4.Sequence4args{
		SaSessionid: session, SaSequenceid: number, SaSlotid: slot, SaHighestSlotid: slot, SaCachethis: cache,
	}})
}
