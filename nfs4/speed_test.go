package nfs4_test

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"net"
	"runtime"
	"runtime/debug"
	"slices"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/fedgate/fedgate/nfs4"
)

// pump repeats a batch of calls over a socket, and allocates nothing itself.
type pump struct {
	t         testing.TB
	socket    net.Conn
	replies   *bufio.Reader
	batch     []byte
	depth     int
	sequences []int // offsets in batch
	round     uint32
}

func newPump(s *server, minor uint32, depth int, cache bool, ops op) *pump {
	c, socket := s.mount(minor), s.dial("127.0.0.1")
	p := &pump{t: s.t, socket: socket, replies: bufio.NewReaderSize(socket, 128<<10), depth: depth}
	header := raw(1, 0, 2, 100003, 4, 1, 0, 0, 0, 0).data
	for slot := range uint32(depth) {
		all := ops
		if minor > 0 {
			all = join(sequence(c.session, slot, 0, cache), ops)
			p.sequences = append(p.sequences, len(p.batch)+4+len(header)+16+4+16)
		}
		call := slices.Concat(header, compoundArgs(minor, all))
		p.batch = append(binary.BigEndian.AppendUint32(p.batch, 1<<31|uint32(len(call))), call...)
	}
	return p
}

func (p *pump) run() {
	p.round++
	for _, at := range p.sequences {
		binary.BigEndian.PutUint32(p.batch[at:], p.round)
	}
	if _, err := p.socket.Write(p.batch); err != nil {
		p.t.Fatal(err)
	}
	for range p.depth {
		head, err := p.replies.Peek(4 + 24 + 4)
		if err != nil || binary.BigEndian.Uint64(head[24:]) != 0 { // the RPC status and the NFS one
			p.t.Fatalf("reply %x: %v", head, err)
		}
		if _, err := p.replies.Discard(4 + int(binary.BigEndian.Uint32(head)&^(1<<31))); err != nil {
			p.t.Fatal(err)
		}
	}
}

func TestNoAllocForCachedReferral(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("under the race detector, sync.Pool drops values on purpose")
	}
	s := serve(t, newTree(), nfs4.Config{})
	everything := getAttr(readable()...)
	for name, ops := range map[string]op{
		"referral":      referral,
		"from a handle": join(putFH(s.connect(0).handle(walk("/proj"))), lookup("a"), everything),
		"wildcard":      join(walk("/home/ann"), everything),
		"listing":       join(walk("/proj"), readDir(0, 0, 4096, readable()...)),
	} {
		for minor := range uint32(3) {
			p := newPump(s, minor, 4, minor == 2, ops)
			if n := testing.AllocsPerRun(200, p.run); n != 0 {
				t.Errorf("%s on 4.%d: %v allocations for 4 calls", name, minor, n)
			}
		}
	}
}

func benchmarkCalls(b *testing.B, tree *fakeTree, minor uint32, depth int, ops op) {
	p := newPump(serve(b, tree, nfs4.Config{}), minor, depth, false, ops)
	b.ReportAllocs()
	b.ResetTimer()
	for n := 0; n < b.N; n += depth {
		p.run()
	}
}

func BenchmarkReferral(b *testing.B) {
	for minor := range uint32(2) {
		for _, depth := range []int{1, 16} {
			b.Run(fmt.Sprintf("4.%d/depth=%d", minor, depth), func(b *testing.B) {
				benchmarkCalls(b, newTree(), minor, depth, referral)
			})
		}
	}
}

func BenchmarkReadDir100(b *testing.B) {
	tree := newTree()
	fill(tree, 100)
	benchmarkCalls(b, tree, 1, 1, join(walk("/big"), readDir(0, 0, 65536, v4.FATTR4_RDATTR_ERROR, v4.FATTR4_MOUNTED_ON_FILEID)))
}

// BenchmarkIdleClient reports the heap and stack that a connected 4.1 client costs,
// with our end of its socket.
func BenchmarkIdleClient(b *testing.B) {
	const clients = 400
	inUse := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.GC() // the second empties the pools
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc + m.StackInuse)
	}
	var each float64
	for b.Loop() {
		s := serve(b, newTree(), nfs4.Config{})
		before := inUse()
		for range clients {
			s.mount(1).ok(referral)
		}
		each = (inUse() - before) / clients
		must(b, s.Close())
	}
	b.ReportMetric(each, "B/client")
}
